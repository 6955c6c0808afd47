"""A solver's problem, as the NSUs that its routers would flood."""

import ipaddress
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from dsdn_agent import version
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Intent, OwnLink, Peer
from dsdn_agent.statedb import advertisement
from dsdn_core.classes import CLASS_NAMES
from dsdn_core.ids import router_key
from dsdn_core.proto.exchange_pb2 import NodeDemand, NodeHealth, NodeLinks, NodeWitness, Nsu
from dsdn_lab.bench.scale_rig import AGENT, checked
from te_solver import Problem

_VERSION = version()
_LABELS = {"encoding": "sublabel", "max_depth": 24}

# A router, and one of its interfaces.
End = tuple[str, str]


class FloodedNetwork:
    """Flows are dealt out over the default classes, and each router has one prefix."""

    def __init__(self, problem: Problem, solver_version: int) -> None:
        self._problem = problem
        self._solver_version = solver_version
        self._sequence = 0
        self._me = _typical_router(problem)
        self.names = [AGENT if n == self._me else name for n, name in enumerate(problem.routers.names)]
        self._keys = np.array([router_key(name) for name in self.names], np.uint64)
        self._interfaces: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        self.far_ends: dict[End, End] = {}
        self._lay_cables()
        self._links = {name: self._links_body(name) for name in self.names if name != AGENT}

    def agent_settings(self) -> dict[str, Any]:
        targets, classes, bps = (column.tolist() for column in self._demand(self._me))
        demands = [
            {"target": self.names[target], "class": CLASS_NAMES[kind], "bps": rate}
            for target, kind, rate in zip(targets, classes, bps, strict=True)
        ]
        return {"labels": _LABELS, "interfaces": self._interfaces[AGENT], "demand": {"static": demands}}

    def agent_neighbors(self) -> list[End]:
        return [self.far_ends[AGENT, interface] for interface in self._interfaces[AGENT]]

    def database(self, signed: bool) -> list[Nsu]:
        """In the order that a neighbour sends it. Routers that sign have one more part."""
        parts = (each for each in self._parts() if signed or each.part != nsu.WITNESS)
        return sorted(parts, key=lambda each: each.part)

    def set_cable(self, end: End, up: bool) -> list[Nsu]:
        """The news from its two ends."""
        return self._set_ends([end, self.far_ends[end]], up)

    def set_router(self, name: str, up: bool) -> list[Nsu]:
        """The news from its neighbours. A dead router has none of its own."""
        return self._set_ends([self.far_ends[name, interface] for interface in self._interfaces[name]], up)

    def _set_ends(self, ends: list[End], up: bool) -> list[Nsu]:
        for router, interface in ends:
            next(link for link in self._links[router].links if link.interface == interface).up = up
        routers = dict.fromkeys(router for router, _ in ends)
        return [self._nsu(each, nsu.LINKS, self._links[each].SerializeToString()) for each in routers]

    def _lay_cables(self) -> None:
        links = self._problem.links
        unpaired: defaultdict[tuple[int, int], list[End]] = defaultdict(list)
        columns = (links.sources, links.targets, links.capacity_bps, links.metrics)
        for source, target, capacity, metric in zip(*(each.tolist() for each in columns), strict=True):
            interfaces = self._interfaces[self.names[source]]
            end = self.names[source], f"eth{len(interfaces) + 1}"
            interfaces[end[1]] = {"capacity_bps": min(capacity, 10**14), "metric": metric}
            if unpaired[target, source]:
                far = unpaired[target, source].pop()
                self.far_ends |= {end: far, far: end}
            else:
                unpaired[source, target].append(end)

    def _links_body(self, name: str) -> NodeLinks:
        config = checked({"labels": _LABELS, "interfaces": self._interfaces[name]})
        first_label = config.labels.base + router_key(name) % (config.labels.count // 2)
        links = [
            OwnLink(
                interface=interface,
                peer=Peer(*self.far_ends[name, interface], "", ""),
                protected_label=first_label + 2 * number,
                unprotected_label=first_label + 2 * number + 1,
                sublabel=number + 1,
                usable=True,
                advertised=True,
            )
            for number, interface in enumerate(config.interfaces)
        ]
        return NodeLinks.FromString(
            advertisement.links_body(config, links, {}, Intent(), self._solver_version)
        )

    def _demand(self, source: int) -> tuple[Any, Any, Any]:
        demands = self._problem.demands
        rows = np.flatnonzero(demands.sources == source)
        return demands.targets[rows], rows % len(CLASS_NAMES), demands.bps[rows]

    def _parts(self) -> Iterator[Nsu]:
        for number, name in enumerate(self.names):
            if name != AGENT:
                targets, classes, bps = self._demand(number)
                demand = NodeDemand(
                    targets=self._keys[targets].tobytes(),
                    classes=classes.astype(np.uint8).tobytes(),
                    bps=bps.astype(np.uint64).tobytes(),
                )
                prefix = ipaddress.IPv4Network((10 << 24 | number << 8, 24))
                yield self._nsu(name, nsu.LINKS, self._links[name].SerializeToString())
                yield self._nsu(name, nsu.SWITCH, b"")
                yield self._nsu(name, nsu.PREFIXES, advertisement.prefixes_body([prefix], ()))
                yield self._nsu(name, nsu.DEMAND, demand.SerializeToString())
                yield self._nsu(name, nsu.UTILISATION, advertisement.utilisation_body({}, {}, {}, {}))
                yield self._nsu(name, nsu.HEALTH, NodeHealth(version=_VERSION).SerializeToString())
                witness = NodeWitness(signing=[link.neighbor for link in self._links[name].links])
                yield self._nsu(name, nsu.WITNESS, witness.SerializeToString())

    def _nsu(self, origin: str, part: int, body: bytes) -> Nsu:
        self._sequence += 1
        now = int(time.time() * 1e6)
        return Nsu(origin=origin, part=part, sequence=self._sequence, originated_unix_us=now, body=body)


def _typical_router(problem: Problem) -> int:
    """The first that has the median number of links."""
    degrees = np.bincount(problem.links.sources)
    return int(np.flatnonzero(degrees == np.sort(degrees)[len(degrees) // 2])[0])
