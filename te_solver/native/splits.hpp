// How flows are split over the paths that are known for them: gradient projection, flow by flow.
#pragma once

#include "candidates.hpp"

namespace te {

// Those flows of one group that have a choice, packed for many sweeps over them.
class Splits {
 public:
  explicit Splits(LinkPrices& prices) : prices_(prices) {}

  // `candidates` has an entry for each flow, and must not change until `store`.
  void load(std::span<const Flow> flows, std::span<Candidates> candidates);
  // Moves part of each flow to its cheapest candidate. Returns the largest share that moved.
  double sweep();
  // Writes the shares back to the candidates.
  void store() const;

 private:
  struct Choice {
    double cost, share;
    // Into `links_`, which leaves out the head and the tail that all of a flow's candidates share.
    std::uint32_t first_link, last_link;
    bool is_detour;
  };
  struct Split {
    Candidates* candidates;
    double rate, reluctance;
    std::uint32_t first_choice, last_choice;
    // How many sweeps it sits out.
    std::uint32_t rest = 0;
  };

  PathView links_of(const Choice& choice) const {
    return {links_.data() + choice.first_link, links_.data() + choice.last_link};
  }
  void add(const Flow& flow, Candidates& candidates);
  double marginal_cost(const Choice& choice) const;
  double improve(Split& split);
  double shift(const Split& split, Choice& from, Choice& to, double saving);

  LinkPrices& prices_;
  std::vector<Split> splits_;
  std::vector<Choice> choices_;
  std::vector<LinkId> links_;
};

}  // namespace te
