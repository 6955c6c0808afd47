"""The paths that obey a policy, cheapest first.

Waypoints, a bound on delay and a limit on hops together make this NP-hard. So it is a best-first search
over paths with no loop, guided by what the rest of the way must at least take, and it has a budget.
"""

from collections.abc import Callable, Iterator, Sequence, Set
from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple

from dsdn_core.policies.graph import Graph
from dsdn_core.policies.model import Policy
from dsdn_core.policies.profiles import Profile, Profiles, profile_key

MOST_STEPS = 5000
# Among paths of equal cost, the fewest hops win.
_COST_UNIT = 256
# A link with no capacity is taken only where there is no other way.
_LAST_RESORT = 1 << 56
_UNREACHED = 1 << 80

Hops = tuple[int, ...]


class Ban(NamedTuple):
    """What one search must keep off, beyond its policy."""

    links: Set[int] = frozenset()
    routers: Set[int] = frozenset()


NO_BAN = Ban()


class _Terrain:
    """A profile's links, as one kind of search sees them, and the least that it takes to reach a place."""

    def __init__(self, graph: Graph, profile: Profile, both_ways: bool, ban: Ban) -> None:
        self._graph = graph
        self.max_delay_us = profile.max_delay_us
        self.no_transit = profile.no_transit | graph.drained | ban.routers
        # These hold only the open links.
        self.costs: dict[int, int] = {}
        self.delays: dict[int, int] = {}
        for link, edge in enumerate(graph.edges):
            ways = (link,) if not both_ways else () if edge.reverse is None else (link, edge.reverse)
            if ways and all(profile.is_open[way] and way not in ban.links for way in ways):
                has_capacity = all(graph.edges[way].capacity_bps for way in ways)
                cost = sum(profile.costs[way] for way in ways) * _COST_UNIT + 1
                self.costs[link] = cost if has_capacity else _LAST_RESORT
                self.delays[link] = max(graph.edges[way].delay_us for way in ways)
        self._measures = {"cost": self.costs, "delay": self.delays, "hops": dict.fromkeys(self.costs, 1)}
        self._distances: dict[tuple[str, frozenset[int]], list[int]] = {}

    def remaining(self, measure: str, stops: Sequence[frozenset[int]]) -> list[tuple[list[int], int]]:
        """For each stop: the least from each router to it, and the least from it on to the last stop."""
        distances = [self._distances_to(measure, stop) for stop in stops]
        legs = [min(to[each] for each in stop) for stop, to in zip(stops, distances[1:], strict=False)]
        return [(to, sum(legs[number:])) for number, to in enumerate(distances)]

    def _distances_to(self, measure: str, ends: frozenset[int]) -> list[int]:
        if (measure, ends) in self._distances:
            return self._distances[measure, ends]
        edges, lengths = self._graph.edges, self._measures[measure]
        found = self._distances[measure, ends] = [_UNREACHED] * len(self._graph.routers)
        queue = [(0, router) for router in sorted(ends)]
        while queue:
            distance, router = heappop(queue)
            if found[router] < _UNREACHED:
                continue
            found[router] = distance
            for link in (
                self._graph.entering[router] if router in ends or router not in self.no_transit else ()
            ):
                if link in lengths and found[edges[link].source] == _UNREACHED:
                    heappush(queue, (distance + lengths[link], edges[link].source))
        return found


