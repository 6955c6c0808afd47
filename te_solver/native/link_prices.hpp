// The price of each link while flows are routed, by the method of multipliers.
//
// Load costs nothing up to a first limit, and more past each further one: the margin that rounding needs,
// the headroom, and the capacity. A link's price is its multiplier plus a stiff term in its load, and each
// update makes that price the new multiplier. So a link comes to rest on a limit, or at a step's full price.
#pragma once

#include <array>

#include "flow.hpp"

namespace te {

// Prices and costs are in typical metrics, and loads in bit/s.
class LinkPrices {
 public:
  // `loads` are those of the shortest paths.
  LinkPrices(const Network& network, FlowGroups groups, const Room& room, std::span<const Bps> loads);

  const std::vector<double>& metrics() const { return metrics_; }
  double price(LinkId link) const { return prices_[link]; }
  // One over the room.
  double narrowness(LinkId link) const { return links_[link].narrowness; }
  const std::vector<double>& prices() const { return prices_; }
  // The most that any price has moved from an earlier one.
  double drift(std::span<const double> earlier) const;
  // The most that moving one bit/s from one path to the other can change the difference of their prices.
  double slope_between(PathView from, PathView to) {
    double slope = 0;
    for (LinkId link : from) {
      slope += links_[link].slope;
      is_marked_[link] = true;
    }
    for (LinkId link : to) slope += is_marked_[link] ? -links_[link].slope : links_[link].slope;
    for (LinkId link : from) is_marked_[link] = false;
    return std::max(slope, 0.0);
  }
  bool exceeds_headroom_price(double price) const { return price > headroom_price_; }
  // Whether some link is past its capacity at a price that outweighs any likely detour.
  bool is_hopeless() const;
  // Whether some link is past its capacity by more than rounding could make up for.
  bool is_overloaded() const;

  void add_load(LinkId link, double extra) {
    State& state = links_[link];
    state.load += extra;
    if (state.multiplier == 0 && state.load <= state.limits.front()) {
      prices_[link] = 0;
      return;
    }
    double price = 0;
    for (std::size_t step = 0; step < kSteps; ++step) {
      const double rising = state.multiplier + state.slope * (state.load - state.limits[step]);
      price = std::max(price, std::min(rising, step_prices_[step]));
    }
    prices_[link] = price;
  }

  // Returns whether the last ceiling held any price down.
  bool set_ceiling(double ceiling);
  // An overload as large as the link raises its price by `stiffness` times itself, and by that many metrics.
  // Returns the largest change of a multiplier.
  double update(double stiffness);

 private:
  static constexpr std::size_t kSteps = 4;

  struct State {
    double load, multiplier, slope, narrowness;
    std::array<double, kSteps> limits;
  };

  std::vector<double> metrics_, prices_;
  std::vector<State> links_;
  // Scratch space, false between calls.
  std::vector<std::uint8_t> is_marked_;
  double headroom_price_;
  // No detour is worth more than this.
  double highest_;
  std::array<double, kSteps> step_prices_{};
};

}  // namespace te
