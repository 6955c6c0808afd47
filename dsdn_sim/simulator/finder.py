"""The agent's PathFinder, with the work that all headends would repeat done once."""

from collections.abc import Callable, Set

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from dsdn_agent.model.routing import FailedPaths, Path
from dsdn_agent.model.view import Hops, Target, Topology, View
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.shortest import LAST_RESORT_COST, Reach
from dsdn_sim.simulator.routes import Column

# A cost and a count of hops share one float, which has to hold both exactly.
_EXACT = 2.0**53
# Beyond this, the table of all pairs costs more memory than the searches cost time.
_MOST_ROUTERS = 1000


class Trees:
    """Every router's shortest paths, with ties broken as the agent does: by hops, then by the last link."""

    def __init__(self, topology: Topology, avoided: frozenset[int]) -> None:
        self.index = {name: number for number, name in enumerate(topology.routers)}
        self._count = count = len(self.index)
        links = [topology.links[key] for key in sorted(topology.links)]
        self.keys = [link.key for link in links]
        self._sources = [self.index[link.source] for link in links]
        sources, targets = np.array(self._sources), np.array([self.index[link.target] for link in links])
        costs = [link.metric + LAST_RESORT_COST * (link.key in avoided) for link in links]
        weights = np.array(costs, np.float64) * count + 1
        # A sparse matrix would add up parallel links, so only the cheapest of each goes in.
        order = np.argsort(weights, kind="stable")
        best = order[np.unique((sources * count + targets)[order], return_index=True)[1]]
        lengths = dijkstra(csr_array((weights[best], (sources[best], targets[best])), (count, count)))
        self._last = np.zeros((count, count), np.int32)
        rows, tight = np.nonzero(lengths[:, sources] + weights == lengths[:, targets])
        # Of the values for one place the last is kept, which here is the link with the lowest key.
        self._last[rows[::-1], targets[tight[::-1]]] = tight[::-1]
        self.is_exact = bool(lengths.max() < _EXACT)
        self._costs, self._hops = np.divmod(np.minimum(lengths, _EXACT).astype(np.int64), count)
        self.most_hops: list[int] = self._hops.max(axis=1).tolist()

    def tree(self, source: int) -> Callable[[int], Reach]:
        last, keys, sources = self._last[source].tolist(), self.keys, self._sources
        costs, known = self._costs[source].tolist(), dict[int, Hops]({source: ()})

        def reach(target: int) -> Reach:
            """Most of a path is that to a router nearer by."""
            way, at = [], target
            while at not in known:
                way.append(at)
                at = sources[last[at]]
            hops = known[at]
            for at in reversed(way):
                hops = known[at] = (*hops, keys[last[at]])
            return Reach(costs[target], hops)

        return reach

    def paths(self, sources: Column, targets: Column) -> tuple[Column, Column]:
        """Each pair's count of hops, and all their links as places in `keys`."""
        counts, starts = self._hops[sources, targets], np.array(self._sources)
        links, places = np.empty(counts.sum(), np.int64), np.cumsum(counts) - 1
        # All are walked backwards together.
        while (going := sources != targets).any():
            sources, targets, places = sources[going], targets[going], places[going]
            links[places] = last = self._last[sources, targets]
            targets, places = starts[last], places - 1
        return counts, links


class Shared:
    """What is the same for all headends whose views have the same links."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        # Which end has reported a lost link differs between those views.
        self.silent: dict[tuple[Topology, frozenset[int]], frozenset[int]] = {}
        self._trees: dict[frozenset[int], Trees] = {}

    def trees(self, avoided: frozenset[int]) -> Trees:
        if avoided not in self._trees:
            self._trees[avoided] = Trees(self.topology, avoided | self.topology.drained_links)
        return self._trees[avoided]


class Finder(PathFinder):
    """It gives the same paths, less their labels. Anything unusual goes to the agent's own search."""

    def __init__(self, view: View, shared: Shared) -> None:
        super().__init__(view, FailedPaths())
        self._shared, topology = shared, view.topology
        self._own_trees: dict[frozenset[int], tuple[dict[str, int], Callable[[int], Reach]] | None] = {}
        own = view.own_links.values()
        # Only a router at a failure sees it otherwise than the rest do.
        self._is_bystander = all(link.usable for link in own) and len(own) == len(topology.leaving[view.me])
        self._is_plain = (
            self._is_bystander and not topology.drained_routers and 1 < len(topology.routers) <= _MOST_ROUTERS
        )

    def past_silent_routers(self, lost: Set[int]) -> frozenset[int]:
        if not self._is_bystander:
            return super().past_silent_routers(lost)
        if (key := (self.view.topology, frozenset(lost))) not in self._shared.silent:
            self._shared.silent[key] = super().past_silent_routers(lost)
        return self._shared.silent[key]

    def shared_trees(self, avoided: frozenset[int]) -> Trees | None:
        """None unless they hold the paths that this headend's own search would find."""
        if not self._is_plain:
            return None
        trees = self._shared.trees(avoided)
        return (
            trees if trees.is_exact and trees.most_hops[trees.index[self.view.me]] <= self._max_hops else None
        )

    def nearest(
        self, target: Target, banned: frozenset[int] = frozenset(), avoided: frozenset[int] = frozenset()
    ) -> Reach | None:
        if not banned and len(target.routers) == 1 and target.routers[0] != self.view.me:
            if avoided not in self._own_trees:
                trees = self.shared_trees(avoided)
                self._own_trees[avoided] = (
                    (trees.index, trees.tree(trees.index[self.view.me])) if trees else None
                )
            if found := self._own_trees[avoided]:
                index, reach = found
                return reach(index[target.routers[0]]) if target.routers[0] in index else None
        return super().nearest(target, banned, avoided)

    def _path(self, hops: Hops, weight: int, protected: bool = True) -> Path:
        return Path(hops, "", (), weight)
