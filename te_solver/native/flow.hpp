// A flow: what it wants, the paths that it has and the rate that it gets.
#pragma once

#include <algorithm>
#include <memory>
#include <memory_resource>

#include "network.hpp"
#include "workers.hpp"

namespace te {

// A fair share, in bit/s at a weight of one.
using Level = std::int64_t;
// Thousandths of a bit/s, in which a weight times a level is exact.
using Millibits = std::int64_t;

inline constexpr Level kMaxLevel = Level{1} << 60;
inline constexpr std::int64_t kUnitWeight = 1000;

// One piece of a bandwidth function: from `start` it rises by `weight` until it has added `bps`.
struct Ramp {
  Level start;
  std::int64_t weight;
  Bps bps;

  Level level_for(Millibits rate) const { return start + divide_up(rate, weight); }
  Level end() const { return level_for(bps * kUnitWeight); }
  Millibits rate_at(Level level) const {
    return static_cast<Millibits>(std::clamp<Wide>(Wide{level - start} * weight, 0, bps * kUnitWeight));
  }
};

struct WeightedPath {
  Path links;
  std::uint32_t weight;
};

struct Route {
  PathView links;
  // In buckets. Zero marks a backup.
  std::uint32_t weight;
};

// Routes live in an arena, which keeps those of neighbouring flows together and frees all at once.
using Arena = std::pmr::monotonic_buffer_resource;

struct Flow {
  Flow(TargetId to, Arena& arena) : target(to), routes(&arena) {}

  TargetId target;
  // The sum of the routes' weights.
  std::uint32_t buckets = 0;
  Bps demand = 0;
  Bps rate = 0;
  std::span<const Ramp> ramps;
  // Its equal-cost paths, and the paths that it is given. Both are empty if the target is out of reach.
  std::span<const Route> shortest;
  std::pmr::vector<Route> routes;

  // A copy that lasts as long as the arena.
  PathView keep(PathView path) {
    LinkId* copy = routes.get_allocator().allocate_object<LinkId>(path.size());
    return {copy, std::ranges::copy(path, copy).out};
  }

  void add_route(PathView path, std::uint32_t weight) {
    routes.push_back({keep(path), weight});
    buckets += weight;
  }

  void set_routes(std::span<const WeightedPath> paths) {
    routes.clear();
    buckets = 0;
    for (const WeightedPath& path : paths) add_route(path.links, path.weight);
  }

  // Makes the present routes the ones that `reset_routes` brings back.
  void keep_as_shortest() {
    Route* copy = routes.get_allocator().allocate_object<Route>(routes.size());
    shortest = {copy, std::uninitialized_copy(routes.begin(), routes.end(), copy)};
  }

  void reset_routes() {
    routes.assign(shortest.begin(), shortest.end());
    buckets = 0;
    for (const Route& route : routes) buckets += route.weight;
  }

  // What `weight` buckets carry of `total`. Rounded up, so that loads which fit here fit in truth.
  Bps part(Bps total, std::uint32_t weight) const {
    return weight == buckets ? total : divide_up<Bps>(total * weight, buckets);
  }

  void add_load(Bps total, std::span<Bps> loads) const {
    for (const Route& route : routes) {
      const Bps load = part(total, route.weight);
      for (LinkId link : route.links) loads[link] += load;
    }
  }

  // The bandwidth function.
  Bps rate_at(Level level) const { return exact_rate_at(level) / kUnitWeight; }
  // The lowest level that gives at least `wanted`, which is at most the demand.
  Level level_for(Bps wanted) const { return exact_level_for(wanted * kUnitWeight); }
  // The highest level that gives no more than `held`, which is less than the demand.
  Level level_within(Bps held) const { return exact_level_for(held * kUnitWeight + 1) - 1; }

 private:
  Millibits exact_rate_at(Level level) const {
    Millibits sum = 0;
    for (const Ramp& ramp : ramps) sum += ramp.rate_at(level);
    return sum;
  }

  Level exact_level_for(Millibits wanted) const {
    if (ramps.size() == 1) return ramps.front().level_for(wanted);
    const auto levels = std::views::iota(Level{0}, kMaxLevel);
    return *std::ranges::partition_point(levels, [&](Level level) { return exact_rate_at(level) < wanted; });
  }
};

struct Profile;

// The flows of one source, class and profile, which one shortest-path tree serves.
struct FlowGroup {
  RouterId source;
  std::uint32_t traffic_class;
  std::span<Flow> flows;
  // Only the thread that works on the group may use it.
  Arena* arena;
  // Null unless a policy limits their paths.
  const Profile* profile = nullptr;
};

using FlowGroups = std::span<const FlowGroup>;

inline std::int64_t count_flows(FlowGroups groups) {
  std::int64_t count = 0;
  for (const FlowGroup& group : groups) count += std::ssize(group.flows);
  return count;
}

// The work of finding each flow's cheapest path once, where looking at a link is one step.
inline std::int64_t search_steps(const Network& network, FlowGroups groups) {
  constexpr std::int64_t kStepsEachFlow = 16;
  return std::ssize(groups) * std::ssize(network.links) + kStepsEachFlow * count_flows(groups);
}

// What a link has left for one class.
struct Room {
  // Less the headroom.
  std::vector<Bps> preferred;
  std::vector<Bps> total;
};

// By how much the loads pass the limits, over all links.
inline Bps excess(std::span<const Bps> loads, std::span<const Bps> limits) {
  Wide sum = 0;
  for (std::size_t link = 0; link < loads.size(); ++link) sum += std::max<Bps>(loads[link] - limits[link], 0);
  return static_cast<Bps>(std::min<Wide>(sum, std::numeric_limits<Bps>::max()));
}

// What the flows put on each link at their present rates.
inline std::vector<Bps> loads_of(const Network& network, FlowGroups groups, Workers& workers) {
  const std::size_t parts = workers.threads();
  std::vector loads(parts, std::vector<Bps>(network.links.size()));
  workers.run(parts, [&](std::size_t part) {
    for (std::size_t group = part; group < groups.size(); group += parts) {
      for (const Flow& flow : groups[group].flows) flow.add_load(flow.rate, loads[part]);
    }
  });
  for (std::size_t part = 1; part < parts; ++part)
    std::ranges::transform(loads.front(), loads[part], loads.front().begin(), std::plus());
  return loads.front();
}

}  // namespace te
