#include "profiles.hpp"

#include <array>

#include "prices.hpp"

namespace te {
namespace {

// In each blend, delay weighs this many quarters of the cost, on average. After the last, delay alone counts.
constexpr std::array<Cost, 3> kDelayQuarters{2, 8, 32};

Costs with_closed_links(const Network& network, Costs costs, RouterId source, const Profile& profile) {
  for (LinkId link : profile.closed) costs[link] = kClosed;
  for (RouterId router : profile.no_transit) {
    if (router == source) continue;
    for (LinkId link : network.links_from(router)) costs[link] = kClosed;
  }
  return costs;
}

}  // namespace

std::size_t Profiles::add(std::span<const std::int64_t> metrics, std::span<const std::int64_t> is_open,
                          std::vector<RouterId> no_transit, std::optional<Cost> max_delay) {
  Profile profile{{metrics.begin(), metrics.end()}, {}, {}, std::move(no_transit), max_delay, &delays_};
  const double typical = typical_metric(metrics);
  for (std::size_t link = 0; link < metrics.size(); ++link) {
    profile.relative_metrics.push_back(metrics[link] / typical);
    if (!is_open[link]) profile.closed.push_back(link);
  }
  profiles_.push_back(std::move(profile));
  return profiles_.size();
}

ProfileFinder::ProfileFinder(const Network& network, const Costs& costs, RouterId source,
                             const Profile* profile, const Tree& hint)
    : network_(network),
      source_(source),
      profile_(profile),
      own_costs_(profile ? with_closed_links(network, costs, source, *profile) : Costs{}),
      costs_(profile ? own_costs_ : costs),
      cheapest_(network, costs_, source, network.routers[source].max_hops, hint) {}

ProfileFinder::Blend::Blend(const Network& network, Costs blended, RouterId source)
    : costs(std::move(blended)), finder(network, costs, source, network.routers[source].max_hops) {}

PathView ProfileFinder::path_to(TargetId target, Cost below) {
  PathView path = cheapest_.path_to(target, below);
  for (std::size_t step = 0; is_too_slow(path); ++step) {
    if (step > kDelayQuarters.size()) return {};
    if (step == blends_.size()) blends_.push_back(std::make_unique<Blend>(network_, blend(step), source_));
    path = blends_[step]->finder.path_to(target);
  }
  return path;
}

Costs ProfileFinder::blend(std::size_t step) const {
  const Costs& delays = *profile_->delays;
  const Cost most = last_resort(network_);
  Wide all_costs = 0, all_delays = 1;
  for (std::size_t link = 0; link < costs_.size(); ++link) {
    // Last resorts, and links whose price has hit its ceiling, would swamp the average.
    if (costs_[link] >= most / 4) continue;
    all_costs += costs_[link];
    all_delays += delays[link];
  }
  Costs costs = costs_;
  for (std::size_t link = 0; link < costs.size(); ++link) {
    if (costs[link] == kClosed) continue;
    // With delay alone, a microsecond outweighs any number of hops, so the bound is judged exactly.
    const Wide cost = step == kDelayQuarters.size()
                          ? Wide{delays[link]} * std::ssize(network_.routers) + 1
                          : costs[link] + delays[link] * all_costs * kDelayQuarters[step] / (4 * all_delays);
    costs[link] = static_cast<Cost>(std::min<Wide>(cost, most));
  }
  return costs;
}

}  // namespace te
