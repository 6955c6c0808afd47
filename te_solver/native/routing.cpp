#include "routing.hpp"

#include "rounding.hpp"
#include "splits.hpp"

namespace te {
namespace {

// Work is counted in steps, never in seconds, so that every router stops at the same point. The number of
// searches that this many steps pay for is the number of rounds, and of sweeps in each, within bounds.
constexpr std::int64_t kRoutingSteps = 24'000'000;
constexpr std::int64_t kFewestRounds = 4;
constexpr std::int64_t kMostRounds = 30;
constexpr std::int64_t kFewestSweeps = 6;
constexpr std::int64_t kMostSweeps = 60;

// Prices may at first be one typical metric, so that the cheapest detours are found first. That ceiling
// rises by one of these factors in each round: by the slow one if there are rounds enough.
constexpr double kSlowRise = 2;
constexpr double kFastRise = 5;
constexpr std::int64_t kRoundsForSlowRise = 20;
// Stiff prices find their level quickly, but only under soft ones can two flows trade places on a full link.
// So the stiffness falls in each round, once one part in kStiffParts of them are done.
constexpr std::int64_t kStiffParts = 3;
constexpr double kOpeningStiffness = 8;
constexpr double kSoftening = 0.72;
constexpr double kLeastStiffness = 0.1;
// At the end, prices must make up for the paths that flows give up.
constexpr double kLeastFinalStiffness = 0.3;
// Flows with too many paths give them up in turns, so that each turn can answer to the last.
constexpr std::int64_t kMostTurns = 4;
// The last search is left out if no price has moved by this much since the one before.
constexpr double kSlightDrift = 0.25;
// Shares and prices that change by less than this in a sweep are at rest.
constexpr double kAtRest = 1e-7;

class Routing {
 public:
  Routing(const Network& network, FlowGroups groups, const Room& room, std::span<const Bps> loads,
          Workers& workers)
      : network_(network),
        groups_(groups),
        workers_(workers),
        rounds_(std::clamp(kRoutingSteps / search_steps(network, groups), kFewestRounds, kMostRounds)),
        sweeps_(std::clamp(kRoutingSteps / search_steps(network, groups), kFewestSweeps, kMostSweeps)),
        prices_(network, groups, room, loads),
        paths_(network, groups, prices_),
        splits_(groups.size(), Splits(prices_)) {}

  bool find_shares(OnOverload on_overload) {
    const bool may_give_up = on_overload == OnOverload::kGiveUp;
    double ceiling = 1, stiffness = kOpeningStiffness;
    bool at_rest = false;
    std::vector<double> searched_at(network_.links.size());
    prices_.update(stiffness);
    for (std::int64_t round = 1; round <= rounds_; ++round) {
      const bool was_capped = prices_.set_ceiling(ceiling);
      prices_.update(stiffness);
      if (round == rounds_ && !was_capped && prices_.drift(searched_at) < kSlightDrift) break;
      searched_at = prices_.prices();
      if (!search() && at_rest && !was_capped) break;
      at_rest = settle(stiffness);
      if (may_give_up && prices_.is_hopeless()) return false;
      const bool is_slow = rounds_ >= kRoundsForSlowRise && !prices_.exceeds_headroom_price(ceiling);
      ceiling *= is_slow ? kSlowRise : kFastRise;
      if (round * kStiffParts >= rounds_) stiffness = std::max(stiffness * kSoftening, kLeastStiffness);
    }
    if (may_give_up && prices_.is_overloaded()) return false;
    keep_to_max_paths(std::max(stiffness, kLeastFinalStiffness));
    return true;
  }

  void set_routes() {
    workers_.run(groups_.size(), [this](std::size_t group) {
      paths_.for_each(group, [this](const Router& source, Flow& flow, Candidates& candidates) {
        round_to_buckets(network_, source, flow, std::move(candidates));
      });
    });
  }

 private:
  // Returns whether any flow found a new path.
  bool search() {
    paths_.read_prices();
    std::atomic<bool> found = false;
    workers_.run(groups_.size(), [&](std::size_t group) {
      if (paths_.extend(group)) found = true;
      load_splits(group);
    });
    return found;
  }

  void load_splits(std::size_t group) { splits_[group].load(groups_[group].flows, paths_.of_group(group)); }

  // Lets flows and prices answer to each other on the known paths. Returns whether they came to rest.
  bool settle(double stiffness) {
    bool at_rest = false;
    for (std::int64_t sweep = 0; sweep < sweeps_ && !at_rest; ++sweep) {
      double change = sweep > 0 ? prices_.update(stiffness) : kAtRest;
      for (Splits& splits : splits_) change = std::max(change, splits.sweep());
      at_rest = change < kAtRest;
    }
    workers_.run(groups_.size(), [this](std::size_t group) { splits_[group].store(); });
    return at_rest;
  }

  void keep_to_max_paths(double stiffness) {
    const std::uint64_t turns = std::min(rounds_ / kFewestRounds, kMostTurns);
    for (std::uint64_t turn = 0; turn < turns; ++turn) {
      for (std::size_t group = 0; group < groups_.size(); ++group) {
        bool has_changed = false;
        paths_.for_each(group, [&](const Router& source, Flow& flow, Candidates& candidates) {
          const bool may_wait = source.key % turns > turn && has_too_many_paths(source, candidates);
          if (!may_wait) has_changed |= limit_paths(source, flow, candidates, prices_);
        });
        if (has_changed) load_splits(group);
      }
      settle(stiffness);
    }
  }

  const Network& network_;
  const FlowGroups groups_;
  Workers& workers_;
  const std::int64_t rounds_, sweeps_;
  LinkPrices prices_;
  CandidatePaths paths_;
  // One for each group.
  std::vector<Splits> splits_;
};

}  // namespace

bool route_rates(const Network& network, FlowGroups groups, const Room& room, std::span<const Bps> loads,
                 OnOverload on_overload, Workers& workers) {
  if (excess(loads, room.preferred) == 0) return true;
  Routing routing(network, groups, room, loads, workers);
  if (!routing.find_shares(on_overload)) return false;
  routing.set_routes();
  return true;
}

}  // namespace te
