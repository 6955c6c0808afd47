#include "greedy.hpp"

#include "paths.hpp"
#include "quantise.hpp"

namespace te {
namespace {

// A flow's copy, which has one route at a time, and the paths that it has filled so far.
struct Filling {
  Flow copy;
  Bps recorded = 0;
  std::vector<PlannedPath> paths = {};

  bool rising() const { return !copy.routes.empty() && copy.rate < copy.demand; }

  void record(std::span<Bps> room) {
    if (copy.rate == recorded) return;
    const PathView path = copy.routes.front().links;
    if (paths.empty() || !std::ranges::equal(paths.back().links, path))
      paths.push_back({{path.begin(), path.end()}, 0});
    paths.back().rate += copy.rate - recorded;
    for (LinkId link : path) room[link] -= copy.rate - recorded;
    recorded = copy.rate;
  }
};

void leave_closed_links(const Network& network, const Costs& costs, RouterId source,
                        std::vector<Filling>& fillings) {
  std::optional<PathFinder> finder;
  const auto closed = [&](LinkId link) { return costs[link] == kClosed; };
  for (Filling& filling : fillings) {
    if (!filling.rising() || std::ranges::none_of(filling.copy.routes.front().links, closed)) continue;
    if (!finder) finder.emplace(network, costs, source, network.routers[source].max_hops);
    filling.copy.set_routes({});
    if (const PathView path = finder->path_to(filling.copy.target); !path.empty())
      filling.copy.add_route(path, 1);
  }
}

}  // namespace

std::vector<Claim> plan_greedily(const Network& network, FlowGroups groups, std::vector<Bps> room,
                                 Workers& workers) {
  Costs costs = plain_costs(network);
  std::vector<std::vector<Filling>> fillings(groups.size());
  for (std::size_t group = 0; group < groups.size(); ++group) {
    const RouterId source = groups[group].source;
    PathFinder finder(network, costs, source, network.routers[source].max_hops);
    for (const Flow& flow : groups[group].flows) {
      // Assignment keeps the arena that the copy was made with.
      Flow& copy = fillings[group].emplace_back(Filling{Flow(flow.target, *groups[group].arena)}).copy = flow;
      copy.set_routes({});
      if (!flow.routes.empty()) copy.add_route(finder.path_to(flow.target), 1);
    }
  }
  while (true) {
    std::vector<Claim> claims;
    for (Filling& filling : std::views::join(fillings)) {
      if (filling.rising()) claims.push_back({&filling.copy, filling.copy.demand});
    }
    ProgressiveFilling progress(claims, room);
    const auto bottleneck = progress.next_bottleneck();
    progress.assign_rates();
    for (Filling& filling : std::views::join(fillings)) filling.record(room);
    if (!bottleneck) break;
    costs[*bottleneck] = kClosed;
    workers.run(groups.size(), [&](std::size_t group) {
      leave_closed_links(network, costs, groups[group].source, fillings[group]);
    });
  }

  std::vector<Claim> planned;
  for (std::size_t group = 0; group < groups.size(); ++group) {
    auto filling = fillings[group].begin();
    for (Flow& flow : groups[group].flows) {
      planned.push_back(adopt(flow, std::move(filling++->paths), network.routers[groups[group].source]));
    }
  }
  return planned;
}

}  // namespace te
