// The paths that each flow may be split over, found by column generation.
#pragma once

#include "link_prices.hpp"
#include "paths.hpp"
#include "workers.hpp"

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

  // Gives each flow its cheapest path at the present prices. Returns whether any flow lacked it.
  bool extend(Workers& workers);

  std::span<Candidates> of_group(std::size_t group) { return candidates_[group]; }

  // Calls visit(source, flow, candidates) for each flow that has some.
  template <typename Visit>
  void for_each(Visit visit) {
    for (std::size_t group = 0; group < groups_.size(); ++group) {
      Flow* flow = groups_[group].flows.data();
      for (Candidates& candidates : candidates_[group]) {
        if (!candidates.empty()) visit(network_.routers[groups_[group].source], *flow, candidates);
        ++flow;
      }
    }
  }

 private:
  bool extend_group(std::size_t group);
  bool extend_flow(Flow& flow, Candidates& candidates, PathFinder& finder, const Costs& jittered) const;
  Costs with_jitter(const Router& source) const;
  double metric_of(PathView path) const;

  const Network& network_;
  const FlowGroups groups_;
  const LinkPrices& prices_;
  std::vector<std::vector<Candidates>> candidates_;
  // Each group's tree of the last round, which is quicker to repair than to rebuild.
  std::vector<Tree> trees_;
  // For each link, in the integers of a search: its price, and that plus its metric.
  Costs link_prices_, costs_;
  std::vector<std::uint32_t> link_keys_;
};

}  // namespace te
