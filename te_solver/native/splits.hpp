// How flows are split over the paths that are known for them: gradient projection, flow by flow.
#pragma once

#include "candidates.hpp"

namespace te {

// The flows that have a choice, packed for many sweeps over them.
class Splits {
 public:
  explicit Splits(LinkPrices& prices, std::size_t links) : prices_(prices), uses_(links) {}

  // `candidates` must stay where they are until `store`.
  void add(const Flow& flow, Candidates& candidates);
  // Moves part of each flow to its cheapest candidate. Returns the largest share that moved.
  double sweep();
  // Writes the shares back, and forgets the flows.
  void store();

 private:
  struct Choice {
    double cost, share;
    // Into `links_`, which leaves out the links that all of a flow's candidates have.
    std::uint32_t first_link, last_link;
  };
  struct Split {
    Candidates* candidates;
    double rate, inertia;
    std::uint32_t first_choice, last_choice;
  };

  PathView links_of(const Choice& choice) const {
    return {links_.data() + choice.first_link, links_.data() + choice.last_link};
  }
  double marginal_cost(const Split& split, const Choice& choice) const;
  double shift(const Split& split, Choice& from, Choice& to, double saving);

  LinkPrices& prices_;
  std::vector<Split> splits_;
  std::vector<Choice> choices_;
  std::vector<LinkId> links_;
  // Scratch space, zero between calls.
  std::vector<std::uint16_t> uses_;
  std::vector<double> costs_;
};

}  // namespace te
