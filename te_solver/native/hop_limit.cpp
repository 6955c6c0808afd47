// What PathFinder does where the cheapest path has too many hops.
#include <algorithm>
#include <queue>

#include "paths.hpp"

namespace te {
namespace {

constexpr std::uint16_t kUnknownHops = std::numeric_limits<std::uint16_t>::max();

// The end of a path: from `router` over `link`, and on as the suffix `rest` goes.
struct Suffix {
  Cost cost;
  RouterId router;
  std::uint32_t hops, rest;
  LinkId link;
};

}  // namespace

std::uint32_t PathFinder::depth(RouterId router) {
  if (depths_.empty()) depths_.assign(distance_.size(), 0);
  if (depths_[router] == 0 && link_into_[router] != kNoLink) {
    depths_[router] = depth(network_.source_of(link_into_[router])) + 1;
  }
  return depths_[router];
}

void PathFinder::count_fewest_hops() {
  fewest_hops_.assign(distance_.size(), kUnknownHops);
  fewest_hops_[source_] = 0;
  std::vector<RouterId> queue(distance_.size() + 1, source_);
  for (std::size_t next = 0, count = 1; next < count; ++next) {
    const RouterId at = queue[next];
    if (!network_.forwards(at, source_)) continue;
    const std::uint16_t hops = fewest_hops_[at] + 1;
    for (LinkId link : network_.links_from(at)) {
      const RouterId onward = queue[count] = network_.target_of(link);
      count += fewest_hops_[onward] == kUnknownHops;
      fewest_hops_[onward] = std::min(fewest_hops_[onward], hops);
    }
  }
}

// A* from the target back, with the tree's distances as estimates. It ends at the first router from which
// the tree is short enough, which is seldom far. Returns false once searching for all at once is cheaper.
bool PathFinder::search_back(RouterId target) {
  using Estimate = std::pair<Cost, std::uint32_t>;
  std::vector<Suffix> suffixes{{0, target, 0, 0, kNoLink}};
  std::priority_queue<Estimate, std::vector<Estimate>, std::greater<>> open;
  // A later suffix from the same router costs no less, so it is of use only with fewer hops.
  std::vector<std::uint16_t> expanded_with(distance_.size(), kUnknownHops);
  found_ = {};
  for (open.emplace(0, 0); !open.empty();) {
    const std::uint32_t index = open.top().second;
    open.pop();
    const Suffix suffix = suffixes[index];
    if (suffix.hops >= expanded_with[suffix.router]) continue;
    expanded_with[suffix.router] = suffix.hops;
    if (suffix.hops + depth(suffix.router) <= max_hops_) {
      const auto joint = path_.end() - suffix.hops;
      auto hop = joint;
      for (std::uint32_t each = index; each != 0; each = suffixes[each].rest) *hop++ = suffixes[each].link;
      found_ = {prepend_tree_path(suffix.router, joint), path_.end()};
      break;
    }
    if (++steps_back_ > costs_.size()) return false;
    for (LinkId link : network_.links_into(suffix.router)) {
      const RouterId from = network_.source_of(link);
      if (suffix.hops + 1 + fewest_hops_[from] > max_hops_ || !may_use(link)) continue;
      if (cost_over(link) >= kClosed - suffix.cost) continue;
      open.emplace(suffix.cost + cost_over(link), suffixes.size());
      suffixes.push_back({suffix.cost + costs_[link], from, suffix.hops + 1, index, link});
    }
  }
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

PathView PathFinder::limited_path(RouterId target) {
  if (fewest_hops_.empty()) count_fewest_hops();
  if (fewest_hops_[target] > max_hops_) return {};
  if (steps_.empty()) {
    if (search_back(target)) return found_;
    search_by_hops();
  }
  auto first = path_.end();
  for (auto step = best_step_[target]; steps_[step].link != kNoLink; step = steps_[step].previous) {
    *--first = steps_[step].link;
  }
  return {first, path_.end()};
}

}  // namespace te
