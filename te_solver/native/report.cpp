#include "report.hpp"

#include <bit>

namespace te {
namespace {

struct Position {
  std::size_t flow = 0, path = 0, hop = 0;
};

auto selected(const FlowGroup& group, bool reached) {
  return group.flows |
         std::views::filter([reached](const Flow& flow) { return flow.routes.empty() != reached; });
}

Position size_of(const FlowGroup& group, bool reached) {
  Position size;
  for (const Flow& flow : selected(group, reached)) {
    ++size.flow;
    size.path += flow.routes.size();
    for (const Route& route : flow.routes) size.hop += route.links.size();
  }
  return size;
}

void write(const FlowGroup& group, bool reached, const Numbering& numbering, Position at,
           FlowColumns& columns) {
  for (const Flow& flow : selected(group, reached)) {
    columns.sources[at.flow] = numbering.targets[group.source];
    columns.targets[at.flow] = numbering.targets[flow.target];
    columns.classes[at.flow] = group.traffic_class;
    columns.demand_bps[at.flow] = flow.demand;
    columns.allocated_bps[at.flow] = flow.rate;
    columns.path_counts[at.flow++] = flow.routes.size();
    for (const Route& route : flow.routes) {
      columns.weights[at.path] = route.weight;
      columns.hop_counts[at.path++] = route.links.size();
      for (LinkId link : route.links) columns.links[at.hop++] = numbering.links[link];
    }
  }
}

class Hash {
 public:
  void add(std::uint64_t word) { value_ = std::rotl((value_ ^ word) * kGoldenRatio, 29); }
  std::uint64_t value() const { return value_; }

 private:
  static constexpr std::uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;
  std::uint64_t value_ = kGoldenRatio;
};

std::uint64_t fingerprint(const FlowGroup& group) {
  Hash hash;
  hash.add(group.source);
  hash.add(group.traffic_class);
  for (const Flow& flow : group.flows) {
    hash.add(flow.target);
    hash.add(flow.demand);
    hash.add(flow.rate);
    hash.add(flow.routes.size());
    for (const Route& route : flow.routes) {
      hash.add(std::uint64_t{route.weight} << 32 | route.links.size());
      for (LinkId link : route.links) hash.add(link);
    }
  }
  return hash.value();
}

}  // namespace

FlowColumns tabulate(FlowGroups groups, bool reached, const Numbering& numbering, Workers& workers) {
  std::vector<Position> starts(groups.size() + 1);
  workers.run(groups.size(), [&](std::size_t group) { starts[group + 1] = size_of(groups[group], reached); });
  for (std::size_t group = 0; group < groups.size(); ++group) {
    starts[group + 1].flow += starts[group].flow;
    starts[group + 1].path += starts[group].path;
    starts[group + 1].hop += starts[group].hop;
  }
  const auto [flows, paths, hops] = starts.back();
  FlowColumns columns{flows, flows, flows, flows, flows, flows, paths, paths, hops};
  if (flows == 0) return columns;
  workers.run(groups.size(),
              [&](std::size_t group) { write(groups[group], reached, numbering, starts[group], columns); });
  return columns;
}

std::vector<std::uint64_t> fingerprints(FlowGroups groups, Workers& workers) {
  std::vector<std::uint64_t> hashes(groups.size());
  workers.run(groups.size(), [&](std::size_t group) { hashes[group] = fingerprint(groups[group]); });
  return hashes;
}

}  // namespace te
