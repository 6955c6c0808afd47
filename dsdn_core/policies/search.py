"""The paths that obey a policy, cheapest first.

Waypoints, a bound on delay and a limit on hops together make this NP-hard, so a search has a budget.
The search itself is in `native/walk.hpp`.
"""

from collections.abc import Callable, Iterator, Sequence, Set
from itertools import pairwise
from typing import NamedTuple

from dsdn_core.policies._search import Terrain, Walk
from dsdn_core.policies.graph import Graph
from dsdn_core.policies.model import Policy
from dsdn_core.policies.profiles import Profiles, profile_key

MOST_STEPS = 5000
# Beyond so many links, trying every path seldom ends, and gets few steps.
_MOST_LINKS_TO_EXHAUST = 512
_FEW_STEPS = 100
# A search that is not exhaustive still follows this many paths through each router.
_RIVALS = 2
# Among paths of equal cost, the fewest hops win.
_COST_UNIT = 256
# A link with no capacity is taken only where there is no other way.
_LAST_RESORT = 1 << 54

Hops = tuple[int, ...]


class Ban(NamedTuple):
    """What one search must keep off, beyond its policy."""

    links: Set[int] = frozenset()
    routers: Set[int] = frozenset()


NO_BAN = Ban()


class Best(NamedTuple):
    cost: int
    # Empty if none was found.
    hops: Hops
    # Otherwise there may be a path, though none was found.
    is_certain: bool


class Search(NamedTuple):
    terrain: Terrain
    source: int
    stops: list[list[int]]
    max_hops: int
    max_delay_us: int | None
    is_large: bool

    def best(self) -> Best:
        has_waypoints = len(self.stops) > 1
        # With no waypoint, a path that another beats in every measure is never of use.
        walk = self._walk(
            _FEW_STEPS if has_waypoints and self.is_large else MOST_STEPS, int(not has_waypoints)
        )
        found = walk.next()
        if found is None and has_waypoints and not walk.is_finished:
            found = self._walk(MOST_STEPS, _RIVALS).next()
        return Best(found[0], tuple(found[1]), True) if found else Best(0, (), walk.is_finished)

    def candidates(self) -> Iterator[Hops | None]:
        """Cheapest first. It ends with None if it has run out of steps."""
        walk = self._walk(MOST_STEPS, 0)
        while found := walk.next():
            yield tuple(found[1])
        if not walk.is_finished:
            yield None

    def _walk(self, most_steps: int, most_rivals: int) -> Walk:
        return Walk(
            self.terrain, self.source, self.stops, self.max_hops, self.max_delay_us, most_steps, most_rivals
        )


class _Ground(NamedTuple):
    """A profile's links, as a search in one direction or in both sees them."""

    terrain: Terrain
    open_links: frozenset[int]
    no_transit: frozenset[int]
    max_delay_us: int | None


class Searches:
    """Those of one network. They share what they have worked out."""

    def __init__(self, graph: Graph, profiles: Profiles, check: Callable[[], None] = lambda: None) -> None:
        """`check` is called before each search, and may raise to end them."""
        self._check = check
        self._graph = graph
        self._profiles = profiles
        self._grounds: dict[object, _Ground] = {}

    def between(
        self, policy: Policy, source: int, ends: Sequence[int], is_way_back: bool = False, ban: Ban = NO_BAN
    ) -> Search:
        self._check()
        graph, ground = self._graph, self._ground(policy)
        waypoints = [sorted(graph.routers_named([name])) for name in policy.via]
        headends = [source, *ends] if policy.symmetric else [source]
        return Search(
            ground.terrain if ban is NO_BAN else ground.terrain.without(sorted(ban.links), list(ban.routers)),
            source,
            [*(waypoints[::-1] if is_way_back else waypoints), sorted(ends)],
            min(graph.max_hops[router] for router in headends),
            ground.max_delay_us,
            len(graph.edges) > _MOST_LINKS_TO_EXHAUST,
        )

    def allows(self, policy: Policy, hops: Hops) -> bool:
        """Whether a path that is known to be sound obeys the policy's own constraints."""
        graph, ground = self._graph, self._ground(policy)
        routers = [graph.edges[hops[0]].source, *(graph.edges[link].target for link in hops)]
        places = [
            next((n for n, router in enumerate(routers) if router in graph.routers_named([name])), None)
            for name in policy.via
        ]
        passed = [place for place in places if place is not None]
        return (
            ground.open_links.issuperset(hops)
            and ground.no_transit.isdisjoint(routers[1:-1])
            and (ground.max_delay_us is None or graph.delay_us(hops) <= ground.max_delay_us)
            and len(passed) == len(places)
            and all(first <= second for first, second in pairwise(passed))
        )

    def _ground(self, policy: Policy) -> _Ground:
        key = profile_key(policy), policy.symmetric
        return self._grounds.get(key) or self._grounds.setdefault(key, self._survey(policy))

    def _survey(self, policy: Policy) -> _Ground:
        edges, profile, links = self._graph.edges, self._profiles.of(policy), []
        for link, edge in enumerate(edges):
            # One way, a link stands in for its own reverse.
            back = edge.reverse if policy.symmetric else link
            if back is not None and profile.is_open[link] and profile.is_open[back]:
                cost = (
                    profile.costs[link] + (profile.costs[back] if policy.symmetric else 0)
                ) * _COST_UNIT + 1
                has_capacity = edge.capacity_bps and edges[back].capacity_bps
                delay_us = max(edge.delay_us, edges[back].delay_us)
                links.append(
                    (link, edge.source, edge.target, cost if has_capacity else _LAST_RESORT, delay_us)
                )
        no_transit = profile.no_transit | self._graph.drained
        terrain = Terrain(len(self._graph.routers), links, list(no_transit))
        return _Ground(terrain, frozenset(link for link, *_ in links), no_transit, profile.max_delay_us)
