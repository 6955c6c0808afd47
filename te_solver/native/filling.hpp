// Exact max-min fair rates on routes that are fixed: progressive filling.
#pragma once

#include <optional>
#include <queue>

#include "flow.hpp"

namespace te {

// A flow that may rise from its present rate up to `ceiling`.
struct Claim {
  Flow* flow;
  Bps ceiling;
};

std::vector<Claim> claim_demands(FlowGroups groups);

// Raises one fair share for all. When a link fills, the flows that cross it stay where they are.
class ProgressiveFilling {
 public:
  // `room` is what each link can take beyond the present rates.
  ProgressiveFilling(std::span<const Claim> claims, std::span<const Bps> room);

  // Raises the share until a link fills and returns that link, or until every flow is at its ceiling.
  std::optional<LinkId> next_bottleneck();
  // Gives each flow the rate that it has reached.
  void assign_rates();

 private:
  // While no event intervenes, a link has `room - slope * level` left, both in fine units.
  struct LinkState {
    Wide room = 0;
    Wide slope = 0;
    std::vector<std::uint32_t> flows;
    bool steeper = false;
  };
  struct Crossing {
    LinkId link;
    std::uint32_t share;
  };
  // A flow, with only those of its links that can fill.
  struct ActiveFlow {
    Claim claim;
    std::size_t first_crossing;
    std::size_t last_crossing;
    std::int64_t slope = 0;
    Level stopped_at = kMaxLevel;
  };
  // A corner of a bandwidth function.
  struct Breakpoint {
    Level level;
    std::uint32_t active;
    std::int32_t change;
  };
  using Forecast = std::pair<Level, LinkId>;

  void add(const Claim& claim, std::span<const Bps> excess);
  void change_slope(ActiveFlow& active, std::int64_t change);
  void stop_flows_on(LinkId link);
  void forecast_steeper_links();
  Level full_at(LinkId link) const;

  std::vector<LinkState> links_;
  std::vector<ActiveFlow> flows_;
  std::vector<Crossing> crossings_;
  std::vector<Breakpoint> breakpoints_;
  std::size_t next_breakpoint_ = 0;
  // When each link fills at the earliest. Flows that level off make a forecast early, never late.
  std::priority_queue<Forecast, std::vector<Forecast>, std::greater<>> forecasts_;
  std::vector<LinkId> steeper_;
  Level level_ = 0;
};

// Fills until no flow can rise.
void fill(std::span<const Claim> claims, std::span<const Bps> room);

}  // namespace te