class Search:
    """Iterate over it for each path's cost and links."""

    def __init__(
        self, graph: Graph, terrain: _Terrain, source: int, stops: Sequence[frozenset[int]], max_hops: int
    ) -> None:
        # False once it has run out of steps, when there may be paths that it has not given.
        self.is_exhaustive = True
        self._graph = graph
        self._terrain = terrain
        self._source = source
        self._stops = stops
        self._max_hops = max_hops

    def __iter__(self) -> Iterator[tuple[int, Hops]]:
        graph, terrain, stops, last = self._graph, self._terrain, self._stops, len(self._stops) - 1
        if not all(stops):
            return
        costs, bound = terrain.remaining("cost", stops), terrain.max_delay_us
        delays = terrain.remaining("delay", stops) if bound is not None else None
        lengths = terrain.remaining("hops", stops) if self._max_hops < len(graph.routers) - 1 else None
        # The estimate, the cost so far (negated, so that of equal paths one is followed to its end), the
        # links, the routers, the next stop and the delay.
        queue: list[tuple[int, int, Hops, tuple[int, ...], int, int]]
        queue = [(0, 0, (), (self._source,), self._next_stop(self._source, 0), 0)]
        for _ in range(MOST_STEPS):
            if not queue:
                return
            _, negated, hops, routers, stop, delay = heappop(queue)
            if routers[-1] in stops[last]:
                if stop == last:
                    yield -negated, hops
                continue
            if hops and routers[-1] in terrain.no_transit:
                continue
            for link in graph.leaving[routers[-1]]:
                if link not in terrain.costs or (at := graph.edges[link].target) in routers:
                    continue
                onward = self._next_stop(at, stop)
                cost, later = terrain.costs[link] - negated, delay + terrain.delays[link]
                if delays and bound is not None and later + _least(delays[onward], at) > bound:
                    continue
                if lengths and len(hops) + 1 + _least(lengths[onward], at) > self._max_hops:
                    continue
                if (estimate := cost + _least(costs[onward], at)) < _UNREACHED:
                    heappush(queue, (estimate, -cost, (*hops, link), (*routers, at), onward, later))
        self.is_exhaustive = not queue

    def _next_stop(self, router: int, stop: int) -> int:
        while stop < len(self._stops) - 1 and router in self._stops[stop]:
            stop += 1
        return stop


def _least(remaining: tuple[list[int], int], router: int) -> int:
    to_stop, from_stop = remaining
    return to_stop[router] + from_stop


class Searches:
    """Those of one network. They share what they have worked out."""

    def __init__(self, graph: Graph, profiles: Profiles, check: Callable[[], None] = lambda: None) -> None:
        """`check` is called before each search, and may raise to end them."""
        self._check = check
        self._graph = graph
        self._profiles = profiles
        self._terrains: dict[object, _Terrain] = {}

    def between(
        self, policy: Policy, source: int, ends: Sequence[int], is_way_back: bool = False, ban: Ban = NO_BAN
    ) -> Search:
        self._check()
        graph = self._graph
        waypoints = [graph.routers_named([name]) for name in policy.via]
        stops = [*(waypoints[::-1] if is_way_back else waypoints), frozenset(ends)]
        headends = [source, *ends] if policy.symmetric else [source]
        max_hops = min(graph.max_hops[router] for router in headends)
        return Search(graph, self._terrain(policy, ban), source, stops, max_hops)

    def allows(self, policy: Policy, hops: Hops) -> bool:
        """Whether a path that is known to be sound obeys the policy's own constraints."""
        graph, terrain = self._graph, self._terrain(policy, NO_BAN)
        routers = [graph.edges[hops[0]].source, *(graph.edges[link].target for link in hops)]
        places = [
            next((n for n, router in enumerate(routers) if router in graph.routers_named([name])), None)
            for name in policy.via
        ]
        passed = [place for place in places if place is not None]
        return (
            all(link in terrain.costs for link in hops)
            and terrain.no_transit.isdisjoint(routers[1:-1])
            and (terrain.max_delay_us is None or graph.delay_us(hops) <= terrain.max_delay_us)
            and len(passed) == len(places)
            and all(first <= second for first, second in pairwise(passed))
        )

    def _terrain(self, policy: Policy, ban: Ban) -> _Terrain:
        if ban is not NO_BAN:
            return _Terrain(self._graph, self._profiles.of(policy), policy.symmetric, ban)
        if (key := (profile_key(policy), policy.symmetric)) not in self._terrains:
            self._terrains[key] = _Terrain(self._graph, self._profiles.of(policy), policy.symmetric, ban)
        return self._terrains[key]
