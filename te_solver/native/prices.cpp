#include "prices.hpp"

#include <bit>

namespace te {
namespace {

// Less than this part of a link is what rounding left of it, not room.
constexpr Bps kLeastRoomParts = 10'000;
constexpr Bps kMarginParts = 1000;
// A price this close to the onset of rationing counts as having reached it.
constexpr Pressure kNearOnset = 2 * kDoubling;
// A long detour has this many links of the mean cost, or this many of the highest.
constexpr Cost kDetourHops = 32;
constexpr Cost kDetourOfDearest = 8;

}  // namespace

Pressure log2_fixed(std::int64_t value) {
  const int whole = std::bit_width(static_cast<std::uint64_t>(value)) - 1;
  return (whole - 1) * kDoubling + static_cast<Pressure>((Wide{value} << kFractionBits) >> whole);
}

std::int64_t typical_metric(std::span<const std::int64_t> metrics) {
  Pressure sum = 0;
  for (std::int64_t metric : metrics) sum += log2_fixed(std::max<std::int64_t>(metric, 1));
  return exp2_fixed(sum / std::max<std::int64_t>(std::ssize(metrics), 1));
}

std::int64_t typical_metric(const Network& network) { return typical_metric(network.metrics()); }

Prices::Prices(const Network& network, std::span<const Bps> room, std::vector<Bps> loads)
    : network_(network),
      room_(room),
      highest_(log2_fixed(last_resort(network) / 2) - kUnitPrice),
      loads_(std::move(loads)),
      curves_(loads_.size()),
      pressures_(loads_.size()),
      costs_(loads_.size()) {
  const std::int64_t mean = typical_metric(network);
  Cost detour = kDetourHops * kMeanCost;
  for (LinkId link = 0; link < curves_.size(); ++link) {
    curves_[link].plain = network.links[link].metric * kMeanCost / mean + 1;
    detour = std::max(detour, kDetourOfDearest * curves_[link].plain);
  }
  onset_ = log2_fixed(detour) - kUnitPrice;
}

Pressure Prices::highest_in_use() const {
  Pressure most = 0;
  for (LinkId link = 0; link < curves_.size(); ++link) {
    if (curves_[link].slope > 0) most = std::max(most, pressures_[link]);
  }
  return most;
}

bool Prices::outbids_any_detour() const {
  for (LinkId link = 0; link < curves_.size(); ++link) {
    if (loads_[link] > room_[link] && pressures_[link] >= onset_ - kNearOnset) return true;
  }
  return false;
}

void Prices::remember(const std::function<Pressure(Pressure)>& memory_of) {
  for (LinkId link = 0; link < curves_.size(); ++link) {
    curves_[link].memory = std::min(memory_of(pressures_[link]), highest_);
  }
}

void Prices::respond(Response response) {
  for (LinkId link = 0; link < curves_.size(); ++link) {
    Curve& curve = curves_[link];
    const Bps total = room_[link];
    if (total > network_.links[link].capacity / kLeastRoomParts) {
      curve.slope = std::max<std::int64_t>((response.stiffness << (kFractionBits + kSlopeBits)) / total, 1);
      curve.reach = total * (highest_ / kDoubling);
      curve.target = total - total * response.margin / kMarginParts;
    } else {
      curve = {.plain = curve.plain, .target = 0, .slope = 0, .reach = 0, .memory = highest_};
    }
    add_load(link, 0);
  }
}

}  // namespace te
