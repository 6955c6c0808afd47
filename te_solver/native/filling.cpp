#include "filling.hpp"

namespace te {
namespace {

// A whole flow, in units that nearly every number of buckets divides.
constexpr std::int64_t kWholeShare = 720720 * 2 * 3 * 5 * 17;

}  // namespace

std::vector<Claim> claim_demands(FlowGroups groups) {
  std::vector<Claim> claims;
  for (const FlowGroup& group : groups) {
    for (Flow& flow : group.flows) {
      if (!flow.routes.empty()) claims.push_back({&flow, flow.demand});
    }
  }
  return claims;
}

ProgressiveFilling::ProgressiveFilling(std::span<const Claim> claims, std::span<const Bps> room)
    : links_(room.size()) {
  std::vector<Bps> excess(room.size());
  for (LinkId link = 0; link < room.size(); ++link) {
    links_[link].room = Wide{room[link]} * kWholeShare * kUnitWeight;
    excess[link] = -room[link];
  }
  for (const auto& [flow, ceiling] : claims) {
    if (ceiling > flow->rate) flow->add_load(ceiling - flow->rate, excess);
  }
  flows_.reserve(claims.size());
  for (const Claim& claim : claims) {
    if (claim.ceiling > claim.flow->rate) add(claim, excess);
  }
  // Breakpoints at one level all happen before any link is judged full, so their order does not matter.
  const auto later =
      std::ranges::partition(breakpoints_, [](const Breakpoint& point) { return point.level == 0; });
  std::ranges::sort(later, {}, &Breakpoint::level);
}

void ProgressiveFilling::add(const Claim& claim, std::span<const Bps> excess) {
  const Flow& flow = *claim.flow;
  const std::uint32_t active = flows_.size();
  const std::size_t first = crossings_.size();
  for (const Route& route : flow.routes) {
    if (route.weight == 0) continue;
    const auto share = static_cast<std::uint32_t>(flow.part(kWholeShare, route.weight));
    for (LinkId link : route.links) {
      if (excess[link] <= 0) continue;
      crossings_.push_back({link, share});
      links_[link].flows.push_back(active);
    }
  }
  flows_.push_back({claim, first, crossings_.size()});
  if (crossings_.size() == first) return;
  const Level from = flow.level_within(flow.rate);
  const Level to = flow.level_for(claim.ceiling);
  for (const Ramp& ramp : flow.ramps) {
    const Level start = std::max(ramp.start, from), end = std::min(ramp.end(), to);
    if (start >= end) continue;
    breakpoints_.push_back({start, active, static_cast<std::int32_t>(ramp.weight)});
    breakpoints_.push_back({end, active, static_cast<std::int32_t>(-ramp.weight)});
  }
}

std::optional<LinkId> ProgressiveFilling::next_bottleneck() {
  while (next_breakpoint_ < breakpoints_.size()) {
    const Breakpoint& next = breakpoints_[next_breakpoint_];
    if (next.level > level_) forecast_steeper_links();
    if (forecasts_.empty() || next.level <= std::max(level_, forecasts_.top().first)) {
      level_ = next.level;
      if (ActiveFlow& active = flows_[next.active]; active.stopped_at == kMaxLevel)
        change_slope(active, next.change);
      ++next_breakpoint_;
      continue;
    }
    const auto [expected, link] = forecasts_.top();
    forecasts_.pop();
    if (const Level level = full_at(link); level <= expected) {
      level_ = level;
      stop_flows_on(link);
      return link;
    } else if (level < kMaxLevel) {
      forecasts_.emplace(level, link);
    }
  }
  level_ = kMaxLevel;
  return std::nullopt;
}

void ProgressiveFilling::assign_rates() {
  for (const ActiveFlow& active : flows_) {
    Flow& flow = *active.claim.flow;
    flow.rate =
        std::clamp(flow.rate_at(std::min(level_, active.stopped_at)), flow.rate, active.claim.ceiling);
  }
}

void ProgressiveFilling::change_slope(ActiveFlow& active, std::int64_t change) {
  active.slope += change;
  for (std::size_t index = active.first_crossing; index < active.last_crossing; ++index) {
    const auto [link, share] = crossings_[index];
    LinkState& state = links_[link];
    const Wide slope = Wide{change} * share;
    state.slope += slope;
    state.room += slope * level_;
    if (change > 0 && !state.steeper) {
      state.steeper = true;
      steeper_.push_back(link);
    }
  }
}

void ProgressiveFilling::stop_flows_on(LinkId link) {
  for (std::uint32_t index : links_[link].flows) {
    ActiveFlow& active = flows_[index];
    if (active.stopped_at != kMaxLevel) continue;
    active.stopped_at = level_;
    change_slope(active, -active.slope);
  }
}

void ProgressiveFilling::forecast_steeper_links() {
  for (LinkId link : steeper_) {
    links_[link].steeper = false;
    forecasts_.emplace(full_at(link), link);
  }
  steeper_.clear();
}

Level ProgressiveFilling::full_at(LinkId link) const {
  const LinkState& state = links_[link];
  if (state.slope == 0) return kMaxLevel;
  return static_cast<Level>(std::min<Wide>(state.room / state.slope, kMaxLevel));
}

void fill(std::span<const Claim> claims, std::span<const Bps> room) {
  ProgressiveFilling progress(claims, room);
  while (progress.next_bottleneck()) continue;
  progress.assign_rates();
}

}  // namespace te
