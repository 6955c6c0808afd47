// The paths that each flow may be split over, found by column generation.
#pragma once

#include <map>

#include "link_prices.hpp"
#include "profiles.hpp"

namespace te {

struct Candidate {
  PathView links;
  // The metric and, for a detour, its jitter. It leaves out the prices of the links.
  double cost;
  double share;
  // What ECMP gives it: zero for a detour.
  double ecmp_share;
};

// Empty while the flow rests on its shortest paths.
using Candidates = std::vector<Candidate>;

class CandidatePaths {
 public:
  CandidatePaths(const Network& network, FlowGroups groups, const LinkPrices& prices);

  // Takes the present prices as those to search at.
  void read_prices();
  // Gives each flow of the group its cheapest path. Returns whether any lacked it. Groups may run at once.
  bool extend(std::size_t group);

  std::span<Candidates> of_group(std::size_t group) { return candidates_[group]; }

  // Calls visit(source, flow, candidates) for each flow of the group that has some.
  template <typename Visit>
  void for_each(std::size_t group, Visit visit) {
    Flow* flow = groups_[group].flows.data();
    for (Candidates& candidates : candidates_[group]) {
      if (!candidates.empty()) visit(network_.routers[groups_[group].source], *flow, candidates);
      ++flow;
    }
  }

 private:
  // What links cost to the flows of one profile.
  struct LinkCosts {
    std::span<const double> metrics;
    // The metric and the price, in the integers of a search.
    Costs priced;
  };

  bool extend_flow(Flow& flow, Candidates& candidates, ProfileFinder& finder, const LinkCosts& costs) const;
  Costs with_jitter(Costs costs, const Router& source) const;

  const Network& network_;
  const FlowGroups groups_;
  const LinkPrices& prices_;
  std::vector<std::vector<Candidates>> candidates_;
  // Each group's tree of the last round, which is quicker to repair than to rebuild.
  std::vector<Tree> trees_;
  // In the integers of a search.
  Costs link_prices_;
  std::map<const Profile*, LinkCosts> costs_;
  std::vector<std::uint32_t> link_keys_;
};

}  // namespace te
