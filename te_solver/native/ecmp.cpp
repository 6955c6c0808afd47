#include "ecmp.hpp"

namespace te {
namespace {

// Paths multiply with each choice. Counts stop here, which only narrows the paths to choose from.
constexpr std::uint64_t kMaxCount = std::uint64_t{1} << 32;

}  // namespace

Costs metric_costs(const Network& network, std::span<const std::int64_t> metrics) {
  Costs costs = plain_costs(network, metrics);
  for (Cost& cost : costs) cost = std::max<Cost>(cost - 1, 1);
  return costs;
}

EqualPaths::EqualPaths(const Network& network, RouterId source, ProfileFinder& finder)
    : network_(network),
      costs_(finder.costs()),
      source_(source),
      allowed_(finder),
      finder_(finder.cheapest()),
      counts_(network.routers.size()) {
  counts_[source] = 1;
}

void EqualPaths::route(Flow& flow) {
  const Router& limits = network_.routers[source_];
  if (flow.target >= counts_.size() || count_to(flow.target) > 1) {
    std::vector<Path> paths = choose(flow.target, std::min(limits.max_paths, limits.buckets));
    std::erase_if(
        paths, [&](const Path& path) { return path.size() > limits.max_hops || allowed_.is_too_slow(path); });
    for (const Path& path : paths) flow.add_route(path, limits.buckets / paths.size());
  }
  if (flow.routes.empty()) {
    if (const PathView path = allowed_.path_to(flow.target); !path.empty())
      flow.add_route(path, limits.buckets);
  }
  flow.keep_as_shortest();
}

// Up to `wanted` paths, spaced over the numbering so that they differ near both ends.
std::vector<Path> EqualPaths::choose(TargetId target, std::uint64_t wanted) {
  const Cost least = finder_.least_cost_to(target);
  std::vector<RouterId> ends;
  std::uint64_t count = 0;
  for (RouterId router : network_.routers_of(target)) {
    if (finder_.distance(router) != least) continue;
    ends.push_back(router);
    count += count_to(router);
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

std::uint64_t EqualPaths::count_to(RouterId router) {
  const LinkId last = finder_.link_into(router);
  if (counts_[router] > 0 || last == kNoLink) return counts_[router];
  if (!finder_.has_tie_at(router)) return counts_[router] = count_to(network_.source_of(last));
  std::uint64_t count = 0;
  for (LinkId link : network_.links_into(router)) count += count_over(link);
  return counts_[router] = std::min(count, kMaxCount);
}

std::uint64_t EqualPaths::count_over(LinkId link) {
  const RouterId from = network_.source_of(link);
  const bool shortest = finder_.distance(from) + costs_[link] == finder_.distance(network_.target_of(link));
  return shortest && network_.forwards(from, source_) ? count_to(from) : 0;
}

Path EqualPaths::path(RouterId at, std::uint64_t number) {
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
