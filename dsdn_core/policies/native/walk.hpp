// A best-first search over paths with no loop, guided by what the rest of the way must at least take.
#pragma once

#include <optional>
#include <unordered_map>

#include "terrain.hpp"

namespace policies {

class Walk {
 public:
  // A path's cost, and its links.
  using Found = std::pair<Amount, std::vector<int>>;

  // A path passes one router of each of `stops`, in order. Unless `most_rivals` is zero, a path is given up
  // where that many cheaper ones have been, with no more hops or delay.
  Walk(Terrain& terrain, int source, std::vector<Routers> stops, int max_hops,
       std::optional<Amount> max_delay, int most_steps, int most_rivals)
      : terrain_(terrain), stops_(std::move(stops)), steps_left_(most_steps), most_rivals_(most_rivals) {
    limits_.fill(kUnreached - 1);
    measure_the_rest(kCost);
    if (max_delay) limit(kDelay, *max_delay);
    if (max_hops < terrain.size() - 1) limit(kHops, max_hops);
    offer({{}, kNone, kNone, source, next_stop(source, 0)});
  }

  // The next cheapest, or nothing once there are no more paths or steps.
  std::optional<Found> next() {
    for (; !queue_.empty() && steps_left_ > 0; --steps_left_) {
      const int index = std::get<2>(queue_.top());
      queue_.pop();
      const Label label = labels_[index];
      if (std::ranges::binary_search(stops_.back(), label.router)) {
        if (label.stop == last_stop()) return Found{label.amounts[kCost], links_of(index)};
      } else if (label.previous == kNone || !terrain_.is_barred(label.router)) {
        if (!is_outdone(label)) extend(label, index);
      }
    }
    return std::nullopt;
  }

  bool is_finished() const { return queue_.empty(); }

 private:
  static constexpr int kNone = -1;

  // A path from the source: its last link and router, and the label before.
  struct Label {
    Amounts amounts;
    int previous, link, router, stop;
  };
  // The least from each router to one stop, and the least from there on to the last.
  struct Rest {
    const std::vector<Amount>* to_stop;
    Amount from_stop;
  };

  int last_stop() const { return std::ssize(stops_) - 1; }

  int next_stop(int router, int stop) const {
    while (stop < last_stop() && std::ranges::binary_search(stops_[stop], router)) ++stop;
    return stop;
  }

  void limit(Measure measure, Amount most) {
    limits_[measure] = most;
    measure_the_rest(measure);
  }

  void measure_the_rest(Measure measure) {
    std::vector<Rest>& rests = rests_[measure];
    for (const Routers& stop : stops_) rests.push_back({&terrain_.distances_to(measure, stop), 0});
    for (int stop = last_stop() - 1; stop >= 0; --stop) {
      Amount leg = kUnreached;
      for (int router : stops_[stop]) leg = std::min(leg, (*rests[stop + 1].to_stop)[router]);
      rests[stop].from_stop = plus(leg, rests[stop + 1].from_stop);
    }
  }

  // The least that any path which begins so can take. Zero for a measure that does not matter.
  Amount estimate(const Label& label, Measure measure) const {
    if (rests_[measure].empty()) return 0;
    const Rest& rest = rests_[measure][label.stop];
    return plus(label.amounts[measure], plus(rest.to_stop->at(label.router), rest.from_stop));
  }

  void offer(const Label& label) {
    for (Measure measure : {kCost, kDelay, kHops}) {
      if (estimate(label, measure) > limits_[measure]) return;
    }
    // Of equal paths, the one that has come furthest is followed to its end.
    queue_.emplace(estimate(label, kCost), -label.amounts[kCost], labels_.size());
    labels_.push_back(label);
  }

  void extend(const Label& label, int index) {
    for (const Arc& arc : terrain_.leaving(label.router)) {
      if (has_passed(index, arc.target)) continue;
      Label longer{{}, index, arc.link, arc.target, next_stop(arc.target, label.stop)};
      for (Measure measure : {kCost, kDelay, kHops}) {
        if (rests_[measure].empty()) continue;
        longer.amounts[measure] = plus(label.amounts[measure], arc.amounts[measure]);
      }
      offer(longer);
    }
  }

  bool has_passed(int index, int router) const {
    while (index != kNone && labels_[index].router != router) index = labels_[index].previous;
    return index != kNone;
  }

  // Labels come in order of cost, so every earlier one at the same place is no dearer.
  bool is_outdone(const Label& label) {
    if (most_rivals_ == 0) return false;
    std::vector<Amounts>& earlier = extended_[label.stop * terrain_.size() + label.router];
    const auto is_rival = [&](const Amounts& other) {
      return other[kDelay] <= label.amounts[kDelay] && other[kHops] <= label.amounts[kHops];
    };
    if (std::ranges::count_if(earlier, is_rival) >= most_rivals_) return true;
    earlier.push_back(label.amounts);
    return false;
  }

  std::vector<int> links_of(int index) const {
    std::vector<int> links;
    for (; labels_[index].previous != kNone; index = labels_[index].previous)
      links.push_back(labels_[index].link);
    return {links.rbegin(), links.rend()};
  }

  // The estimate, the cost so far negated, and the label.
  using Entry = std::tuple<Amount, Amount, int>;

  Terrain& terrain_;
  const std::vector<Routers> stops_;
  int steps_left_;
  const int most_rivals_;
  Amounts limits_;
  std::array<std::vector<Rest>, kMeasures> rests_;
  std::vector<Label> labels_;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue_;
  std::unordered_map<int, std::vector<Amounts>> extended_;
};

}  // namespace policies
