// Cheapest paths from one router, within its limit on hops.
#pragma once

#include "network.hpp"

namespace te {

using Cost = std::int64_t;
using Costs = std::vector<Cost>;

// The cost of a link that may not be used, and the distance to a router that cannot be reached.
inline constexpr Cost kClosed = (Cost{1} << 62) - 1;

// The cost of a link to use only where there is no other way: as high as lets any path stay below kClosed.
Cost last_resort(const Network& network);
// The metric first, and among equals the fewest hops. A link with no capacity is a last resort.
Costs plain_costs(const Network& network, std::span<const std::int64_t> metrics);
inline Costs plain_costs(const Network& network) { return plain_costs(network, network.metrics()); }

inline Cost cost_of(PathView path, const Costs& costs) {
  Cost sum = 0;
  for (LinkId link : path) sum += costs[link];
  return sum;
}

// The links of a shortest-path tree, as a rule with those nearer the root first.
using Tree = std::vector<LinkId>;

class PathFinder {
 public:
  // `hint` is an earlier tree to repair. It saves time and cannot change the outcome, since it only
  // suggests distances that real paths have, and a tie always goes to the lowest link.
  PathFinder(const Network& network, const Costs& costs, RouterId source, std::uint32_t max_hops,
             const Tree& hint = {});

  // Empty if no path reaches the target, and perhaps if none costs less than `below`. Valid until the next
  // call.
  PathView path_to(TargetId target, Cost below = kClosed);
  // These two are whatever the number of hops, and kClosed where no path leads.
  Cost distance(RouterId router) const { return distance_[router]; }
  Cost least_cost_to(TargetId target) const;
  const Tree& tree() const { return tree_; }
  LinkId link_into(RouterId router) const { return link_into_[router]; }
  // False only if no more than one link ends a cheapest path to the router.
  bool has_tie_at(RouterId router) const { return has_tie_[router]; }

 private:
  // The end of a path: from `router` over `link`, and on as the suffix `rest` goes.
  struct Suffix {
    Cost cost;
    RouterId router;
    std::uint32_t hops, rest;
    LinkId link;
  };
  // The last step of a path that is the cheapest of its length.
  struct Step {
    Cost cost;
    LinkId link;
    std::uint32_t previous;
  };

  Cost cost_over(std::size_t link) const { return distance_[network_.source_of(link)] + costs_[link]; }
  bool may_use(std::size_t link) const { return network_.forwards(network_.source_of(link), source_); }
  bool contends(std::size_t link) const { return cost_over(link) <= distance_[network_.target_of(link)]; }

  std::vector<LinkId> follow(const Tree& hint);
  void lower_distances(std::vector<LinkId> links);
  bool relax(LinkId link);
  void list_tree();
  // These are in hop_limit.cpp.
  void count_depths();
  void count_depth(RouterId router);
  bool search_back(RouterId target, Cost below);
  void search_by_hops();
  PathView limited_path(RouterId target, Cost below);

  RouterId nearest(TargetId target);
  PathView path_to_router(RouterId router, Cost below);
  Path::iterator prepend_tree_path(RouterId router, Path::iterator first) const;

  const Network& network_;
  const Costs& costs_;
  const RouterId source_;
  const std::uint32_t max_hops_;
  std::vector<Cost> distance_;
  // The tree's link into each router.
  std::vector<LinkId> link_into_;
  std::vector<std::uint16_t> has_tie_;
  // Routers as their distances were set. Where one repeats, the last time counts.
  std::vector<RouterId> order_;
  Tree tree_;
  Path path_;
  // Hops to each router: on the tree, and on any path. Both are empty until a path is too long.
  std::vector<std::uint16_t> depths_;
  std::span<const std::uint16_t> fewest_hops_;
  // Scratch space of `search_back`. `open_` has suffixes, after the least that a path with each costs.
  std::vector<Suffix> suffixes_;
  std::vector<std::pair<Cost, std::uint32_t>> open_;
  std::vector<std::uint16_t> expanded_with_;
  // What `search_back` found last, and how many steps all its searches have taken.
  PathView found_;
  std::size_t steps_back_ = 0;
  // Filled once the tree has proved too long for many targets.
  std::vector<Step> steps_;
  std::vector<std::uint32_t> best_step_;
};

}  // namespace te
