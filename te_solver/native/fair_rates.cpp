#include "fair_rates.hpp"

#include "best_response.hpp"
#include "filling.hpp"

namespace te {
namespace {

// Work is counted in steps, never in seconds, so that every router stops at the same point.
constexpr std::int64_t kSteps = 24'000'000;
constexpr std::int64_t kFewestPasses = 6;
constexpr std::int64_t kMostPasses = 240;
// With fewer passes than this, sharing disturbs more than it mends where nearly everything fits.
constexpr std::int64_t kPassesForSmallGains = 16;

// Nearly everything fits if the overload is less than one part in this many of the demand.
constexpr Bps kNearlyFitsParts = 100;
// Flows are split more finely here than a router can, so that the rates carry no noise from rounding.
constexpr std::uint32_t kFineBuckets = 1024;

// Fitting begins gently, so that the flows with the cheapest detours move first.
constexpr std::int64_t kFirstStiffness = 16;
constexpr std::int64_t kLastStiffness = 64;
constexpr std::int64_t kFittingMargin = 20;
// A pass makes headway if it removes one part in this many of the overload.
constexpr Bps kHeadwayParts = 4;
// Fitting may go on after one pass without headway for each so many passes that it is allowed.
constexpr std::int64_t kPassesEachRetry = 20;
constexpr std::int64_t kMostRetries = 3;

// Steeper rationing comes closer to max-min fairness but settles more slowly, so it is raised by stages.
constexpr std::int64_t kMaxSteepness = 16;
constexpr std::int64_t kPassesEachSteepness = 4;
constexpr std::int64_t kStiffnessEachSteepness = 3;
constexpr std::int64_t kSharingMargin = 2;

class FairRates {
 public:
  FairRates(const Network& network, FlowGroups groups, std::span<const Bps> room, std::vector<Bps> loads,
            Workers& workers)
      : network_(network),
        groups_(groups),
        room_(room),
        claims_(claim_demands(groups)),
        passes_(std::clamp(kSteps / search_steps(network, groups), kFewestPasses, kMostPasses)),
        prices_(network, room, std::move(loads)),
        response_(network, groups, prices_, workers) {}

  void run() {
    fit();
    if (excess(prices_.loads(), room_) == 0) return;
    if (passes_ >= kPassesForSmallGains || !nearly_fits()) share();
    for (const Claim& claim : claims_) claim.flow->rate = 0;
    fill(claims_, room_);
  }

 private:
  // Tries to carry every demand in full, by steering flows around the links that are too full.
  void fit() {
    const auto overload = [this] { return excess(prices_.loads(), room_); };
    Bps least = overload();
    std::int64_t stiffness = kFirstStiffness, patience = std::min(passes_ / kPassesEachRetry, kMostRetries);
    for (std::int64_t pass = 0; pass < passes_ && least > 0 && patience >= 0; ++pass) {
      prices_.respond({stiffness, kFittingMargin});
      response_.pass([&] { return overload() == 0; });
      // Until prices are high, a lack of progress may only mean that the detours are long.
      if (overload() > least - least / kHeadwayParts && prices_.outbids_any_detour()) --patience;
      least = std::min(least, overload());
      stiffness = std::min(2 * stiffness, kLastStiffness);
      prices_.remember([](Pressure pressure) { return pressure; });
    }
  }

  // Finds the routes on which the shortage is shared most fairly.
  void share() {
    const Pressure onset = prices_.rationing_onset();
    Rationing rationing{.onset = onset, .top = 1, .steepness = 1};
    for (const auto& [flow, demand] : claims_)
      rationing.top = std::max(rationing.top, flow->level_for(demand));
    prices_.remember([&](Pressure pressure) { return std::min(pressure, onset); });
    for (std::int64_t pass = 1; pass <= passes_ && !all_carried(); ++pass) {
      response_.ration(rationing);
      prices_.respond({rationing.steepness * kStiffnessEachSteepness, kSharingMargin});
      response_.pass([] { return false; });
      const Rationing before = rationing;
      if (may_steepen(rationing.steepness, pass)) ++rationing.steepness;
      prices_.remember([&](Pressure pressure) { return rationing.same_level(pressure, before); });
    }
  }

  bool may_steepen(std::int64_t steepness, std::int64_t passes_done) const {
    const std::int64_t stage = std::max(passes_ / kMaxSteepness, kPassesEachSteepness);
    if (steepness == kMaxSteepness || passes_done < steepness * stage) return false;
    // The dearest link must stay clear of the highest price that a cost can hold.
    const Pressure used = prices_.highest_in_use() - prices_.rationing_onset();
    return used * (steepness + 2) < (prices_.highest() - prices_.rationing_onset()) * steepness;
  }

  bool nearly_fits() const {
    Bps demand = 0;
    for (const Claim& claim : claims_) demand += claim.ceiling;
    return excess(prices_.loads(), room_) < demand / kNearlyFitsParts;
  }

  bool all_carried() const {
    const auto is_met = [](const Claim& claim) { return claim.flow->rate == claim.ceiling; };
    return excess(prices_.loads(), room_) == 0 && std::ranges::all_of(claims_, is_met);
  }

  const Network& network_;
  const FlowGroups groups_;
  const std::span<const Bps> room_;
  const std::vector<Claim> claims_;
  const std::int64_t passes_;
  Prices prices_;
  BestResponse response_;
};

}  // namespace

void find_fair_rates(const Network& network, FlowGroups groups, std::span<const Bps> room, Workers& workers) {
  for (const auto& [flow, demand] : claim_demands(groups)) {
    flow->rate = demand;
    flow->reset_routes();
    const std::uint32_t finer = kFineBuckets / flow->buckets;
    for (Route& route : flow->routes) route.weight *= finer;
    flow->buckets *= finer;
  }
  FairRates(network, groups, room, loads_of(network, groups, workers), workers).run();
}

}  // namespace te
