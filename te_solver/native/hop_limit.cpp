// What PathFinder does where the cheapest path has too many hops.
#include <algorithm>
#include <optional>
#include <utility>

#include "paths.hpp"

namespace te {

void PathFinder::count_depths() {
  depths_.assign(distance_.size(), 0);
  for (LinkId link : tree_) count_depth(network_.target_of(link));
}

// In the tree's order, the router above has nearly always been counted.
void PathFinder::count_depth(RouterId router) {
  const RouterId above = network_.source_of(link_into_[router]);
  if (depths_[above] == 0 && above != source_) count_depth(above);
  depths_[router] = depths_[above] + 1;
}

// A* from the target back, with the tree's distances as estimates. It ends at a router from which the tree
// is short enough, which is seldom far. Returns false once searching for all at once is cheaper.
bool PathFinder::search_back(RouterId target, Cost below) {
  suffixes_ = {{0, target, 0, 0, kNoLink}};
  open_ = {{distance_[target], 0}};
  // A later suffix from the same router costs no less, so it is of use only with fewer hops.
  expanded_with_.assign(distance_.size(), kTooManyHops);
  std::uint32_t best = 0;
  while (!open_.empty()) {
    // Few suffixes ever get their turn, so looking through all beats keeping a heap.
    std::size_t first = 0;
    Cost least = kClosed;
    for (std::size_t each = 0; each < open_.size(); ++each) {
      first = open_[each].first < least ? each : first;
      least = std::min(least, open_[each].first);
    }
    if (least >= below) break;
    steps_back_ += open_.size() / 64;
    std::optional next = std::exchange(open_[first], open_.back()).second;
    open_.pop_back();
    // Going up the tree leaves the estimate as it is, so that step need not queue.
    while (next) {
      const std::uint32_t index = *std::exchange(next, std::nullopt);
      const Suffix suffix = suffixes_[index];
      if (suffix.hops >= expanded_with_[suffix.router]) break;
      expanded_with_[suffix.router] = suffix.hops;
      if (++steps_back_ > costs_.size()) return false;
      const std::uint32_t hops = suffix.hops + 1;
      for (LinkId link : network_.links_into(suffix.router)) {
        const RouterId from = network_.source_of(link);
        const bool is_futile = (hops + fewest_hops_[from] > max_hops_) | (hops >= expanded_with_[from]) |
                               (cost_over(link) >= below - suffix.cost);
        if (is_futile || !may_use(link)) continue;
        const std::uint32_t longer = suffixes_.size();
        suffixes_.push_back({suffix.cost + costs_[link], from, hops, index, link});
        if (link == link_into_[suffix.router]) {
          next = longer;
        } else if (hops + depths_[from] <= max_hops_) {
          best = longer;
          below = suffix.cost + cost_over(link);
        } else {
          open_.emplace_back(suffix.cost + cost_over(link), longer);
        }
      }
    }
  }
  const auto joint = path_.end() - suffixes_[best].hops;
  auto hop = joint;
  for (std::uint32_t each = best; each != 0; each = suffixes_[each].rest) *hop++ = suffixes_[each].link;
  found_ = {best == 0 ? joint : prepend_tree_path(suffixes_[best].router, joint), path_.end()};
  return true;
}

// Bellman and Ford's method, a hop at a time. It keeps each step, as a dearer and shorter path may be needed.
void PathFinder::search_by_hops() {
  steps_ = {{kClosed, kNoLink, 0}, {0, kNoLink, 0}};
  best_step_.assign(distance_.size(), 0);
  best_step_[source_] = 1;
  std::uint32_t first = 1;
  for (std::uint32_t hop = 0; hop < max_hops_ && first < steps_.size(); ++hop) {
    const std::uint32_t last = steps_.size();
    for (std::uint32_t step = first; step < last; ++step) {
      const RouterId at = hop == 0 ? source_ : network_.links[steps_[step].link].target;
      if (!network_.forwards(at, source_)) continue;
      for (LinkId link : network_.links_from(at)) {
        const Cost cost = steps_[step].cost + costs_[link];
        std::uint32_t& best = best_step_[network_.links[link].target];
        if (cost >= steps_[best].cost) continue;
        if (best < last) {
          best = steps_.size();
          steps_.emplace_back();
        }
        steps_[best] = {cost, link, step};
      }
    }
    first = last;
  }
}

PathView PathFinder::limited_path(RouterId target, Cost below) {
  if (depths_.empty()) {
    count_depths();
    fewest_hops_ = network_.fewest_hops_from(source_);
  }
  if (fewest_hops_[target] > max_hops_) return {};
  if (steps_.empty()) {
    if (search_back(target, below)) return found_;
    search_by_hops();
  }
  auto first = path_.end();
  for (auto step = best_step_[target]; steps_[step].link != kNoLink; step = steps_[step].previous) {
    *--first = steps_[step].link;
  }
  return {first, path_.end()};
}

}  // namespace te
