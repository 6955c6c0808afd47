#include "routing.hpp"

#include "rounding.hpp"
#include "splits.hpp"
#include "tune.hpp"

namespace te {
namespace {

// Work is counted in steps, never in seconds, so that every router stops at the same point.
#define kSearchSteps std::int64_t(T("RS", 24e6))
#define kFewestRounds std::int64_t(T("RMIN", 6))
#define kMostRounds std::int64_t(T("RMAX", 30))
#define kSweepSteps std::int64_t(T("SS", 1e6))
#define kFewestSweeps std::int64_t(T("SMIN", 16))
#define kMostSweeps std::int64_t(T("SMAX", 60))

// Prices may at first be one typical metric, so that the cheapest detours are found first. They may double
// in each round, or rise faster where there are few.
constexpr std::int64_t kRoundsToDouble = 24;
#define kFastRise T("G", 4)
// Stiff prices find their level quickly, but only under soft ones can two flows trade places on a full link.
// So the stiffness falls, in all rounds but the first third.
#define kFirstStiffness T("K0", 8)
#define kSoftening T("KD", 0.75)
#define kLeastStiffness T("K1", 0.1)
// Flows with too many paths give them up in this many turns, so that each turn can answer to the last.
constexpr std::size_t kLimitingTurns = 4;
// Shares and prices that change by less than this in a sweep are at rest.
constexpr double kAtRest = 1e-7;

class Routing {
 public:
  Routing(const Network& network, FlowGroups groups, const Room& room, std::span<const Bps> loads)
      : network_(network),
        rounds_(std::clamp(kSearchSteps / search_steps(network, groups), kFewestRounds, kMostRounds)),
        sweeps_(std::clamp(kSweepSteps / count_flows(groups), kFewestSweeps, kMostSweeps)),
        prices_(network, groups, room, loads),
        paths_(network, groups, prices_),
        splits_(prices_, loads.size()) {}

  bool find_shares(OnOverload on_overload, Workers& workers) {
    double ceiling = T("C0", 1), stiffness = kFirstStiffness;
    bool at_rest = false;
    for (std::int64_t round = 1; round <= rounds_; ++round) {
      const bool was_capped = prices_.set_ceiling(ceiling);
      prices_.update(stiffness);
      if (round == 1) prices_.update(stiffness);
      if (!paths_.extend(workers) && at_rest && !was_capped) break;
      at_rest = settle(stiffness);
      if (on_overload == OnOverload::kGiveUp && prices_.is_hopeless()) return false;
      ceiling *= rounds_ >= kRoundsToDouble && !prices_.exceeds_headroom_price(ceiling) ? 2 : kFastRise;
      if (3 * round >= rounds_) stiffness = std::max(stiffness * kSoftening, kLeastStiffness);
    }
    keep_to_max_paths(std::max(stiffness, T("KF", 0.3)));
    return true;
  }

  void set_routes() {
    paths_.for_each([this](const Router& source, Flow& flow, Candidates& candidates) {
      round_to_buckets(network_, source, flow, candidates);
    });
  }

 private:
  // Lets flows and prices answer to each other on the known paths. Returns whether they came to rest.
  bool settle(double stiffness) {
    paths_.for_each([this](const Router&, Flow& flow, Candidates& candidates) {
      if (candidates.size() > 1) splits_.add(flow, candidates);
    });
    bool at_rest = false;
    for (std::int64_t sweep = 0; sweep < sweeps_ && !at_rest; ++sweep) {
      const double price_change = sweep > 0 ? prices_.update(stiffness) : kAtRest;
      at_rest = std::max(splits_.sweep(), price_change) < kAtRest;
    }
    if (T("V", 0)) { double m = 0; int n = 0; for (LinkId l = 0; l < network_.links.size(); ++l) m = std::max(m, prices_.price(l)), n += prices_.price(l) > 0; int a = 0; paths_.for_each([&](const Router&, Flow&, Candidates& c) { a += c.size() > 1; }); fprintf(stderr, "active %d priced %d max %.2f\n", a, n, m); }
    splits_.store();
    return at_rest;
  }

  void keep_to_max_paths(double stiffness) {
    for (std::size_t turn = 1; turn <= kLimitingTurns; ++turn) {
      bool any_had_too_many = false;
      paths_.for_each([&](const Router& source, Flow& flow, Candidates& candidates) {
        const bool too_many = has_too_many_paths(source, candidates);
        any_had_too_many |= too_many;
        if (!too_many || source.key % kLimitingTurns < turn) limit_paths(source, flow, candidates, prices_);
      });
      if (turn <= T("TURNS", 4)) settle(stiffness);
      if (!any_had_too_many && T("BRK", 0)) return;
    }
  }

  const Network& network_;
  const std::int64_t rounds_, sweeps_;
  LinkPrices prices_;
  CandidatePaths paths_;
  Splits splits_;
};

}  // namespace

bool route_rates(const Network& network, FlowGroups groups, const Room& room, std::span<const Bps> loads,
                 OnOverload on_overload, Workers& workers) {
  if (excess(loads, room.preferred) == 0) return true;
  Routing routing(network, groups, room, loads);
  if (!routing.find_shares(on_overload, workers)) return false;
  routing.set_routes();
  return true;
}

}  // namespace te
