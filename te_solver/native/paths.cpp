#include "paths.hpp"

#include <algorithm>
#include <bit>
#include <numeric>
#include <utility>

namespace te {
namespace {

constexpr Cost kMetricUnit = 256;
// Links are listed this many at a time. Few routers have more, so that loop nearly always runs once.
constexpr std::size_t kStride = 8;

// Calls take(index) for each index below `count` that passes the test. Which will pass cannot be predicted,
// so 64 are tested at a time, into the bits of a word, where branches would stall the processor.
template <typename Test, typename Take>
void for_each_passing(std::size_t count, Test passes, Take take) {
  for (std::size_t first = 0; first < count; first += 64) {
    std::uint64_t bits = 0;
    for (std::size_t index = std::min(first + 64, count); index > first;) bits = 2 * bits + passes(--index);
    for (; bits != 0; bits &= bits - 1) take(first + std::countr_zero(bits));
  }
}

// Routers whose distance has fallen. They leave in rounds, each of roughly the nearest third: nearly as
// orderly as from a heap, and several times faster.
//
// To spare a branch, its loops write each router to both sides, and move on only where it counts.
class Frontier {
 public:
  Frontier(const std::vector<Cost>& distance, Cost first_width)
      : distance_(distance),
        waiting_(distance.size() + 1),
        round_(distance.size()),
        is_waiting_(distance.size()),
        width_(first_width) {}

  bool empty() const { return count_ == 0; }

  void add(RouterId router) {
    waiting_[count_] = router;
    count_ += !is_waiting_[router];
    is_waiting_[router] = true;
  }

  std::span<const RouterId> next_round() {
    const auto waiting = std::span(waiting_).first(count_);
    Cost least = kClosed;
    for (RouterId router : waiting) least = std::min(least, distance_[router]);
    const Cost limit = least + width_;
    std::size_t near = 0, far = 0;
    for (RouterId router : waiting) {
      const bool is_far = distance_[router] > limit;
      round_[near] = waiting_[far] = router;
      is_waiting_[router] = is_far;
      near += !is_far;
      far += is_far;
    }
    count_ = far;
    width_ = near * 2 > far ? width_ - width_ / 4 : std::min(width_ + width_ / 2 + 1, kClosed);
    return std::span(round_).first(near);
  }

 private:
  const std::vector<Cost>& distance_;
  std::vector<RouterId> waiting_, round_;
  std::vector<std::uint32_t> is_waiting_;
  std::size_t count_ = 0;
  Cost width_;
};

}  // namespace

Cost last_resort(const Network& network) { return Cost{1} << (62 - std::bit_width(network.routers.size())); }

Costs plain_costs(const Network& network, std::span<const std::int64_t> metrics) {
  Costs costs;
  for (std::size_t link = 0; link < metrics.size(); ++link) {
    costs.push_back(network.links[link].capacity > 0 ? metrics[link] * kMetricUnit + 1
                                                     : last_resort(network));
  }
  return costs;
}

PathFinder::PathFinder(const Network& network, const Costs& costs, RouterId source, std::uint32_t max_hops,
                       const Tree& hint)
    : network_(network),
      costs_(costs),
      source_(source),
      max_hops_(max_hops),
      distance_(network.routers.size(), kClosed),
      link_into_(network.routers.size(), kNoLink),
      has_tie_(network.routers.size()),
      path_(network.routers.size()) {
  distance_[source] = 0;
  order_.reserve(2 * distance_.size());
  lower_distances(follow(hint));
  list_tree();
}

// Sets the distances that the hint gives, and returns the other links that match or lower one.
std::vector<LinkId> PathFinder::follow(const Tree& hint) {
  if (hint.empty()) return {network_.links_from(source_).begin(), network_.links_from(source_).end()};
  order_.resize(hint.size());
  std::size_t count = 0;
  for (LinkId link : hint) {
    const Cost cost = cost_over(link);
    const RouterId next = network_.target_of(link);
    if (cost >= distance_[next] || !may_use(link)) continue;
    distance_[next] = cost;
    link_into_[next] = link;
    order_[count++] = next;
  }
  order_.resize(count);
  std::vector<LinkId> links;
  links.reserve(costs_.size() + kStride);
  for_each_passing(
      costs_.size(),
      [this](std::size_t link) { return contends(link) & (link_into_[network_.target_of(link)] != link); },
      [&](std::size_t link) {
        if (may_use(link)) links.push_back(link);
      });
  return links;
}

void PathFinder::lower_distances(std::vector<LinkId> links) {
  if (links.empty()) return;
  Frontier frontier(distance_, costs_[links.front()]);
  std::size_t count = links.size();
  links.resize(costs_.size() + kStride);
  while (true) {
    for_each_passing(
        count, [&](std::size_t index) { return contends(links[index]); },
        [&](std::size_t index) {
          const LinkId link = links[index];
          if (relax(link)) frontier.add(network_.target_of(link));
        });
    if (frontier.empty()) return;
    const auto round = frontier.next_round();
    order_.insert(order_.end(), round.begin(), round.end());
    count = 0;
    for (RouterId router : round) {
      const auto onward = network_.links_from(router);
      for (std::size_t done = 0; done < onward.size(); done += kStride) {
        std::iota(&links[count + done], &links[count + done] + kStride, LinkId(onward[done]));
      }
      count += network_.forwards(router, source_) ? onward.size() : 0;
    }
  }
}

// Returns false for a tie, which the lowest link wins and which changes no distance.
inline bool PathFinder::relax(LinkId link) {
  const RouterId next = network_.target_of(link);
  const Cost cost = cost_over(link), before = distance_[next];
  if (cost == before) {
    if (cost == kClosed) return false;
    has_tie_[next] |= link != link_into_[next];
    link_into_[next] = std::min(link_into_[next], link);
    return false;
  }
  distance_[next] = std::min(before, cost);
  link_into_[next] ^= (link_into_[next] ^ link) & -LinkId{cost < before};
  return true;
}

void PathFinder::list_tree() {
  tree_.resize(link_into_.size());
  auto first = tree_.end();
  std::vector<LinkId> unlisted = link_into_;
  for (RouterId router : std::views::reverse(order_)) {
    const LinkId link = first[-1] = std::exchange(unlisted[router], kNoLink);
    first -= link != kNoLink;
  }
  tree_.erase(tree_.begin(), first);
}

Cost PathFinder::least_cost_to(TargetId target) const {
  if (target < distance_.size()) return distance_[target];
  Cost least = kClosed;
  for (RouterId router : network_.routers_of(target)) least = std::min(least, distance_[router]);
  return least;
}

RouterId PathFinder::nearest(TargetId target) {
  if (target < distance_.size()) return target;
  return std::ranges::min(network_.routers_of(target), {}, [this](RouterId each) {
    const PathView path = path_to_router(each, kClosed);
    return path.empty() ? kClosed : cost_of(path, costs_);
  });
}

Path::iterator PathFinder::prepend_tree_path(RouterId router, Path::iterator first) const {
  for (; link_into_[router] != kNoLink; router = network_.source_of(*first)) *--first = link_into_[router];
  return first;
}

PathView PathFinder::path_to_router(RouterId router, Cost below) {
  const PathView path(prepend_tree_path(router, path_.end()), path_.end());
  return path.size() > max_hops_ ? limited_path(router, below) : path;
}

PathView PathFinder::path_to(TargetId target, Cost below) { return path_to_router(nearest(target), below); }

}  // namespace te
