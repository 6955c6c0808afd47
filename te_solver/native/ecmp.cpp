#include "ecmp.hpp"

namespace te {
namespace {

// Paths multiply with each choice. Counts stop here, which only narrows the paths to choose from.
constexpr std::uint64_t kMaxCount = std::uint64_t{1} << 32;

}  // namespace

Costs metric_costs(const Network& network) {
  Costs costs = plain_costs(network);
  for (Cost& cost : costs) cost = std::max<Cost>(cost - 1, 1);
  return costs;
}

EqualPaths::EqualPaths(const Network& network, const Costs& costs, RouterId source, PathFinder& finder)
    : network_(network), costs_(costs), source_(source), finder_(finder), counts_(network.routers.size()) {
  counts_[source] = 1;
  // The tree lists a router after its parent, but not always after its other predecessors.
  std::vector<LinkId> links = finder.tree();
  const bool has_ties = finder.cheapest_links() > links.size();
  if (has_ties) std::ranges::sort(links, {}, [&](LinkId link) { return finder.distance(network.target_of(link)); });
  for (LinkId last : links) {
    std::uint64_t count = !has_ties;
    const RouterId router = network.target_of(last);
    if (has_ties) {
      for (LinkId link : network.links_into(router)) count += count_over(link);
    }
    counts_[router] = std::min(count, kMaxCount);
  }
}

void EqualPaths::route(Flow& flow) {
  const Router& limits = network_.routers[source_];
  if (flow.target >= counts_.size() || counts_[flow.target] > 1) {
    std::vector<Path> paths = choose(flow.target, std::min(limits.max_paths, limits.buckets));
    std::erase_if(paths, [&](const Path& path) { return path.size() > limits.max_hops; });
    for (const Path& path : paths) flow.add_route(path, limits.buckets / paths.size());
  }
  if (flow.routes.empty()) {
    if (const PathView path = finder_.path_to(flow.target); !path.empty()) flow.add_route(path, limits.buckets);
  }
  flow.keep_as_shortest();
}

// Up to `wanted` paths, spaced over the numbering so that they differ near both ends.
std::vector<Path> EqualPaths::choose(TargetId target, std::uint64_t wanted) const {
  const Cost least = finder_.least_cost_to(target);
  std::vector<RouterId> ends;
  std::uint64_t count = 0;
  for (RouterId router : network_.routers_of(target)) {
    if (finder_.distance(router) != least) continue;
    ends.push_back(router);
    count += counts_[router];
  }
  wanted = std::min(wanted, count);
  std::vector<Path> paths;
  for (std::uint64_t each = 0; each < wanted; ++each) {
    std::uint64_t number = each * count / wanted + each % (count / wanted);
    auto end = ends.begin();
    for (; number >= counts_[*end]; ++end) number -= counts_[*end];
    paths.push_back(path(*end, number));
  }
  return paths;
}

std::uint64_t EqualPaths::count_over(LinkId link) const {
  const RouterId from = network_.source_of(link);
  const bool shortest = finder_.distance(from) + costs_[link] == finder_.distance(network_.target_of(link));
  return shortest && network_.forwards(from, source_) ? counts_[from] : 0;
}

Path EqualPaths::path(RouterId at, std::uint64_t number) const {
  Path links;
  while (at != source_) {
    auto link = network_.links_into(at).begin();
    for (; number >= count_over(*link); ++link) number -= count_over(*link);
    links.push_back(*link);
    at = network_.source_of(*link);
  }
  std::ranges::reverse(links);
  return links;
}

}  // namespace te
