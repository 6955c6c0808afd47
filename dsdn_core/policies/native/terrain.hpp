// The links that one kind of search may use, and the least that it takes to reach a place over them.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <map>
#include <queue>
#include <tuple>
#include <vector>

namespace policies {

using Amount = std::int64_t;
// In order of number.
using Routers = std::vector<int>;

inline constexpr Amount kUnreached = (Amount{1} << 62) - 1;

// A sum that is too large stays just short of kUnreached.
inline Amount plus(Amount one, Amount other) {
  return std::max(one, other) == kUnreached ? kUnreached : std::min(one + other, kUnreached - 1);
}

enum Measure { kCost, kDelay, kHops, kMeasures };
using Amounts = std::array<Amount, kMeasures>;

struct Arc {
  int link, source, target;
  Amounts amounts;
};

class Terrain {
 public:
  // Its number, source, target, cost and delay.
  using Link = std::tuple<int, int, int, Amount, Amount>;

  Terrain(int routers, const std::vector<Link>& links, const Routers& no_transit)
      : leaving_(routers), entering_(routers), is_barred_(routers) {
    for (const auto& [link, source, target, cost, delay] : links)
      add({link, source, target, {cost, delay, 1}});
    for (int router : no_transit) is_barred_.at(router) = true;
  }

  // `links` are in order of number.
  Terrain without(const std::vector<int>& links, const Routers& no_transit) const {
    Terrain rest(size(), {}, no_transit);
    for (int router = 0; router < size(); ++router) {
      if (is_barred_[router]) rest.is_barred_[router] = true;
      for (const Arc& arc : leaving_[router]) {
        if (!std::ranges::binary_search(links, arc.link)) rest.add(arc);
      }
    }
    return rest;
  }

  int size() const { return leaving_.size(); }
  const std::vector<Arc>& leaving(int router) const { return leaving_[router]; }
  // A path may start or end at such a router, but not pass through it.
  bool is_barred(int router) const { return is_barred_[router]; }

  // From each router to the nearest of `ends`.
  const std::vector<Amount>& distances_to(Measure measure, const Routers& ends) {
    std::vector<Amount>& found = distances_[{measure, ends}];
    if (!found.empty()) return found;
    found.assign(size(), kUnreached);
    using Entry = std::pair<Amount, int>;
    std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue;
    for (int end : ends) queue.emplace(found.at(end) = 0, end);
    while (!queue.empty()) {
      const auto [distance, router] = queue.top();
      queue.pop();
      if (distance > found[router]) continue;
      if (is_barred_[router] && !std::ranges::binary_search(ends, router)) continue;
      for (const Arc& arc : entering_[router]) {
        const Amount farther = plus(distance, arc.amounts[measure]);
        if (farther < found[arc.source]) queue.emplace(found[arc.source] = farther, arc.source);
      }
    }
    return found;
  }

 private:
  void add(const Arc& arc) {
    leaving_.at(arc.source).push_back(arc);
    entering_.at(arc.target).push_back(arc);
  }

  std::vector<std::vector<Arc>> leaving_, entering_;
  std::vector<bool> is_barred_;
  std::map<std::pair<Measure, Routers>, std::vector<Amount>> distances_;
};

}  // namespace policies
