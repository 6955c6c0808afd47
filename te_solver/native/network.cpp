#include "network.hpp"

#include <numeric>

namespace te {

Network::Network(std::vector<Router> all_routers, std::vector<Link> all_links,
                 std::vector<std::vector<RouterId>> sites)
    : routers(std::move(all_routers)),
      links(std::move(all_links)),
      first_link_(routers.size() + 1),
      links_into_(routers.size()),
      fewest_hops_(routers.size()) {
  for (LinkId link = 0; link < links.size(); ++link) {
    ++first_link_[links[link].source + 1];
    links_into_[links[link].target].push_back(link);
    sources_.push_back(links[link].source);
    targets_.push_back(links[link].target);
  }
  std::partial_sum(first_link_.begin(), first_link_.end(), first_link_.begin());
  for (RouterId router = 0; router < routers.size(); ++router) members_.push_back({router});
  members_.insert(members_.end(), sites.begin(), sites.end());
}

std::span<const std::uint16_t> Network::fewest_hops_from(RouterId source) const {
  HopCounts& counts = fewest_hops_[source];
  std::call_once(counts.once, [&] { counts.to = count_hops(source); });
  return counts.to;
}

// Breadth-first search.
std::vector<std::uint16_t> Network::count_hops(RouterId source) const {
  std::vector<std::uint16_t> fewest(routers.size(), kTooManyHops);
  fewest[source] = 0;
  std::vector<RouterId> queue(routers.size() + 1, source);
  for (std::size_t next = 0, count = 1; next < count; ++next) {
    const RouterId at = queue[next];
    if (!forwards(at, source)) continue;
    const std::uint16_t hops = fewest[at] + 1;
    for (LinkId link : links_from(at)) {
      const RouterId onward = queue[count] = target_of(link);
      count += fewest[onward] == kTooManyHops;
      fewest[onward] = std::min(fewest[onward], hops);
    }
  }
  return fewest;
}

}  // namespace te
