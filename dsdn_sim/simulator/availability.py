"""How often forwarders alone keep routers connected under random failures (Recursive SDN, §5.1)."""

import math
import random
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import lru_cache
from typing import Any

import networkx as nx
import numpy as np

from dsdn_agent.model.routing import FailedPaths
from dsdn_agent.model.view import Hops, View
from dsdn_agent.pathing.node_bypasses import NodeBypassPlanner
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_core.ids import link_key
from dsdn_sim.simulator.events import elements
from dsdn_sim.simulator.fleet import Fleet, Views

# The mean days between a link's failures, as in the paper. A router fails half as often.
SCENARIOS = {"light": 10.0, "heavy": 1.0}
# So that links are down about 5% of the time in the heavy one, as they are there.
REPAIR_DAYS = 0.05
PROTECTIONS = ("none", "link", "node")
MOST_PAIRS = 2000
_SIGMAS_FOR_95_PERCENT = 1.96

Pair = tuple[str, str]


class Forwarders:
    """What the agents of a healthy network install for these pairs, on shortest paths."""

    def __init__(self, views: Iterable[View], pairs: Iterable[Pair]) -> None:
        self.paths: dict[Pair, Hops] = {}
        self._backups: dict[Pair, Hops] = {}
        self._link_bypasses: dict[int, Hops] = {}
        # By link, and the router after its far end.
        self._node_bypasses: dict[tuple[int, str], Hops] = {}
        self._ends: dict[int, str] = {}
        targets = defaultdict(list)
        for source, target in pairs:
            targets[source].append(target)
        for view in views:
            self._install(view, targets[view.me])

    def _install(self, view: View, targets: Sequence[str]) -> None:
        finder, topology = PathFinder(view, FailedPaths()), view.topology
        self._ends |= {link.key: link.target for link in topology.leaving[view.me]}
        for name in filter(topology.routers.__contains__, targets):
            target = topology.targets[topology.routers[name].key]
            route = finder.with_backups(finder.route(target, None), target, None)
            if route.paths:
                self.paths[view.me, name] = route.paths[0].hops
            if route.backups:
                self._backups[view.me, name] = route.backups[0].hops
        bypasses = {name: finder.bypass(link, None, None) for name, link in view.own_links.items()}
        for name, bypass in bypasses.items():
            if bypass.paths:
                self._link_bypasses[link_key(view.me, name)] = bypass.paths[0].hops
        for name, round_it in NodeBypassPlanner().choose(finder, bypasses, search=True).items():
            key = link_key(view.me, name)
            self._node_bypasses |= {(key, each.target): each.path.hops for each in round_it if each.path}

    def delivers(self, pair: Pair, down: Set[int], protection: str) -> bool:
        hops = self.paths.get(pair)
        if hops and protection == "none":
            return down.isdisjoint(hops)
        if hops and hops[0] in down:
            hops = self._backups.get(pair)
        if not hops or hops[0] in down:
            return False
        skipped = None
        for hop, following in zip(hops, (*hops[1:], None), strict=True):
            if hop in down and hop != skipped:
                bypass = None
                if protection == "node" and following:
                    bypass = self._node_bypasses.get((hop, self._ends[following]))
                skipped = following if bypass else None
                bypass = bypass or self._link_bypasses.get(hop)
                if not bypass or not down.isdisjoint(bypass):
                    return False
        return True


def availability(fleet: Fleet, moments: int, seed: int) -> dict[str, Any]:
    """Routes stand still, so the past does not matter, and independent moments give the mean over time."""
    network, draw = fleet.network, random.Random(f"availability/{seed}")
    pairs = _some_pairs(network.names, draw)
    views = Views(fleet, fleet.healthy)
    forwarders = Forwarders(map(views.of, range(len(network.routers))), pairs)
    count = lru_cache(4096)(_Census(fleet, forwarders, pairs).count)
    parts = [each for each in elements(network) if each.kind != "risk-group"]
    scenarios = {}
    for name, days in SCENARIOS.items():
        shares = {"link": _share_down(days), "router": _share_down(2 * days)}
        failures = ([each for each in parts if draw.random() < shares[each.kind]] for _ in range(moments))
        counts = [count(frozenset(link for each in some for link in each.links)) for some in failures]
        connected, *delivered = np.array(counts, np.float64).T
        scenarios[name] = {
            "days_between_link_failures": days,
            "share_down": shares,
            "connected": float(connected.mean()) / len(pairs),
            "protection": {
                protection: _ratio(each, connected)
                for protection, each in zip(PROTECTIONS, delivered, strict=True)
            },
        }
    return {"moments": moments, "pairs": len(pairs), "seed": seed, "scenarios": scenarios}


class _Census:
    def __init__(self, fleet: Fleet, forwarders: Forwarders, pairs: Sequence[Pair]) -> None:
        self._fleet, self._forwarders, self._pairs = fleet, forwarders, pairs
        self._users = defaultdict(set)
        for pair, hops in forwarders.paths.items():
            for hop in hops:
                self._users[hop].add(pair)
        self._unrouted = set(pairs) - forwarders.paths.keys()

    def count(self, links: frozenset[int]) -> tuple[int, ...]:
        """With these links down: the pairs that a path joins, then those that each protection serves."""
        island, down = self._islands(links), {self._fleet.link_keys[link] for link in links}
        touched = self._unrouted.union(*(self._users[key] for key in down))
        hit = [pair for pair in touched if island[pair[0]] == island[pair[1]]]
        whole, delivers = len(self._pairs) - len(touched), self._forwarders.delivers
        saved = (sum(delivers(pair, down, protection) for pair in hit) for protection in PROTECTIONS)
        return whole + len(hit), *(whole + each for each in saved)

    def _islands(self, down: Set[int]) -> Mapping[str, int]:
        network = self._fleet.network
        joined = nx.utils.UnionFind(range(len(network.routers)))
        for index, reverse in self._fleet.reverse.items():
            if index < reverse and index not in down:
                joined.union(network.links[index].source, network.links[index].target)
        return {name: joined[router] for router, name in enumerate(network.names)}


def _some_pairs(names: Sequence[str], draw: random.Random) -> list[Pair]:
    others = len(names) - 1
    numbers = draw.sample(range(len(names) * others), min(MOST_PAIRS, len(names) * others))
    places = (divmod(number, others) for number in sorted(numbers))
    return [(names[source], names[target + (target >= source)]) for source, target in places]


def _share_down(days_between_failures: float) -> float:
    return REPAIR_DAYS / (days_between_failures + REPAIR_DAYS)


def _ratio(delivered: Any, connected: Any) -> dict[str, float | None]:
    """With the half-width of its 95% confidence interval over the moments."""
    if not connected.any():
        return {"availability": None, "error": None}
    share = float(delivered.sum() / connected.sum())
    error = float((delivered - share * connected).std() / connected.mean()) / math.sqrt(len(connected))
    return {"availability": share, "error": _SIGMAS_FOR_95_PERCENT * error}
