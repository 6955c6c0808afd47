// One solve: holds the flows, and takes them through the steps in the order that Python calls them.
#pragma once

#include <deque>

#include "filling.hpp"
#include "profiles.hpp"
#include "tree_cache.hpp"
#include "workers.hpp"

namespace te {

using Column = std::span<const std::int64_t>;

// Sorted by source, class, profile and target. Rows that agree in all four make one flow.
struct DemandColumns {
  Column sources, targets, bps, classes, weights, starts;
  // Empty if there are no profiles.
  Column profiles;
};

// One row a path, but for `links`.
struct PlanColumns {
  Column flows, bps, backup, hop_counts, links;
};

class Solver {
 public:
  Solver(const Network& network, const DemandColumns& demands, const Profiles& profiles, unsigned threads,
         const Cancellation& cancellation);

  // First: puts every flow on its shortest path. `cache` may be null.
  // Gives up, and returns false, if the paths have more than `most_hops` in all.
  bool route(TreeCache* cache, std::size_t most_hops);
  // Gives one path to each of these flows, whose profile has left them none. `links` has a row for each hop.
  void pin(Column flows, Column hop_counts, Column links);
  // Next, if any routers ignore capacity: places their flows and leaves them out of what follows.
  void place_shortest(Column is_shortest);
  // Last, one of these four.
  void place_waterfill(std::int64_t headroom_ppm);
  void place_greedily(std::int64_t headroom_ppm);
  // For one class: `rates` has a row for each flow, and the others for each link. See `place_rates`.
  void place_at_rates(Column rates, Column preferred, Column limits, Column total);
  void place_as_planned(const PlanColumns& plan);

  FlowGroups groups() const { return groups_; }
  // Rounding split flows up can add a few bit/s to a full link; these never pass its capacity.
  std::vector<Bps> loads() const;
  Workers& workers() { return workers_; }

 private:
  using Classes = std::vector<std::vector<FlowGroup>>;

  Room room(std::int64_t headroom_ppm) const;
  void grant(std::span<const Claim> claims);

  const Network& network_;
  Workers workers_;
  std::deque<Arena> arenas_;
  std::vector<Ramp> ramps_;
  std::vector<Flow> flows_;
  std::vector<FlowGroup> groups_;
  // The groups that are yet to be placed, for each class.
  Classes waiting_;
  std::vector<Bps> loads_;
};

}  // namespace te
