// What a policy leaves to its flows: some of the links, at costs of its own, within a bound on delay.
#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "paths.hpp"

namespace te {

struct Profile {
  // For each link: in place of its metric, and the same in units of a typical one.
  std::vector<std::int64_t> metrics;
  std::vector<double> relative_metrics;
  std::vector<LinkId> closed;
  // A path may start or end at these, but not pass through them.
  std::vector<RouterId> no_transit;
  std::optional<Cost> max_delay;
  const Costs* delays;
};

class Profiles {
 public:
  explicit Profiles(Costs delays) : delays_(std::move(delays)) {}
  // Each profile points at the delays.
  Profiles(const Profiles&) = delete;

  // Returns its number. Zero stands for no profile.
  std::size_t add(std::span<const std::int64_t> metrics, std::span<const std::int64_t> is_open,
                  std::vector<RouterId> no_transit, std::optional<Cost> max_delay);
  const Profile* find(std::size_t number) const { return number == 0 ? nullptr : &profiles_[number - 1]; }

 private:
  const Costs delays_;
  std::deque<Profile> profiles_;
};

// A PathFinder that keeps to a profile, if there is one.
class ProfileFinder {
 public:
  ProfileFinder(const Network& network, const Costs& costs, RouterId source, const Profile* profile,
                const Tree& hint = {});
  ProfileFinder(const ProfileFinder&) = delete;

  // As PathFinder's. Where the cheapest path is too slow, the one returned may cost more than `below`.
  PathView path_to(TargetId target, Cost below = kClosed);
  bool is_too_slow(PathView path) const {
    return profile_ && profile_->max_delay && cost_of(path, *profile_->delays) > *profile_->max_delay;
  }
  // Whatever the delay.
  PathFinder& cheapest() { return cheapest_; }
  const Costs& costs() const { return costs_; }

 private:
  struct Blend {
    Blend(const Network& network, Costs blended, RouterId source);
    const Costs costs;
    PathFinder finder;
  };

  Costs blend(std::size_t step) const;

  const Network& network_;
  const RouterId source_;
  const Profile* const profile_;
  // Empty with no profile, when the caller's costs serve as they are.
  const Costs own_costs_;
  const Costs& costs_;
  PathFinder cheapest_;
  // Searches that weigh delay ever more, as far as they were needed.
  std::vector<std::unique_ptr<Blend>> blends_;
};

}  // namespace te
