"""Which links to cut, and which two hosts to probe between, so that each cut is one that hurts."""

import itertools
import random
from typing import NamedTuple

import networkx as nx

from dsdn_topology.network import Network

Pair = tuple[str, str]


class Failure(NamedTuple):
    source: str
    target: str
    # The routers at the ends of each link.
    cut: tuple[Pair, ...]


class Failures:
    """Only pairs with one shortest path are probed: there dSDN and IS-IS take the same links."""

    def __init__(self, network: Network) -> None:
        self._graph = nx.Graph()
        self._delays_ms: dict[Pair, float] = {}
        for link in network.links:
            pair = network.names[link.source], network.names[link.target]
            self._graph.add_edge(*pair, metric=link.metric)
            self._delays_ms[pair] = link.delay_ms
        choices = (
            list(nx.all_shortest_paths(self._graph, source, target, "metric"))
            for source, target in itertools.permutations(self._graph, 2)
        )
        self._paths: list[list[str]] = sorted(
            (each[0] for each in choices if len(each) == 1), key=len, reverse=True
        )

    def of_each_link(self) -> list[Failure]:
        """On the longest path that crosses the link."""
        failures = []
        for link in self._graph.edges:
            crossing = (path for path in self._paths if link in itertools.pairwise(path))
            failures += [Failure(path[0], path[-1], (link,)) for path in itertools.islice(crossing, 1)]
        return self._survivable(failures)

    def of_each_router(self) -> list[Failure]:
        failures = []
        for router in self._graph:
            crossing = (path for path in self._paths if router in path[1:-1])
            cut = tuple(self._graph.edges(router))
            failures += [Failure(path[0], path[-1], cut) for path in itertools.islice(crossing, 1)]
        return self._survivable(failures)

    def of_two_links(self) -> list[Failure]:
        """The second link is on the shortest way round the first, so the bypass breaks as well."""
        failures = []
        for source, target, (link,) in self.of_each_link():
            detour = nx.shortest_path(nx.restricted_view(self._graph, [], [link]), *link, "metric")
            failures += [Failure(source, target, (link, second)) for second in itertools.pairwise(detour)]
        return self._survivable(failures)

    def round_trip_ms(self, failure: Failure) -> float:
        """Of the longest link that is both cut and on the probe's path."""
        path = nx.shortest_path(self._graph, failure.source, failure.target, "metric")
        return max(
            self._delays_ms[a, b] + self._delays_ms[b, a]
            for a, b in itertools.pairwise(path)
            if (a, b) in failure.cut or (b, a) in failure.cut
        )

    def _survivable(self, failures: list[Failure]) -> list[Failure]:
        """In a shuffled order that is the same in each run, so that a few trials are a fair sample."""
        random.Random(0).shuffle(failures)
        return [
            f for f in failures if nx.has_path(nx.restricted_view(self._graph, [], f.cut), f.source, f.target)
        ]
