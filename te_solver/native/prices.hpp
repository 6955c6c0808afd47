// A price for each link, which follows its load.
//
// A link's pressure is the logarithm of its price. It is what the link remembers from earlier passes,
// plus a stiff term in the present overload: the method of multipliers, with an exponential penalty.
// Low pressures steer flows to longer paths. High ones also stand for a fair share.
#pragma once

#include <functional>

#include "flow.hpp"
#include "paths.hpp"

namespace te {

// A base-2 logarithm in fixed point.
using Pressure = std::int64_t;

inline constexpr int kFractionBits = 16;
inline constexpr Pressure kDoubling = Pressure{1} << kFractionBits;
// Costs are scaled so that the mean link, free of any price, costs about this.
inline constexpr Cost kMeanCost = 256;

// Each other's inverse, and linear between powers of two, which is close enough.
constexpr std::int64_t exp2_fixed(Pressure exponent) {
  const std::int64_t mantissa = kDoubling + (exponent & (kDoubling - 1));
  return (mantissa << (61 - kFractionBits)) >> (61 - (exponent >> kFractionBits));
}
Pressure log2_fixed(std::int64_t value);

// The geometric mean of the metrics, which a few links that are costed out do not sway.
std::int64_t typical_metric(std::span<const std::int64_t> metrics);
std::int64_t typical_metric(const Network& network);

// How prices answer to load.
struct Response {
  // Doublings of the price for an overload as large as the link.
  std::int64_t stiffness;
  // Prices aim at a load this many thousandths below the limit.
  std::int64_t margin;
};

class Prices {
 public:
  Prices(const Network& network, std::span<const Bps> room, std::vector<Bps> loads);

  const Costs& costs() const { return costs_; }
  const std::vector<Pressure>& pressures() const { return pressures_; }
  const std::vector<Bps>& loads() const { return loads_; }
  // The pressure of a link that has no room.
  Pressure highest() const { return highest_; }
  Pressure highest_in_use() const;
  // From here on a price outweighs any likely detour, so only lower rates can relieve the link.
  Pressure rationing_onset() const { return onset_; }
  // Whether some link is overloaded although its price is near that.
  bool outbids_any_detour() const;

  Cost cost_with(LinkId link, Bps extra) const {
    return cost_at(link, pressure_at(link, loads_[link] + extra));
  }

  // By how much `extra` would raise the pressure of a link that is already under some.
  Pressure rise_with(LinkId link, Bps extra) const {
    return static_cast<Pressure>((Wide{std::min(extra, curves_[link].reach)} * curves_[link].slope) >>
                                 kSlopeBits);
  }

  void add_load(LinkId link, Bps extra) {
    loads_[link] += extra;
    pressures_[link] = pressure_at(link, loads_[link]);
    costs_[link] = cost_at(link, pressures_[link]);
  }

  void respond(Response response);
  // Makes each link remember a function of its present pressure, as of the next `respond`.
  void remember(const std::function<Pressure(Pressure)>& memory_of);

 private:
  struct Curve {
    Cost plain;
    Bps target;
    // Pressure for each bit/s, with kSlopeBits of fraction.
    std::int64_t slope;
    // An overload that is enough for the highest pressure. Counting no further avoids overflow.
    Bps reach;
    Pressure memory;
  };

  Pressure pressure_at(LinkId link, Bps load) const {
    const Curve& curve = curves_[link];
    const Pressure pressure = curve.memory + rise_with(link, load - curve.target);
    return std::clamp<Pressure>(pressure, 0, highest_);
  }

  Cost cost_at(LinkId link, Pressure pressure) const {
    return curves_[link].plain + exp2_fixed(pressure + kUnitPrice) - exp2_fixed(kUnitPrice);
  }

  static constexpr int kSlopeBits = 36;
  // The first doubling adds a quarter of kMeanCost.
  static constexpr Pressure kUnitPrice = 6 * kDoubling;

  const Network& network_;
  const std::span<const Bps> room_;
  const Pressure highest_;
  Pressure onset_;
  std::vector<Bps> loads_;
  std::vector<Curve> curves_;
  std::vector<Pressure> pressures_;
  Costs costs_;
};

}  // namespace te
