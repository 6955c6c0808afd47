"""What each router's agent would be configured with, would advertise, and would see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import networkx as nx
import numpy as np

from dsdn_agent.config import AgentConfig, InterfaceConfig
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Intent, OwnLink, Peer
from dsdn_agent.model.view import View
from dsdn_agent.pacing import NEVER
from dsdn_agent.statedb.advertisement import demand_body, links_body
from dsdn_agent.statedb.views import build_view
from dsdn_core.classes import CLASS_NAMES
from dsdn_core.config import validate_config
from dsdn_core.errors import InputError
from dsdn_core.ids import router_key, site_key
from dsdn_core.limits import MAX_LABEL_DEPTH
from dsdn_core.policies.model import PolicySet
from dsdn_core.text import fold, quote
from dsdn_sim.simulator.policies import Policing
from dsdn_sim.simulator.routes import Column, Flags
from dsdn_topology.network import Demands, Network
from dsdn_topology.solving import link_keys

# Paths round a failure are longer than the network's diameter.
_DETOUR = 1.5


@dataclass(frozen=True, eq=False)
class Condition:
    """How the network really is. A failed router is one whose links are all down."""

    up: Flags
    capacity_bps: Column
    # For each flow.
    rates_bps: Column
    # The routers that have failed, and the flows that start or end at one.
    dead: Flags
    own: Flags

    @cached_property
    def is_up(self) -> list[bool]:
        """`up`, for reading a link at a time."""
        return list(self.up.tolist())


class Fleet:
    def __init__(
        self, network: Network, settings: Sequence[str] = (), rules: PolicySet | None = None
    ) -> None:
        self.network = network
        self.flows = _leaving_their_site(network)
        self.notes: list[str] = []
        self.config = self._common_config(settings)
        self.policing = Policing(network.with_demands(self.flows), rules) if rules else None
        self.notes += self.policing.warnings if self.policing else ()
        self.link_keys = link_keys(network)
        self.link_index = {key: index for index, key in enumerate(self.link_keys)}
        self.link_sources = np.array([link.source for link in network.links], np.int64)
        self.link_targets = np.array([link.target for link in network.links], np.int64)
        self.link_delays_ms = np.array([link.delay_ms for link in network.links], np.float64)
        self.target_keys = [*map(router_key, network.names), *map(site_key, network.sites)]
        self.leaving: list[list[int]] = [[] for _ in network.routers]
        self.reverse: dict[int, int] = {}
        for index, link in enumerate(network.links):
            if link.reverse is not None:
                self.leaving[link.source].append(index)
                self.reverse[index] = link.reverse
        if one_way := len(network.links) - len(self.reverse):
            self.notes.append(f"an agent uses no link that works one way only; left out {one_way}")
        # The flows are in order of source.
        self.first_flow: list[int] = np.searchsorted(
            self.flows.sources, range(len(network.routers) + 1)
        ).tolist()
        self.healthy = Condition(
            np.array([link.reverse is not None for link in network.links], np.bool_),
            np.array([link.capacity_bps for link in network.links], np.int64),
            self.flows.bps.astype(np.int64),
            np.zeros(len(network.routers), np.bool_),
            np.zeros(len(self.flows), np.bool_),
        )
        # A view that lacks a router's prefixes counts as one that is still arriving.
        self._no_prefixes = [_record(name, nsu.PREFIXES, b"") for name in network.names]
        self._links_record = lru_cache(4 * len(network.routers))(self._make_links_record)
        self._demand_record = lru_cache(4 * len(network.routers))(self._make_demand_record)
        # Every agent reads the same news.
        self.read_body = lru_cache(4 * len(network.routers))(nsu.read_body)
        self._own_links = lru_cache(4 * len(network.routers))(self._make_own_links)

    def _common_config(self, settings: Sequence[str]) -> AgentConfig:
        values: dict[str, object] = {"router_id": "any", "insecure": True}
        if (names := self.flows.class_names) != CLASS_NAMES:
            values["classes"] = [{"name": name, "dscp": [index][:index]} for index, name in enumerate(names)]
        config = validate_config(values, AgentConfig, settings)
        if config.class_names != names:
            raise InputError("--set classes: the simulator takes its classes from the demands; use --classes")
        diameter = _diameter(self.network)
        labels_are_set = any(fold(setting).startswith("labels") for setting in settings)
        if labels_are_set or diameter * _DETOUR <= config.labels.max_depth + 1:
            return config
        deep = ["labels.encoding=sublabel", f"labels.max_depth={MAX_LABEL_DEPTH}"]
        self.notes.append(f"the network is {diameter} hops across; assumed --set {' --set '.join(deep)}")
        return validate_config(values, AgentConfig, [*settings, *deep])

    def own_flows(self, dead: Flags) -> Flags:
        sites = np.array([dead[members].all() for members in self.network.sites.values()], np.bool_)
        return np.asarray(dead[self.flows.sources] | np.append(dead, sites)[self.flows.targets])

    def flows_from(self, router: int) -> Column:
        return np.arange(self.first_flow[router], self.first_flow[router + 1])

    def own_links(self, router: int, condition: Condition) -> Mapping[str, OwnLink]:
        return self._own_links(router, tuple([condition.is_up[link] for link in self.leaving[router]]))

    def _make_own_links(self, router: int, up: tuple[bool, ...]) -> Mapping[str, OwnLink]:
        network, own = self.network, {}
        for number, (index, alive) in enumerate(zip(self.leaving[router], up, strict=True)):
            name, label = network.interfaces[index], self.config.labels.base + 2 * number
            peer = Peer(
                network.names[network.links[index].target], network.interfaces[self.reverse[index]], "", ""
            )
            own[name] = OwnLink(name, peer, label, label + 1, number + 1, alive, alive)
        return own

    def record(self, router: int, part: int, condition: Condition) -> nsu.Record:
        """What the router says in this part of its NSU. `raw` is the body alone."""
        if part == nsu.PREFIXES:
            return self._no_prefixes[router]
        if part == nsu.DEMAND:
            rates = condition.rates_bps[self.first_flow[router] : self.first_flow[router + 1]]
            return self._demand_record(router, rates.tobytes())
        links = self.leaving[router]
        return self._links_record(
            router, tuple(condition.up[links].tolist()), tuple(condition.capacity_bps[links].tolist())
        )

    def _make_links_record(
        self, router: int, up: tuple[bool, ...], capacities: tuple[int, ...]
    ) -> nsu.Record:
        network, me = self.network, self.network.routers[router]
        interfaces = {
            network.interfaces[index]: InterfaceConfig(
                metric=(link := network.links[index]).metric,
                capacity_bps=capacity,
                risk_groups=link.risk_groups,
                drained=link.drained,
            )
            for index, capacity in zip(self.leaving[router], capacities, strict=True)
        }
        config = self.config.model_copy(update={"site": me.site, "interfaces": interfaces})
        body = links_body(config, self._own_links(router, up).values(), {}, Intent(drained=me.drained), 0)
        return _record(me.name, nsu.LINKS, body)

    def _make_demand_record(self, router: int, rates: bytes) -> nsu.Record:
        flows, rows = self.flows, self.flows_from(router)
        columns = flows.targets[rows], flows.classes[rows], np.frombuffer(rates, np.int64)
        measured = {
            (self.target_keys[target], flows.class_names[kind]): bps
            for target, kind, bps in zip(*(column.tolist() for column in columns), strict=True)
        }
        return _record(self.network.names[router], nsu.DEMAND, demand_body(self.config, measured))


class Views:
    """The views that start from one condition. Routers that have heard the same news share the work."""

    def __init__(self, fleet: Fleet, condition: Condition) -> None:
        self.condition = condition
        self._fleet = fleet
        self._records: nsu.Records = {
            (name, part): fleet.record(router, part, condition)
            for router, name in enumerate(fleet.network.names)
            for part in (nsu.LINKS, nsu.PREFIXES, nsu.DEMAND)
        }
        self._parts = lru_cache(64)(lambda _news: list[View]())

    def of(self, router: int, news: nsu.Records | None = None, local: Condition | None = None) -> View:
        """The router's view, once it has heard this news and knows that its own links are as in `local`."""
        name, news = self._fleet.network.names[router], news or {}
        own_links = self._fleet.own_links(router, local or self.condition)
        parts = self._parts(frozenset((key, record.body_checksum) for key, record in news.items()))
        shared = next((view for view in parts if name in view.topology.routers), None)
        if shared is None:
            shared = build_view(name, {**self._records, **news}, own_links)
            assert shared is not None
            parts.append(shared)
        return replace(shared, me=name, own_links=own_links)

    def islands(self) -> list[View]:
        """One view for each connected part of the network."""
        views: list[View] = []
        for router, name in enumerate(self._fleet.network.names):
            if not any(name in view.topology.routers for view in views):
                views.append(self.of(router))
        return views


def _record(origin: str, part: int, body: bytes) -> nsu.Record:
    try:
        content = nsu.read_body(origin, part, body)
    except nsu.BadNsuError as error:
        raise InputError(f"the other agents would refuse the NSU of {quote(origin)}: {error}") from None
    return nsu.Record(origin, part, 0, 0, body, nsu.checksum(body), content, 0, 0, NEVER)


def _leaving_their_site(network: Network) -> Demands:
    demands = network.demands or Demands.of([], [], [], [])
    home = np.full(len(network.routers), -1)
    for target, members in enumerate(network.sites.values(), len(network.routers)):
        home[members] = target
    return demands.scaled((home[demands.sources] != demands.targets).astype(np.float64))


def _diameter(network: Network) -> int:
    """The most hops on a shortest path."""
    scale = len(network.routers)
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from(
        (link.source, link.target, link.metric * scale + 1) for link in network.links
    )
    lengths = nx.all_pairs_dijkstra_path_length(graph)
    return int(max((length % scale for _, each in lengths for length in each.values()), default=0))
