#include "best_response.hpp"

#include <utility>

#include "profiles.hpp"

namespace te {
namespace {

// Searches see new prices this many times a pass. It depends on no count of threads, so neither does the
// answer.
constexpr std::size_t kBatches = 64;
// A flow moves only to save more than kLeastSaving, and more than one part in kLeastGain.
constexpr Cost kLeastSaving = kMeanCost / 32;
constexpr Cost kLeastGain = 256;
// A rate within one part in this many of what its link allows is taken to be that.
constexpr Bps kRateTolerance = 256;
constexpr int kLinkBits = std::numeric_limits<LinkId>::digits;

LinkId tightest_link(const Flow& flow, const std::vector<Pressure>& pressures) {
  // Each link rides in the low bits of its pressure, so that a plain maximum finds it.
  Pressure highest = 0;
  for (const Route& route : flow.routes) {
    for (LinkId link : route.links) highest = std::max(highest, pressures[link] << kLinkBits | link);
  }
  return static_cast<LinkId>(highest);
}

}  // namespace

Level Rationing::level_at(Pressure pressure) const {
  if (pressure <= onset) return kMaxLevel;
  const Pressure exponent = log2_fixed(top) - (pressure - onset) / steepness;
  return exponent < 0 ? 0 : static_cast<Level>(exp2_fixed(exponent));
}

Pressure Rationing::same_level(Pressure pressure, const Rationing& other) const {
  return pressure <= onset ? pressure : onset + (pressure - onset) * steepness / other.steepness;
}

BestResponse::BestResponse(const Network& network, FlowGroups groups, Prices& prices, Workers& workers)
    : network_(network),
      groups_(groups),
      prices_(prices),
      workers_(workers),
      scratch_(3 * network.routers.size()),
      marks_(network.links.size()) {}

void BestResponse::pass(const std::function<bool()>& enough) {
  const std::size_t batches = std::min(kBatches, groups_.size());
  std::vector<Offers> offers(groups_.size());
  // Batch b holds the groups b, b + batches and so on: routers of like name tend to lie together.
  for (std::size_t batch = 0; batch <= batches; ++batch) {
    batch_costs_ = prices_.costs();
    batch_pressures_ = prices_.pressures();
    const std::size_t searches = batch < batches ? divide_up(groups_.size() - batch, batches) : 0;
    workers_.run(1 + searches, [&](std::size_t job) {
      if (job > 0) {
        const std::size_t group = batch + (job - 1) * batches;
        offers[group] = find_offers(groups_[group]);
      } else if (batch > 0) {
        for (std::size_t group = batch - 1; group < groups_.size(); group += batches) {
          take(std::exchange(offers[group], {}), network_.routers[groups_[group].source]);
        }
      }
    });
    if (enough()) return;
  }
}

BestResponse::Offers BestResponse::find_offers(const FlowGroup& group) {
  // Only the rates are kept, and those do not depend on a profile's metrics.
  ProfileFinder finder(network_, batch_costs_, group.source, group.profile);
  Offers offers;
  for (Flow& flow : group.flows) {
    if (flow.routes.empty()) continue;
    const Cost least = finder.cheapest().least_cost_to(flow.target) + kLeastSaving;
    std::size_t dearer = 0;
    for (const Route& route : flow.routes) dearer += cost_of(route.links, batch_costs_) > least;
    if (dearer == flow.routes.size()) {
      const PathView path = finder.path_to(flow.target);
      offers.list.push_back({&flow, path.size()});
      offers.links.insert(offers.links.end(), path.begin(), path.end());
    } else if (dearer > 0 || misrated(flow)) {
      offers.list.push_back({&flow, 0});
    }
  }
  return offers;
}

bool BestResponse::misrated(const Flow& flow) const {
  if (!rationing_) return false;
  if (flow.rate < flow.demand) return true;
  const Pressure pressure = batch_pressures_[tightest_link(flow, batch_pressures_)];
  return pressure == prices_.highest() || flow.rate_at(rationing_->level_at(pressure)) < flow.demand;
}

void BestResponse::take(const Offers& offers, const Router& limits) {
  PathView links = offers.links;
  for (const auto [flow, hops] : offers.list) {
    if (hops > 0 || flow->routes.size() > 1) rebalance(*flow, links.first(hops), limits);
    if (rationing_) adapt_rate(*flow);
    links = links.subspan(hops);
  }
}

// Moves buckets from each of the flow's routes to the cheapest, which may be the path on offer.
void BestResponse::rebalance(Flow& flow, PathView offered, const Router& limits) {
  const auto cost = [this](const Route& route) { return cost_of(route.links, prices_.costs()); };
  Route fresh{offered, 0};
  Route* cheapest = &*std::ranges::min_element(flow.routes, {}, cost);
  if (!offered.empty() && cost(fresh) < cost(*cheapest)) cheapest = &fresh;
  for (Route& route : flow.routes) {
    if (&route == cheapest) continue;
    compare(route.links, cheapest->links);
    const bool has_no_slot = flow.routes.size() == limits.max_paths && cheapest->weight == 0;
    if (const auto buckets = buckets_to_move(flow, route.weight, has_no_slot))
      move(flow, route, *cheapest, buckets);
  }
  std::erase_if(flow.routes, [](const Route& route) { return route.weight == 0; });
  if (fresh.weight > 0) flow.routes.push_back({flow.keep(offered), fresh.weight});
}

void BestResponse::compare(PathView from, PathView to) {
  const auto select = [this](PathView path, std::uint32_t mark, LinkId* into) {
    std::size_t count = 0;
    for (LinkId link : path) {
      into[count] = link;
      count += marks_[link] == mark;
    }
    return PathView(into, count);
  };
  for (LinkId link : from) marks_[link] = 1;
  joining_ = select(to, 0, scratch_.data());
  for (LinkId link : to) marks_[link] = 0;
  leaving_ = select(from, 1, scratch_.data() + to.size());
  staying_ = select(from, 0, scratch_.data() + to.size() + from.size());
  for (LinkId link : leaving_) marks_[link] = 0;
}

// As many as gain by the move, counting the change in prices that the move itself causes.
std::uint32_t BestResponse::buckets_to_move(const Flow& flow, std::uint32_t most, bool all_or_nothing) const {
  const auto gains = [&](std::uint32_t bucket) {
    const Bps halfway = flow.rate * (2 * bucket - 1) / (2 * flow.buckets);
    Cost saved = 0, paid = 0;
    for (LinkId link : leaving_) saved += prices_.cost_with(link, -halfway);
    for (LinkId link : joining_) paid += prices_.cost_with(link, halfway);
    return saved > paid + paid / kLeastGain;
  };
  if (all_or_nothing) return gains(divide_up(most, 2u)) ? most : 0;
  if (gains(most)) return most;
  if (most == 1 || !gains(1)) return 0;
  const auto buckets = std::views::iota(2u, most);
  return 1 + (std::ranges::partition_point(buckets, gains) - buckets.begin());
}

void BestResponse::move(Flow& flow, Route& from, Route& to, std::uint32_t buckets) {
  const Bps lost = flow.part(flow.rate, from.weight) - flow.part(flow.rate, from.weight - buckets);
  const Bps won = flow.part(flow.rate, to.weight + buckets) - flow.part(flow.rate, to.weight);
  from.weight -= buckets;
  to.weight += buckets;
  for (LinkId link : leaving_) prices_.add_load(link, -lost);
  for (LinkId link : joining_) prices_.add_load(link, won);
  if (won == lost) return;
  for (LinkId link : staying_) prices_.add_load(link, won - lost);
}

// One step of Newton's method towards the rate that the flow's tightest link allows.
void BestResponse::adapt_rate(Flow& flow) {
  const LinkId tightest = tightest_link(flow, prices_.pressures());
  const Pressure pressure = prices_.pressures()[tightest];
  const Bps allowed = pressure == prices_.highest() ? 0 : flow.rate_at(rationing_->level_at(pressure));
  if (allowed == flow.rate) return;
  const Pressure halving = rationing_->steepness * kDoubling;
  const Pressure own = prices_.rise_with(tightest, std::max(allowed, flow.rate));
  Bps rate = allowed - static_cast<Bps>(Wide{allowed - flow.rate} * own / (own + halving));
  if (std::abs(rate - allowed) <= allowed / kRateTolerance) rate = allowed;
  for (const Route& route : flow.routes) {
    const Bps extra = flow.part(rate, route.weight) - flow.part(flow.rate, route.weight);
    for (LinkId link : route.links) prices_.add_load(link, extra);
  }
  flow.rate = rate;
}

}  // namespace te
