#include "splits.hpp"

namespace te {
namespace {

// A path's cost rises by this much as the whole flow moves onto it. That makes the best split unique, and
// among equal paths it is ECMP's. It is far less than the jitter: a path that is nearly cheapest deserves a
// share too, and whether the search has come across it is chance.
constexpr double kInertia = 0.02;
// A large flow that changes its path pushes others off theirs. So its detours, all together, cost up to this
// much more as it moves onto them. That is in full from one part in kLargeFlowsEachLink of a link.
constexpr double kMostReluctance = 0.5;
constexpr double kLargeFlowsEachLink = 64;
// A flow that is wholly on one path sits out a sweep for each kGapEachRest that the next path costs more.
constexpr double kGapEachRest = 0.25;
constexpr double kLongestRest = 2;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

std::size_t common_length(const auto& one, const auto& other) {
  return std::ranges::mismatch(one, other).in1 - one.begin();
}

}  // namespace

void Splits::load(std::span<const Flow> flows, std::span<Candidates> candidates) {
  splits_.clear();
  choices_.clear();
  links_.clear();
  for (std::size_t index = 0; index < flows.size(); ++index) {
    if (candidates[index].size() > 1) add(flows[index], candidates[index]);
  }
}

void Splits::add(const Flow& flow, Candidates& candidates) {
  const PathView first = candidates.front().links;
  std::size_t head = first.size(), tail = first.size();
  for (const Candidate& other : std::span(candidates).subspan(1)) {
    head = std::min(head, common_length(first, other.links));
    tail = std::min(tail, common_length(std::views::reverse(first), std::views::reverse(other.links)));
  }
  const std::uint32_t first_choice = choices_.size();
  for (const Candidate& candidate : candidates) {
    const std::uint32_t first_link = links_.size();
    links_.insert(links_.end(), candidate.links.begin() + head, candidate.links.end() - tail);
    choices_.push_back({candidate.cost - kInertia * candidate.ecmp_share, candidate.share, first_link,
                        std::uint32_t(links_.size()), candidate.ecmp_share == 0});
  }
  double size = 0;
  for (LinkId link : flow.shortest.front().links) size = std::max(size, flow.rate * prices_.narrowness(link));
  const double reluctance = kMostReluctance * std::min(size * kLargeFlowsEachLink, 1.0);
  splits_.push_back({&candidates, static_cast<double>(flow.rate), reluctance, first_choice,
                     std::uint32_t(choices_.size())});
}

double Splits::marginal_cost(const Choice& choice) const {
  double cost = choice.cost + kInertia * choice.share;
  for (LinkId link : links_of(choice)) cost += prices_.price(link);
  return cost;
}

double Splits::sweep() {
  double most = 0;
  for (Split& split : splits_) {
    if (split.rest > 0) {
      --split.rest;
    } else {
      most = std::max(most, improve(split));
    }
  }
  return most;
}

double Splits::improve(Split& split) {
  const std::span choices(&choices_[split.first_choice], split.last_choice - split.first_choice);
  double on_detours = 0;
  for (const Choice& choice : choices) on_detours += choice.is_detour * choice.share;
  Choice *cheapest = nullptr, *dearest = nullptr;
  double least = kInfinity, second = kInfinity, highest = -kInfinity;
  for (Choice& choice : choices) {
    const double cost = marginal_cost(choice) + choice.is_detour * on_detours * split.reluctance;
    second = std::min(second, std::max(least, cost));
    if (cost < least) {
      cheapest = &choice;
      least = cost;
    }
    if (choice.share > 0 && cost > highest) {
      dearest = &choice;
      highest = cost;
    }
  }
  if (highest > least) return shift(split, *dearest, *cheapest, highest - least);
  split.rest = std::min((second - least) / kGapEachRest, kLongestRest);
  return 0;
}

// A step of Newton's method, with each price as steep as it can be, so that the step never goes too far.
double Splits::shift(const Split& split, Choice& from, Choice& to, double saving) {
  const double slope = prices_.slope_between(links_of(from), links_of(to));
  const double own = 2 * kInertia + (from.is_detour != to.is_detour) * split.reluctance;
  const double share = std::min(from.share, saving / (own + slope * split.rate));
  from.share -= share;
  to.share += share;
  for (LinkId link : links_of(from)) prices_.add_load(link, -share * split.rate);
  for (LinkId link : links_of(to)) prices_.add_load(link, share * split.rate);
  return share;
}

void Splits::store() const {
  const Choice* choice = choices_.data();
  for (const Split& split : splits_) {
    for (Candidate& candidate : *split.candidates) candidate.share = choice++->share;
  }
}

}  // namespace te
