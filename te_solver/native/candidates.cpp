#include "candidates.hpp"

namespace te {
namespace {

// Searches count in integers, with this many to a typical metric.
constexpr double kCostUnit = 1 << 16;
// Each source adds less than 2^kJitterBits of those to each link: a quarter of a typical metric.
constexpr int kJitterBits = 14;
// A detour that carries nothing is forgotten once it costs this much more than the cheapest path.
constexpr double kForgottenAt = 4;

}  // namespace

CandidatePaths::CandidatePaths(const Network& network, FlowGroups groups, const LinkPrices& prices)
    : network_(network),
      groups_(groups),
      prices_(prices),
      trees_(groups.size()),
      link_prices_(network.links.size()),
      costs_(network.links.size()) {
  for (const FlowGroup& group : groups) candidates_.emplace_back(group.flows.size());
  for (const Link& link : network.links) link_keys_.push_back(static_cast<std::uint32_t>(link.key));
}

bool CandidatePaths::extend(Workers& workers) {
  const auto as_cost = [most = static_cast<double>(last_resort(network_) / 4)](double metrics) {
    return static_cast<Cost>(std::min(metrics * kCostUnit, most));
  };
  for (LinkId link = 0; link < costs_.size(); ++link) {
    link_prices_[link] = as_cost(prices_.price(link));
    const bool is_usable = network_.links[link].capacity > 0;
    costs_[link] = is_usable ? link_prices_[link] + as_cost(prices_.metric(link)) : last_resort(network_) / 2;
  }
  std::atomic<bool> added = false;
  workers.run(groups_.size(), [&](std::size_t group) {
    if (extend_group(group)) added = true;
  });
  return added;
}

bool CandidatePaths::extend_group(std::size_t group) {
  const RouterId source = groups_[group].source;
  const Costs jittered = with_jitter(network_.routers[source]);
  PathFinder finder(network_, jittered, source, network_.routers[source].max_hops, trees_[group]);
  trees_[group] = finder.tree();
  bool added = false;
  Candidates* candidates = candidates_[group].data();
  for (Flow& flow : groups_[group].flows) {
    if (flow.rate > 0) added |= extend_flow(flow, *candidates, finder, jittered);
    ++candidates;
  }
  return added;
}

bool CandidatePaths::extend_flow(Flow& flow, Candidates& candidates, PathFinder& finder,
                                 const Costs& jittered) const {
  // Shortest paths have no jitter, so a flow leaves them only for a price.
  Cost on_shortest = 0, price = 0;
  for (const Route& route : flow.shortest) {
    on_shortest = std::max(on_shortest, cost_of(route.links, costs_));
    if (flow.shortest.size() > 1) price |= cost_of(route.links, link_prices_);
  }
  const Cost least = finder.least_cost_to(flow.target);
  const bool is_new = candidates.empty();
  if (is_new) {
    if (price == 0 && on_shortest <= least) return false;
    const double share = 1.0 / flow.shortest.size();
    for (const Route& route : flow.shortest)
      candidates.push_back({route.links, metric_of(route.links), share, share});
  }
  std::erase_if(candidates, [&](const Candidate& each) {
    if (each.share > 0 || each.ecmp_share > 0) return false;
    return each.cost + (cost_of(each.links, link_prices_) - least) / kCostUnit > kForgottenAt;
  });
  if (on_shortest <= least) return is_new;
  const PathView path = finder.path_to(flow.target);
  const auto is_same = [&](const Candidate& each) { return std::ranges::equal(each.links, path); };
  if (std::ranges::any_of(candidates, is_same)) return is_new;
  const double jitter = (cost_of(path, jittered) - cost_of(path, costs_)) / kCostUnit;
  candidates.push_back({flow.keep(path), metric_of(path) + jitter, 0, 0});
  return true;
}

// Multiply-shift hashing, of the link's key by the source's. No link costs nothing, which rules out loops.
Costs CandidatePaths::with_jitter(const Router& source) const {
  const auto factor = static_cast<std::uint32_t>(source.key | 1);
  constexpr int kShift = std::numeric_limits<std::uint32_t>::digits - kJitterBits;
  Costs costs = costs_;
  for (std::size_t link = 0; link < costs.size(); ++link)
    costs[link] += 1 + (link_keys_[link] * factor >> kShift);
  return costs;
}

double CandidatePaths::metric_of(PathView path) const {
  double sum = 0;
  for (LinkId link : path) sum += prices_.metric(link);
  return sum;
}

}  // namespace te
