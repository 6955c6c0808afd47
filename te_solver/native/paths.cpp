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

// Routers whose distance has fallen. They leave in rounds, each of roughly the nearest third: nearly as
// orderly as from a heap, and several times faster.
//
// Which side a router or a link falls on cannot be predicted. So the loops in this file write each one,
// and move on only if it counts, where a branch would stall the processor.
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

Costs plain_costs(const Network& network) {
  Costs costs;
  for (const Link& link : network.links) {
    costs.push_back(link.capacity > 0 ? link.metric * kMetricUnit + 1 : last_resort(network));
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
      path_(network.routers.size()) {
  distance_[source] = 0;
  order_.reserve(2 * distance_.size());
  contenders_.reserve(2 * distance_.size());
  lower_distances(follow(hint));
  choose_links();
}

// Sets the distances that the hint gives, and returns the links that match or lower one.
std::vector<LinkId> PathFinder::follow(const Tree& hint) {
  if (hint.empty()) return {network_.links_from(source_).begin(), network_.links_from(source_).end()};
  for (LinkId link : hint) {
    if (!may_use(link) || !lowers(link)) continue;
    distance_[network_.target_of(link)] = cost_over(link);
    order_.push_back(network_.target_of(link));
  }
  std::vector<LinkId> links(costs_.size() + kStride);
  std::size_t count = 0;
  for (std::size_t link = 0; link < costs_.size(); ++link) {
    links[count] = link;
    count += contends(link);
  }
  links.resize(count);
  std::erase_if(links, [this](LinkId link) { return !may_use(link); });
  return links;
}

void PathFinder::lower_distances(std::vector<LinkId> links) {
  if (links.empty()) return;
  Frontier frontier(distance_, costs_[links.front()]);
  std::size_t count = links.size();
  links.resize(costs_.size() + kStride);
  while (true) {
    std::size_t lowering = 0;
    for (LinkId link : std::span(links).first(count)) {
      links[lowering] = link;
      lowering += contends(link);
    }
    contenders_.insert(contenders_.end(), links.begin(), links.begin() + lowering);
    count = std::exchange(lowering, 0);
    for (LinkId link : std::span(links).first(count)) {
      links[lowering] = link;
      lowering += lowers(link);
    }
    for (LinkId link : std::span(links).first(lowering)) {
      const RouterId next = network_.target_of(link);
      distance_[next] = std::min(distance_[next], cost_over(link));
      frontier.add(next);
    }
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

// Of the links that end a cheapest path to each router, the lowest wins.
void PathFinder::choose_links() {
  link_into_.assign(distance_.size(), kNoLink);
  has_tie_.assign(distance_.size(), false);
  std::size_t count = 0;
  for (LinkId link : contenders_) {
    contenders_[count] = link;
    count += contends(link) & (cost_over(link) < kClosed);
  }
  for (LinkId link : std::span(contenders_).first(count)) {
    const RouterId router = network_.target_of(link);
    has_tie_[router] |= (link_into_[router] != kNoLink) & (link_into_[router] != link);
    link_into_[router] = std::min(link_into_[router], link);
  }
}

Tree PathFinder::tree() const {
  Tree links;
  links.reserve(link_into_.size());
  std::vector<LinkId> unlisted = link_into_;
  for (RouterId router : std::views::reverse(order_)) {
    if (const LinkId link = std::exchange(unlisted[router], kNoLink); link != kNoLink) links.push_back(link);
  }
  std::ranges::reverse(links);
  return links;
}

Cost PathFinder::limited_cost(RouterId router) {
  if (!too_long(router)) return distance_[router];
  const PathView path = limited_path(router);
  return path.empty() ? kClosed : cost_of(path, costs_);
}

Cost PathFinder::least_cost_to(TargetId target) const {
  if (target < distance_.size()) return distance_[target];
  Cost least = kClosed;
  for (RouterId router : network_.routers_of(target)) least = std::min(least, distance_[router]);
  return least;
}

RouterId PathFinder::nearest(TargetId target) {
  if (target < distance_.size()) return target;
  return std::ranges::min(network_.routers_of(target), {},
                          [this](RouterId each) { return limited_cost(each); });
}

Path::iterator PathFinder::prepend_tree_path(RouterId router, Path::iterator first) const {
  for (; link_into_[router] != kNoLink; router = network_.source_of(*first)) *--first = link_into_[router];
  return first;
}

PathView PathFinder::path_to(TargetId target) {
  const RouterId router = nearest(target);
  return too_long(router) ? limited_path(router)
                          : PathView(prepend_tree_path(router, path_.end()), path_.end());
}

}  // namespace te
