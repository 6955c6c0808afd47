// How flows are split over the paths that are known for them: gradient projection, flow by flow.
#pragma once

#include "candidates.hpp"

namespace te {

// Those flows of one group that have a choice, packed for many sweeps over them.
class Splits {
 public:
  explicit Splits(LinkPrices& prices) : prices_(prices) {}

  // `candidates` has an entry for each flow, and must not change until `store`.
  void load(std::span<const Flow> flows, std::span<Candidates> candidates, std::size_t link_count);
  // Moves part of each flow to its cheapest candidate. Returns the largest share that moved.
  double sweep();
  // Writes the shares back to the candidates.
  void store() const;

 private:
  struct Choice {
    double cost, share;
    // Into `links_`, which leaves out the links that all of a flow's candidates have.
    std::uint32_t first_link, last_link;
  };
  struct Split {
    Candidates* candidates;
    double rate;
    std::uint32_t first_choice, last_choice;
  };

  PathView links_of(const Choice& choice) const {
    return {links_.data() + choice.first_link, links_.data() + choice.last_link};
  }
  void add(const Flow& flow, Candidates& candidates, std::span<std::uint16_t> uses);
  double marginal_cost(const Choice& choice) const;
  double shift(const Split& split, Choice& from, Choice& to, double saving);

  LinkPrices& prices_;
  std::vector<Split> splits_;
  std::vector<Choice> choices_;
  std::vector<LinkId> links_;
};

}  // namespace te
