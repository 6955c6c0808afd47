#include "link_prices.hpp"

#include <cmath>

#include "prices.hpp"

namespace te {
namespace {

// Rounding changes a path's share by up to half a bucket. That part of each limit is left free for it, where
// the traffic has another way, but no more than this.
constexpr double kWidestMargin = 1.0 / 64;
// Headroom is worth a detour of this many typical links, or of so many of the dearest, up to a bound: a
// link that is costed out carries only what would be lost.
constexpr double kHeadroomDetour = 16;
constexpr double kHeadroomDetourOfDearest = 2;
constexpr double kLongestHeadroomDetour = 256;
// The price of each step but the last, over that of headroom.
constexpr std::array kStepPrices{0.5, 1.0, 2.0};
// These too are over the price of headroom.
constexpr double kHopelessPrice = 3;
constexpr double kHighestPrice = 16;
constexpr double kToleratedOverload = 0.005;
// However little room a link has, its price is no stiffer than with this part of its capacity.
constexpr double kLeastRoom = 1e-4;

// The margin opens as the shortest paths' load moves away from the limit. So no traffic moves while those
// paths fit, and only a little when they just do not.
double with_margin(double limit, double load, double margin) {
  return limit - std::min(limit * margin, std::abs(load - limit));
}

}  // namespace

LinkPrices::LinkPrices(const Network& network, FlowGroups groups, const Room& room,
                       std::span<const Bps> loads)
    : prices_(loads.size()), is_marked_(loads.size()) {
  const double typical = typical_metric(network);
  double margin = 0;
  for (const FlowGroup& group : groups)
    margin = std::max(margin, 0.5 / network.routers[group.source].buckets);
  margin = std::min(margin, kWidestMargin);
  double peak = 0;
  for (LinkId link = 0; link < loads.size(); ++link) {
    metrics_.push_back(network.links[link].metric / typical);
    const double capacity = std::max<Bps>(network.links[link].capacity, 1);
    if (loads[link] > 0) peak = std::max(peak, 1 + (loads[link] - room.total[link]) / capacity);
  }
  for (LinkId link = 0; link < loads.size(); ++link) {
    const double capacity = network.links[link].capacity, preferred = room.preferred[link],
                 load = loads[link];
    // To free the headroom of some links, no other is made fuller than shortest paths make the fullest.
    const double total = std::max(room.total[link] - capacity * std::max(1 - peak, 0.0), preferred);
    const double narrowness = 1 / std::max({total, capacity * kLeastRoom, 1.0});
    links_.push_back(
        {load,
         0,
         0,
         narrowness,
         {with_margin(preferred, load, margin), preferred, with_margin(total, load, margin), total}});
  }
  const double dearest = std::ranges::max(metrics_);
  headroom_price_ = std::clamp(kHeadroomDetourOfDearest * dearest, kHeadroomDetour, kLongestHeadroomDetour);
  highest_ = kHighestPrice * std::max(headroom_price_, dearest);
}

bool LinkPrices::is_hopeless() const { return std::ranges::max(prices_) > kHopelessPrice * headroom_price_; }

bool LinkPrices::is_overloaded() const {
  const auto overload = [](const State& state) {
    return (state.load - state.limits.back()) * state.narrowness;
  };
  return std::ranges::any_of(links_,
                             [&](const State& state) { return overload(state) > kToleratedOverload; });
}

double LinkPrices::drift(std::span<const double> earlier) const {
  double most = 0;
  for (LinkId link = 0; link < links_.size(); ++link)
    most = std::max(most, std::abs(prices_[link] - earlier[link]));
  return most;
}

bool LinkPrices::set_ceiling(double ceiling) {
  const bool was_capped = std::ranges::max(prices_) >= step_prices_.back();
  step_prices_.fill(std::min(ceiling, highest_));
  for (std::size_t step = 0; step < kStepPrices.size(); ++step) {
    step_prices_[step] = std::min(kStepPrices[step] * headroom_price_, ceiling);
  }
  return was_capped;
}

double LinkPrices::update(double stiffness) {
  double change = 0;
  for (LinkId link = 0; link < links_.size(); ++link) {
    State& state = links_[link];
    change = std::max(change, std::abs(prices_[link] - state.multiplier));
    state.multiplier = prices_[link];
    state.slope = stiffness * (state.multiplier + 1) * state.narrowness;
    add_load(link, 0);
  }
  return change;
}

}  // namespace te
