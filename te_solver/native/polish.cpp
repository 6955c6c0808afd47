#include "polish.hpp"

#include "quantise.hpp"

namespace te {
namespace {

// Negative if the path is past its room, if only by the rounding of split flows.
Bps spare_on(PathView path, std::span<const Bps> room, std::span<const Bps> loads) {
  Bps spare = std::numeric_limits<Bps>::max();
  for (LinkId link : path) spare = std::min(spare, room[link] - loads[link]);
  return spare;
}

void add_to(PathView path, Bps extra, std::span<Bps> loads) {
  for (LinkId link : path) loads[link] += extra;
}

void refine_split(Flow& flow, const Router& limits, std::span<const Bps> room, std::span<Bps> loads) {
  std::vector<PlannedPath> widened;
  for (const Route& route : flow.routes) {
    const Bps carried = flow.part(flow.rate, route.weight);
    const Bps spare = std::max(spare_on(route.links, room, loads), -carried);
    add_to(route.links, spare, loads);
    widened.push_back({{route.links.begin(), route.links.end()}, carried + spare});
  }
  for (const PlannedPath& path : widened) add_to(path.links, -path.rate, loads);

  const std::vector<WeightedPath> paths = quantise(widened, limits);
  Bps buckets = 0, rate = flow.demand;
  for (const WeightedPath& path : paths) buckets += path.weight;
  for (const auto& [links, weight] : paths) {
    rate = std::min(rate, std::ranges::find(widened, links, &PlannedPath::links)->rate * buckets / weight);
  }
  if (rate > flow.rate) {
    flow.set_routes(paths);
    flow.rate = rate;
  }
  flow.add_load(flow.rate, loads);
}

// Moves up to `most` buckets, as far as there is room for them.
void transfer(Flow& flow, Route& from, Route& to, Bps most, std::span<const Bps> room, std::span<Bps> loads) {
  add_to(from.links, -flow.part(flow.rate, from.weight), loads);
  // One bit/s is held back for rounding.
  const Bps spare = spare_on(to.links, room, loads) - 1;
  const Bps buckets = std::clamp<Bps>(spare * flow.buckets / flow.rate, 0, std::min<Bps>(most, from.weight));
  add_to(to.links, flow.part(flow.rate, to.weight + buckets) - flow.part(flow.rate, to.weight), loads);
  to.weight += buckets;
  from.weight -= buckets;
  add_to(from.links, flow.part(flow.rate, from.weight), loads);
}

void drop_empty_routes(Flow& flow) {
  std::erase_if(flow.routes, [](const Route& route) { return route.weight == 0; });
}

void relieve(Flow& flow, std::span<const Bps> room, std::span<Bps> loads) {
  for (Route& from : flow.routes) {
    for (Route& to : flow.routes) {
      if (&to == &from) continue;
      Bps over = 0;
      for (LinkId link : from.links) over = std::max(over, loads[link] - room[link]);
      if (over > 0) transfer(flow, from, to, divide_up(over * flow.buckets, flow.rate), room, loads);
    }
  }
  drop_empty_routes(flow);
}

}  // namespace

void refine_splits(const Network& network, FlowGroups groups, std::span<const Bps> room,
                   std::span<Bps> loads) {
  for (const FlowGroup& group : groups) {
    for (Flow& flow : group.flows) {
      const bool may_gain = flow.rate < flow.demand && flow.routes.size() > 1;
      if (may_gain) refine_split(flow, network.routers[group.source], room, loads);
    }
  }
}

void relieve_links(FlowGroups groups, std::span<const Bps> room, std::span<Bps> loads) {
  for (const FlowGroup& group : groups) {
    for (Flow& flow : group.flows) {
      if (flow.rate > 0 && flow.routes.size() > 1) relieve(flow, room, loads);
    }
  }
}

}  // namespace te
