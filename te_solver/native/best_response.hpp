// Flows answer to prices: each moves its buckets to cheaper paths and, under rationing, adapts its rate.
#pragma once

#include <optional>

#include "prices.hpp"
#include "workers.hpp"

namespace te {

// Which fair share a pressure stands for: `top` at the onset, and half as much every `steepness` doublings.
struct Rationing {
  Pressure onset;
  Level top;
  std::int64_t steepness;

  Level level_at(Pressure pressure) const;
  // The pressure that stands for the share which `pressure` stands for under `other`.
  Pressure same_level(Pressure pressure, const Rationing& other) const;
};

class BestResponse {
 public:
  BestResponse(const Network& network, FlowGroups groups, Prices& prices, Workers& workers);

  // Until this is called, rates stay as they are.
  void ration(Rationing rationing) { rationing_ = rationing; }
  // Gives each flow one turn, unless `enough` says so earlier.
  void pass(const std::function<bool()>& enough);

 private:
  // A flow that may want to change, and the length of its cheapest path if it does not have that yet.
  struct Offer {
    Flow* flow;
    std::size_t hops;
  };
  struct Offers {
    std::vector<Offer> list;
    // The paths, one after another.
    std::vector<LinkId> links;
  };

  Offers find_offers(const FlowGroup& group);
  bool misrated(const Flow& flow) const;
  void take(const Offers& offers, const Router& limits);
  void rebalance(Flow& flow, PathView offered, const Router& limits);
  void compare(PathView from, PathView to);
  std::uint32_t buckets_to_move(const Flow& flow, std::uint32_t most, bool all_or_nothing) const;
  void move(Flow& flow, Route& from, Route& to, std::uint32_t buckets);
  void adapt_rate(Flow& flow);

  const Network& network_;
  const FlowGroups groups_;
  Prices& prices_;
  Workers& workers_;
  std::optional<Rationing> rationing_;
  // The prices as they were when the batch began. Offers are found from these while others are taken.
  Costs batch_costs_;
  std::vector<Pressure> batch_pressures_;
  // What `compare` finds: the links that only the first path has, only the second, and both.
  PathView leaving_, joining_, staying_;
  std::vector<LinkId> scratch_;
  std::vector<std::uint32_t> marks_;
};

}  // namespace te
