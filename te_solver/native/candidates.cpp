#include "candidates.hpp"

namespace te {
namespace {

// Searches count in integers, with this many to a typical metric.
constexpr double kCostUnit = 1 << 16;
// Each source adds less than 2^kJitterBits of those to each link: a quarter of a typical metric.
constexpr int kJitterBits = 14;
// A detour that carries nothing is forgotten once it costs this much more than the cheapest path.
constexpr double kForgottenAt = 4;

double metric_of(PathView path, std::span<const double> metrics) {
  double sum = 0;
  for (LinkId link : path) sum += metrics[link];
  return sum;
}

}  // namespace

CandidatePaths::CandidatePaths(const Network& network, FlowGroups groups, const LinkPrices& prices)
    : network_(network),
      groups_(groups),
      prices_(prices),
      trees_(groups.size()),
      link_prices_(network.links.size()) {
  for (const FlowGroup& group : groups) {
    candidates_.emplace_back(group.flows.size());
    costs_[group.profile].metrics = group.profile ? group.profile->relative_metrics : prices.metrics();
  }
  for (const Link& link : network.links) link_keys_.push_back(static_cast<std::uint32_t>(link.key));
}

void CandidatePaths::read_prices() {
  const auto as_cost = [most = static_cast<double>(last_resort(network_) / 4)](double metrics) {
    return static_cast<Cost>(std::min(metrics * kCostUnit, most));
  };
  for (LinkId link = 0; link < link_prices_.size(); ++link) link_prices_[link] = as_cost(prices_.price(link));
  for (auto& [metrics, priced] : std::views::values(costs_)) {
    priced = link_prices_;
    for (LinkId link = 0; link < priced.size(); ++link) {
      const bool is_usable = network_.links[link].capacity > 0;
      priced[link] = is_usable ? priced[link] + as_cost(metrics[link]) : last_resort(network_) / 2;
    }
  }
}

bool CandidatePaths::extend(std::size_t group) {
  const FlowGroup& flows = groups_[group];
  // Shortest paths have no jitter, so a flow leaves them only for a price.
  const auto has_price = [this](const Route& route) { return cost_of(route.links, link_prices_) > 0; };
  std::vector<std::size_t> priced;
  for (std::size_t index = 0; index < flows.flows.size(); ++index) {
    const Flow& flow = flows.flows[index];
    if (flow.rate > 0 && std::ranges::any_of(flow.shortest, has_price)) priced.push_back(index);
  }
  if (priced.empty()) return false;
  const LinkCosts& costs = costs_.at(flows.profile);
  const Costs jittered = with_jitter(costs.priced, network_.routers[flows.source]);
  ProfileFinder finder(network_, jittered, flows.source, flows.profile, trees_[group]);
  trees_[group] = finder.cheapest().tree();
  bool added = false;
  for (std::size_t index : priced)
    added |= extend_flow(flows.flows[index], candidates_[group][index], finder, costs);
  return added;
}

bool CandidatePaths::extend_flow(Flow& flow, Candidates& candidates, ProfileFinder& finder,
                                 const LinkCosts& costs) const {
  const Costs& jittered = finder.costs();
  Cost on_shortest = 0;
  for (const Route& route : flow.shortest)
    on_shortest = std::max(on_shortest, cost_of(route.links, costs.priced));
  const Cost least = finder.cheapest().least_cost_to(flow.target);
  const bool is_new = candidates.empty();
  if (is_new) {
    if (flow.shortest.size() == 1 && on_shortest <= least) return false;
    const double share = 1.0 / flow.shortest.size();
    candidates.reserve(flow.shortest.size() + 1);
    for (const Route& route : flow.shortest)
      candidates.push_back({route.links, metric_of(route.links, costs.metrics), share, share});
  }
  Cost known = on_shortest;
  std::erase_if(candidates, [&](const Candidate& each) {
    if (each.ecmp_share > 0) return false;
    const Cost cost = cost_of(each.links, jittered);
    known = std::min(known, cost);
    return each.share == 0 && cost - least > kForgottenAt * kCostUnit;
  });
  if (known <= least) return is_new;
  const PathView path = finder.path_to(flow.target, known);
  const Cost cost = cost_of(path, jittered);
  const auto is_same = [&](const Candidate& each) { return std::ranges::equal(each.links, path); };
  if (path.empty() || cost >= known || std::ranges::any_of(candidates, is_same)) return is_new;
  const double jitter = (cost - cost_of(path, costs.priced)) / kCostUnit;
  candidates.push_back({flow.keep(path), metric_of(path, costs.metrics) + jitter, 0, 0});
  return true;
}

// Multiply-shift hashing, of the link's key by the source's. No link costs nothing, which rules out loops.
Costs CandidatePaths::with_jitter(Costs costs, const Router& source) const {
  const auto factor = static_cast<std::uint32_t>(source.key | 1);
  constexpr int kShift = std::numeric_limits<std::uint32_t>::digits - kJitterBits;
  for (std::size_t link = 0; link < costs.size(); ++link)
    costs[link] += 1 + (link_keys_[link] * factor >> kShift);
  return costs;
}

}  // namespace te
