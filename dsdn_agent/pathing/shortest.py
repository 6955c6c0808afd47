"""Shortest paths within a limit on hops, for routes and repairs that cannot wait for the solver."""

from collections.abc import Iterable, Mapping, Set
from heapq import heapify, heappop, heappush
from types import MappingProxyType
from typing import NamedTuple, Protocol

from dsdn_agent.model.view import Hops, Topology

# More than any path's metric, so an avoided link is taken only where there is no other way.
LAST_RESORT_COST = 1 << 32


class Edge(Protocol):
    @property
    def key(self) -> int: ...
    @property
    def target(self) -> str: ...
    @property
    def metric(self) -> int: ...


class Graph(Protocol):
    """An agent's topology, or what a command makes of the debug API's."""

    @property
    def leaving(self) -> Mapping[str, Iterable[Edge]]: ...
    @property
    def drained_links(self) -> frozenset[int]: ...
    @property
    def drained_routers(self) -> frozenset[str]: ...


class Reach(NamedTuple):
    cost: int
    hops: Hops


def shortest_paths(
    graph: Graph,
    source: str,
    max_hops: int,
    banned: Set[int] = frozenset(),
    avoided: Set[int] = frozenset(),
    settled: Mapping[str, Reach] = MappingProxyType({}),
) -> dict[str, Reach]:
    """Drains are avoided too. Of two paths that cost the same, the one with fewer hops wins.

    `settled` are paths known to be shortest, which are not sought again. Links must then be two-way.
    """
    avoided = avoided | graph.drained_links
    found = _dijkstra(graph, source, max_hops, banned, avoided, settled)
    return _bellman_ford(graph, source, max_hops, banned, avoided) if found is None else found


def _dijkstra(
    graph: Graph,
    source: str,
    max_hops: int,
    banned: Set[int],
    avoided: Set[int],
    settled: Mapping[str, Reach],
) -> dict[str, Reach] | None:
    """Much the quicker, but it cannot honour the limit: None if a shortest path is too long."""
    drained, leaving = graph.drained_routers, graph.leaving
    found = dict(settled)
    costs = {source: 0}
    # Cost, length, the last link, where it leads, and the links before it.
    queue: list[tuple[int, int, int, str, Hops]] = [(0, 0, 0, source, ())]
    if settled:
        # The search resumes from the settled routers that are next to the others.
        neighbors = {link.target for router in leaving.keys() - settled.keys() for link in leaving[router]}
        for router in neighbors & settled.keys():
            costs[router], hops = found.pop(router)
            queue.append((costs[router], len(hops), hops[-1], router, hops[:-1]))
        heapify(queue)
    while queue:
        cost, length, last, router, hops = heappop(queue)
        if router in found:
            continue
        if length > max_hops:
            return None
        if length:
            hops += (last,)
            found[router] = Reach(cost, hops)
            if router in drained:
                cost += LAST_RESORT_COST
        for link in leaving[router]:
            if (target := link.target) not in found:
                key = link.key
                total = cost + link.metric + LAST_RESORT_COST if key in avoided else cost + link.metric
                if total <= costs.get(target, total) and key not in banned:
                    costs[target] = total
                    heappush(queue, (total, length + 1, key, target, hops))
    return found


def _bellman_ford(
    graph: Graph, source: str, max_hops: int, banned: Set[int], avoided: Set[int]
) -> dict[str, Reach]:
    """One round a hop."""
    costs = {source: 0}
    found: dict[str, tuple[int, Hops]] = {}
    frontier: dict[str, tuple[int, Hops]] = {source: (0, ())}
    for _ in range(max_hops):
        improved = {}
        for router, (cost, hops) in frontier.items():
            if hops and router in graph.drained_routers:
                cost += LAST_RESORT_COST
            for link in graph.leaving[router]:
                total = cost + link.metric
                if link.key in avoided:
                    total += LAST_RESORT_COST
                if total < costs.get(link.target, total + 1) and link.key not in banned:
                    costs[link.target] = total
                    improved[link.target] = total, (*hops, link.key)
        if not improved:
            break
        found |= improved
        frontier = improved
    return {router: Reach(*reach) for router, reach in found.items()}


def sharing_risk(topology: Topology, links: Set[int]) -> frozenset[int]:
    """The links that are in a risk group with any of these."""
    groups = {group for key in links if key in topology.links for group in topology.links[key].risk_groups}
    if not groups:
        return frozenset()
    return frozenset(key for key, link in topology.links.items() if not groups.isdisjoint(link.risk_groups))
