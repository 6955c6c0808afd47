#include "splits.hpp"

namespace te {
namespace {

// A path's cost rises by this much as the whole flow moves onto it. That makes the best split unique, and
// among equal paths it is ECMP's. It is far less than the jitter: a path that is nearly cheapest deserves a
// share too, and whether the search has come across it is chance.
constexpr double kInertia = 0.02;

}  // namespace

void Splits::load(std::span<const Flow> flows, std::span<Candidates> candidates, std::size_t link_count) {
  splits_.clear();
  choices_.clear();
  links_.clear();
  std::vector<std::uint16_t> uses(link_count);
  for (std::size_t index = 0; index < flows.size(); ++index) {
    if (candidates[index].size() > 1) add(flows[index], candidates[index], uses);
  }
}

// `uses` is zero for each link, before and after.
void Splits::add(const Flow& flow, Candidates& candidates, std::span<std::uint16_t> uses) {
  const std::uint32_t first_choice = choices_.size();
  for (const Candidate& candidate : candidates) {
    for (LinkId link : candidate.links) ++uses[link];
  }
  for (const Candidate& candidate : candidates) {
    const std::uint32_t first_link = links_.size();
    for (LinkId link : candidate.links) {
      if (uses[link] < candidates.size()) links_.push_back(link);
    }
    choices_.push_back({candidate.cost - kInertia * candidate.ecmp_share, candidate.share, first_link,
                        std::uint32_t(links_.size())});
  }
  for (const Candidate& candidate : candidates) {
    for (LinkId link : candidate.links) uses[link] = 0;
  }
  splits_.push_back(
      {&candidates, static_cast<double>(flow.rate), first_choice, std::uint32_t(choices_.size())});
}

double Splits::marginal_cost(const Choice& choice) const {
  double cost = choice.cost + kInertia * choice.share;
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
      const double cost = marginal_cost(choice);
      if (!cheapest || cost < least) {
        cheapest = &choice;
        least = cost;
      }
      if (choice.share > 0 && (!dearest || cost > highest)) {
        dearest = &choice;
        highest = cost;
      }
    }
    if (highest > least) most = std::max(most, shift(split, *dearest, *cheapest, highest - least));
  }
  return most;
}

// A step of Newton's method, with each price as steep as it can be, so that the step never goes too far.
double Splits::shift(const Split& split, Choice& from, Choice& to, double saving) {
  const double slope = prices_.slope_between(links_of(from), links_of(to));
  const double share = std::min(from.share, saving / (2 * kInertia + slope * split.rate));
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
