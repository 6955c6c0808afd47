#include "splits.hpp"

#include "tune.hpp"

namespace te {
namespace {

// A path's cost rises by this much as the whole flow moves onto it. That makes the best split unique, and
// among equal paths it is ECMP's.
#define kInertia T("TAU", 0.1)
// A flow that gets a part of its demand has that much more inertia, as it still sends all, up to this factor.
#define kMostThrottled T("THR", 64)

}  // namespace

void Splits::add(const Flow& flow, Candidates& candidates) {
  const double rate = flow.rate, inertia = kInertia * std::min(flow.demand / rate, kMostThrottled);
  const std::uint32_t first_choice = choices_.size();
  for (const Candidate& candidate : candidates) {
    for (LinkId link : candidate.links) ++uses_[link];
  }
  for (const Candidate& candidate : candidates) {
    const std::uint32_t first_link = links_.size();
    for (LinkId link : candidate.links) {
      if (uses_[link] < candidates.size()) links_.push_back(link);
    }
    choices_.push_back({candidate.cost - inertia * candidate.ecmp_share, candidate.share, first_link, std::uint32_t(links_.size())});
  }
  for (const Candidate& candidate : candidates) {
    for (LinkId link : candidate.links) uses_[link] = 0;
  }
  splits_.push_back({&candidates, rate, inertia, first_choice, std::uint32_t(choices_.size())});
}

double Splits::marginal_cost(const Split& split, const Choice& choice) const {
  double cost = choice.cost + split.inertia * choice.share;
  for (LinkId link : links_of(choice)) cost += prices_.price(link);
  return cost;
}

double Splits::sweep() {
  double most = 0;
  for (const Split& split : splits_) {
    const std::span choices(&choices_[split.first_choice], split.last_choice - split.first_choice);
    Choice *cheapest = nullptr, *dearest = nullptr;
    double least = 0, highest = 0;
    for (Choice& choice : choices) {
      const double cost = marginal_cost(split, choice);
      if (!cheapest || cost < least) cheapest = &choice, least = cost;
      if (choice.share > 0 && (!dearest || cost > highest)) dearest = &choice, highest = cost;
    }
    if (highest > least) most = std::max(most, shift(split, *dearest, *cheapest, highest - least));
  }
  return most;
}

// A step of Newton's method, with each price as steep as it can be, so that the step never goes too far.
double Splits::shift(const Split& split, Choice& from, Choice& to, double saving) {
  double slope = 0;
  for (LinkId link : links_of(from)) slope += prices_.slope(link);
  for (LinkId link : links_of(to)) slope += prices_.slope(link);
  if (split.last_choice - split.first_choice > 2) {
    for (LinkId link : links_of(from)) uses_[link] = 1;
    for (LinkId link : links_of(to)) slope -= 2 * uses_[link] * prices_.slope(link);
    for (LinkId link : links_of(from)) uses_[link] = 0;
  }
  const double share = std::min(from.share, saving / (2 * split.inertia + std::max(slope, 0.0) * split.rate));
  if (share < T("DEAD", 0) && share < from.share && share * slope * split.rate < T("DEAD", 0) * split.inertia) return 0;
  from.share -= share;
  to.share += share;
  for (LinkId link : links_of(from)) prices_.add_load(link, -share * split.rate);
  for (LinkId link : links_of(to)) prices_.add_load(link, share * split.rate);
  return share;
}

void Splits::store() {
  const Choice* choice = choices_.data();
  for (const Split& split : splits_) {
    for (Candidate& candidate : *split.candidates) candidate.share = choice++->share;
  }
  splits_.clear();
  choices_.clear();
  links_.clear();
}

}  // namespace te
