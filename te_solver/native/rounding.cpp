#include "rounding.hpp"

namespace te {
namespace {

// A flow is small if this many like it fit each of its links.
constexpr Bps kSmallFlowsEachLink = 100;
constexpr std::uint64_t kOffsets = 1 << 16;

std::size_t most_paths(const Router& source) { return std::min(source.max_paths, source.buckets); }

// What is added to a number of buckets before its fraction is cut off. A large flow goes to the nearest.
// Small ones often have equal shares, and would all err to one side, so each has its own fixed offset.
double rounding_offset(const Network& network, const Router& source, const Flow& flow,
                       const Candidates& candidates) {
  for (const Candidate& candidate : candidates) {
    for (LinkId link : candidate.links) {
      if (flow.rate > network.links[link].capacity / kSmallFlowsEachLink) return 0.5;
    }
  }
  const Router& target = network.routers[network.routers_of(flow.target).front()];
  return (mix(source.key + mix(target.key)) % kOffsets + 0.5) / kOffsets;
}

}  // namespace

bool has_too_many_paths(const Router& source, const Candidates& candidates) {
  const std::size_t used =
      std::ranges::count_if(candidates, [](const Candidate& each) { return each.share > 0; });
  return used > most_paths(source);
}

bool limit_paths(const Router& source, const Flow& flow, Candidates& candidates, LinkPrices& prices) {
  if (candidates.size() <= most_paths(source)) return false;
  std::ranges::stable_sort(candidates, std::greater(), &Candidate::share);
  double kept = 0;
  for (std::size_t index = 0; index < most_paths(source); ++index) kept += candidates[index].share;
  for (std::size_t index = 0; index < candidates.size(); ++index) {
    Candidate& candidate = candidates[index];
    const double share = index < most_paths(source) ? candidate.share / kept : 0;
    for (LinkId link : candidate.links) prices.add_load(link, (share - candidate.share) * flow.rate);
    candidate.share = share;
  }
  candidates.resize(most_paths(source));
  return true;
}

void round_to_buckets(const Network& network, const Router& source, Flow& flow, Candidates candidates) {
  std::erase_if(candidates, [](const Candidate& each) { return each.share == 0; });
  // The order in which they were found must not matter.
  std::ranges::sort(candidates, std::ranges::lexicographical_compare, &Candidate::links);
  // Three equal paths keep their 30 buckets of 32.
  const std::uint32_t buckets = candidates.size() == flow.shortest.size() ? flow.buckets : source.buckets;
  double sum = candidates.size() > 1 ? rounding_offset(network, source, flow, candidates) : 0.5;
  flow.set_routes({});
  for (const Candidate& candidate : candidates) {
    sum += candidate.share * buckets;
    const std::uint32_t weight = static_cast<std::uint32_t>(sum) - flow.buckets;
    flow.routes.push_back({candidate.links, weight});
    flow.buckets += weight;
  }
}

}  // namespace te
