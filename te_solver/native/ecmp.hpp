// Equal-cost multipath, within a router's limits.
#pragma once

#include "flow.hpp"
#include "profiles.hpp"

namespace te {

// Unlike the plain cost, this ignores hops. A link of metric zero still costs a little, to rule out loops.
Costs metric_costs(const Network& network, std::span<const std::int64_t> metrics);

// Numbers the shortest paths from one router, so that any of them can be had without listing all.
class EqualPaths {
 public:
  // `finder` has searched from `source`.
  EqualPaths(const Network& network, RouterId source, ProfileFinder& finder);

  // Gives the flow its paths of least metric, with equal weights. If all those are too long or too slow,
  // it gets a cheap path that is not, if there is one.
  void route(Flow& flow);

 private:
  std::vector<Path> choose(TargetId target, std::uint64_t wanted);
  std::uint64_t count_to(RouterId router);
  std::uint64_t count_over(LinkId link);
  Path path(RouterId at, std::uint64_t number);

  const Network& network_;
  const Costs& costs_;
  const RouterId source_;
  ProfileFinder& allowed_;
  PathFinder& finder_;
  // Of the shortest paths to each router, as far as they were needed.
  std::vector<std::uint64_t> counts_;
};

}  // namespace te
