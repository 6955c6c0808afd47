// The routers and links, numbered in canonical order. The Python side has checked every value.
#pragma once

#include <cstdint>
#include <limits>
#include <mutex>
#include <ranges>
#include <span>
#include <vector>

namespace te {

// Every processor must get the same answer. So the kernel computes in integers, and in doubles only with
// the operations that IEEE 754 defines exactly: no library function and no fused multiply-add.
using Wide = __int128;
using Bps = std::int64_t;
using RouterId = std::uint32_t;
using LinkId = std::uint16_t;
// A router, or after the routers a site.
using TargetId = std::uint32_t;
using Path = std::vector<LinkId>;
using PathView = std::span<const LinkId>;

inline constexpr LinkId kNoLink = std::numeric_limits<LinkId>::max();
inline constexpr std::uint16_t kTooManyHops = std::numeric_limits<std::uint16_t>::max();

template <typename Integer>
constexpr Integer divide_up(Integer dividend, Integer divisor) {
  return (dividend + divisor - 1) / divisor;
}

// The finaliser of SplitMix64.
constexpr std::uint64_t mix(std::uint64_t word) {
  word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9;
  word = (word ^ word >> 27) * 0x94d049bb133111eb;
  return word ^ word >> 31;
}

struct Router {
  std::uint32_t max_paths;
  std::uint32_t buckets;
  std::uint32_t max_hops;
  bool drained;
  // A hash of the name, which unlike the number stays when other routers come and go.
  std::uint64_t key;
};

struct Link {
  RouterId source;
  RouterId target;
  Bps capacity;
  std::int64_t metric;
  // A hash of the names of its ends.
  std::uint64_t key;
};

class Network {
 public:
  // `links` are sorted by source.
  Network(std::vector<Router> routers, std::vector<Link> links, std::vector<std::vector<RouterId>> sites);
  Network(const Network&) = delete;

  const std::vector<Router> routers;
  const std::vector<Link> links;

  std::vector<std::int64_t> metrics() const {
    std::vector<std::int64_t> column;
    for (const Link& link : links) column.push_back(link.metric);
    return column;
  }

  auto links_from(RouterId router) const {
    return std::views::iota(first_link_[router], first_link_[router + 1]);
  }
  // The links' ends again, packed tight for the loops that do little else than read them.
  RouterId source_of(LinkId link) const { return sources_[link]; }
  RouterId target_of(LinkId link) const { return targets_[link]; }
  std::span<const LinkId> links_into(RouterId router) const { return links_into_[router]; }
  std::span<const RouterId> routers_of(TargetId target) const { return members_[target]; }

  // Whether a path that starts at `source` may go on from `router`.
  bool forwards(RouterId router, RouterId source) const {
    return (router == source) | !routers[router].drained;
  }

  // To each router, or kTooManyHops where no path leads. Counted when first asked for, by any thread.
  std::span<const std::uint16_t> fewest_hops_from(RouterId source) const;

 private:
  struct HopCounts {
    std::once_flag once;
    std::vector<std::uint16_t> to;
  };

  std::vector<std::uint16_t> count_hops(RouterId source) const;

  std::vector<std::uint32_t> first_link_;
  std::vector<std::vector<LinkId>> links_into_;
  std::vector<std::vector<RouterId>> members_;
  std::vector<RouterId> sources_, targets_;
  mutable std::vector<HopCounts> fewest_hops_;
};

}  // namespace te
