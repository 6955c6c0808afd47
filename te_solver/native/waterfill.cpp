#include "waterfill.hpp"

#include <numeric>

#include "fair_rates.hpp"
#include "filling.hpp"
#include "polish.hpp"
#include "routing.hpp"

namespace te {
namespace {

// If more than one part in this many of the load of shortest paths is overload, it is unlikely to fit on any.
// The guess only saves time: demand that does fit is its own fair rate, and is routed alike.
constexpr Bps kHopelessParts = 25;

bool may_fit(std::span<const Bps> loads, std::span<const Bps> room) {
  return excess(loads, room) <= std::accumulate(loads.begin(), loads.end(), Wide{0}) / kHopelessParts;
}

// Gives the flows what fits on their routes, now that those are in whole buckets.
std::vector<Bps> allocate(const Network& network, FlowGroups groups, const Room& room, Workers& workers) {
  const std::vector<Claim> claims = claim_demands(groups);
  std::vector<Bps> loads = loads_of(network, groups, workers);
  relieve_links(groups, room.total, loads);
  const auto is_met = [](const Claim& claim) { return claim.flow->rate == claim.ceiling; };
  if (excess(loads, room.total) > 0 || !std::ranges::all_of(claims, is_met)) {
    for (const Claim& claim : claims) claim.flow->rate = 0;
    fill(claims, room.total);
    loads = loads_of(network, groups, workers);
    refine_splits(network, groups, room.total, loads);
  }
  if (room.preferred != room.total) relieve_links(groups, room.preferred, loads);
  return loads;
}

}  // namespace

std::vector<Bps> waterfill(const Network& network, FlowGroups groups, const Room& room, Workers& workers) {
  for (const auto& [flow, demand] : claim_demands(groups)) flow->rate = demand;
  const std::vector<Bps> loads = loads_of(network, groups, workers);
  if (excess(loads, room.preferred) == 0) return loads;
  if (!may_fit(loads, room.total) ||
      !route_rates(network, groups, room, loads, OnOverload::kGiveUp, workers)) {
    find_fair_rates(network, groups, room.total, workers);
    return place_rates(network, groups, room, room.total, workers);
  }
  return allocate(network, groups, room, workers);
}

std::vector<Bps> place_rates(const Network& network, FlowGroups groups, const Room& room,
                             std::vector<Bps> limits, Workers& workers) {
  for (const Claim& claim : claim_demands(groups)) claim.flow->reset_routes();
  route_rates(network, groups, {room.preferred, std::move(limits)}, loads_of(network, groups, workers),
              OnOverload::kGoOn, workers);
  return allocate(network, groups, room, workers);
}

}  // namespace te
