#include "solver.hpp"

#include <map>

#include "ecmp.hpp"
#include "greedy.hpp"
#include "quantise.hpp"
#include "waterfill.hpp"

namespace te {
namespace {

constexpr std::int64_t kMillion = 1'000'000;

// Makes `span` reach one element further, or start at `next` if it is empty.
template <typename Element>
void extend(std::span<Element>& span, Element* next) {
  span = {span.empty() ? next : span.data(), span.size() + 1};
}

}  // namespace

Solver::Solver(const Network& network, const DemandColumns& demands, const Profiles& profiles,
               unsigned threads, const Cancellation& cancellation)
    : network_(network), workers_(threads, cancellation), loads_(network.links.size()) {
  // Spans point into these two, so they must never move.
  ramps_.reserve(demands.sources.size());
  flows_.reserve(demands.sources.size());
  for (std::size_t row = 0; row < demands.sources.size(); ++row) {
    const auto source = static_cast<RouterId>(demands.sources[row]);
    const auto traffic_class = static_cast<std::uint32_t>(demands.classes[row]);
    const Profile* profile = demands.profiles.empty() ? nullptr : profiles.find(demands.profiles[row]);
    if (groups_.empty() || groups_.back().source != source || groups_.back().traffic_class != traffic_class ||
        groups_.back().profile != profile) {
      groups_.push_back({source, traffic_class, {}, &arenas_.emplace_back(), profile});
    }
    if (groups_.back().flows.empty() || flows_.back().target != demands.targets[row]) {
      flows_.emplace_back(demands.targets[row], *groups_.back().arena);
      extend(groups_.back().flows, &flows_.back());
    }
    Flow& flow = flows_.back();
    flow.demand += demands.bps[row];
    const Ramp& ramp = ramps_.emplace_back(Ramp{demands.starts[row], demands.weights[row], demands.bps[row]});
    extend(flow.ramps, &ramp);
  }
  for (const FlowGroup& group : groups_) {
    if (group.traffic_class >= waiting_.size()) waiting_.resize(group.traffic_class + 1);
    waiting_[group.traffic_class].push_back(group);
  }
}

bool Solver::route(TreeCache* cache, std::size_t most_hops) {
  std::atomic<std::size_t> all_hops = 0;
  std::map<const Profile*, Costs> costs;
  for (const FlowGroup& group : groups_) {
    if (costs.contains(group.profile)) continue;
    costs[group.profile] =
        metric_costs(network_, group.profile ? group.profile->metrics : network_.metrics());
  }
  std::vector<Tree> trees = cache ? cache->recall(network_) : std::vector<Tree>(network_.routers.size());
  workers_.run(network_.routers.size(), [&](std::size_t source) {
    const auto groups = std::ranges::equal_range(groups_, source, {}, &FlowGroup::source);
    // One search serves all the classes that have the same profile.
    for (const auto& [profile, own_costs] : costs) {
      if (std::ranges::find(groups, profile, &FlowGroup::profile) == groups.end()) continue;
      if (all_hops > most_hops) return;
      ProfileFinder finder(network_, own_costs, source, profile, trees[source]);
      if (!profile) trees[source] = finder.cheapest().tree();
      EqualPaths equal(network_, source, finder);
      std::size_t hops = 0;
      for (const FlowGroup& group : groups) {
        for (Flow& flow : group.profile == profile ? group.flows : std::span<Flow>{}) {
          equal.route(flow);
          if (!flow.routes.empty()) hops += flow.routes.front().links.size();
        }
      }
      all_hops += hops;
    }
  });
  if (cache) cache->keep(network_, std::move(trees));
  return all_hops <= most_hops;
}

void Solver::pin(Column flows, Column hop_counts, Column links) {
  auto hop = links.begin();
  for (std::size_t row = 0; row < flows.size(); hop += hop_counts[row++]) {
    const Path path(hop, hop + hop_counts[row]);
    Flow& flow = flows_[flows[row]];
    flow.add_route(path, network_.routers[network_.source_of(path.front())].buckets);
    flow.keep_as_shortest();
  }
}

void Solver::place_shortest(Column is_shortest) {
  for (std::vector<FlowGroup>& waiting : waiting_) {
    const auto rest = std::ranges::stable_partition(
        waiting, [&](const FlowGroup& group) { return is_shortest[group.source]; });
    const FlowGroups groups(waiting.begin(), rest.begin());
    grant(claim_demands(groups));
    waiting.erase(waiting.begin(), rest.begin());
  }
}

void Solver::place_waterfill(std::int64_t headroom_ppm) {
  for (const FlowGroups groups : waiting_) {
    const std::vector<Bps> added = waterfill(network_, groups, room(headroom_ppm), workers_);
    for (LinkId link = 0; link < loads_.size(); ++link) loads_[link] += added[link];
  }
}

void Solver::place_greedily(std::int64_t headroom_ppm) {
  for (const FlowGroups groups : waiting_) {
    grant(plan_greedily(network_, groups, room(headroom_ppm).preferred, workers_));
    grant(claim_demands(groups));
  }
}

void Solver::place_at_rates(Column rates, Column preferred, Column limits, Column total) {
  for (std::size_t row = 0; row < flows_.size(); ++row)
    flows_[row].rate = flows_[row].routes.empty() ? 0 : rates[row];
  const Room room{{preferred.begin(), preferred.end()}, {total.begin(), total.end()}};
  loads_ = place_rates(network_, groups_, room, {limits.begin(), limits.end()}, workers_);
}

void Solver::place_as_planned(const PlanColumns& plan) {
  std::vector<std::vector<PlannedPath>> paths(flows_.size());
  std::vector<std::vector<Path>> backups(flows_.size());
  auto hop = plan.links.begin();
  for (std::size_t row = 0; row < plan.flows.size(); hop += plan.hop_counts[row++]) {
    Path path(hop, hop + plan.hop_counts[row]);
    if (plan.backup[row]) {
      backups[plan.flows[row]].push_back(std::move(path));
    } else {
      paths[plan.flows[row]].push_back({std::move(path), plan.bps[row]});
    }
  }
  // Every class gets what was planned before any gets more, which is what keeps committed rates.
  for (const FlowGroups groups : waiting_) {
    std::vector<Claim> planned;
    for (const FlowGroup& group : groups) {
      for (Flow& flow : group.flows) {
        const std::size_t index = &flow - flows_.data();
        planned.push_back(adopt(flow, std::move(paths[index]), network_.routers[group.source]));
        for (const Path& backup : backups[index]) {
          const auto is_same = [&](const Route& route) { return std::ranges::equal(route.links, backup); };
          if (std::ranges::none_of(flow.routes, is_same)) flow.add_route(backup, 0);
        }
      }
    }
    grant(planned);
  }
  for (const FlowGroups groups : waiting_) grant(claim_demands(groups));
}

std::vector<Bps> Solver::loads() const {
  std::vector<Bps> loads = loads_;
  for (LinkId link = 0; link < loads.size(); ++link)
    loads[link] = std::min(loads[link], network_.links[link].capacity);
  return loads;
}

Room Solver::room(std::int64_t headroom_ppm) const {
  Room room;
  for (LinkId link = 0; link < loads_.size(); ++link) {
    const Bps capacity = network_.links[link].capacity;
    const Bps left = std::max<Bps>(capacity - loads_[link], 0);
    room.total.push_back(left);
    room.preferred.push_back(
        std::max<Bps>(left - static_cast<Bps>(Wide{capacity} * headroom_ppm / kMillion), 0));
  }
  return room;
}

// Raises the claims fairly on the routes that they have, within what the links have left.
void Solver::grant(std::span<const Claim> claims) {
  const std::vector<Bps> left = room(0).total;
  std::vector<Bps> before(loads_.size());
  for (const Claim& claim : claims) claim.flow->add_load(claim.flow->rate, before);
  fill(claims, left);
  for (const Claim& claim : claims) claim.flow->add_load(claim.flow->rate, loads_);
  for (LinkId link = 0; link < loads_.size(); ++link) loads_[link] -= before[link];
}

}  // namespace te
