"""A small random network, and what must be true of it once it has settled."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import networkx

from dsdn_agent.config import AgentConfig
from dsdn_agent.health.progress import is_settled
from dsdn_agent.model.fib import Fib
from dsdn_agent.model.local import AdjacencyState, Rates
from dsdn_agent.model.nsu import Problem
from dsdn_agent.model.routing import Routing
from dsdn_agent.pathing.planner import Planner
from dsdn_core.ids import router_key
from dsdn_sim.clock import Clock
from dsdn_sim.dst.hardware import CAPACITY_BPS, FORBIDDEN_TAG, Box, Plug
from dsdn_sim.dst.node import Node
from dsdn_sim.dst.packets import Flow, Packets
from dsdn_sim.dst.policies import Policies
from dsdn_sim.dst.telemetry import mismeasured, send_traffic

# The share of networks whose agents measure their traffic, and flood their health.
MEASURING = 0.1
_SHARES_WITH_NODE_BYPASSES = (0.0, 0.5, 1.0, 1.0)
_ONE_CLASS = [{"name": "default"}]
_TWO_CLASSES = [{"name": "realtime", "dscp": [46]}, *_ONE_CLASS]
# No file is read: the keys are those of `keys.py`.
_TLS: dict[str, Any] = {"tls": {"ca": "ca.crt", "cert": "router.crt", "key": "router.key"}}


class World:
    def __init__(self, clock: Clock, routers: int, signs: bool = False, obeys: bool = False) -> None:
        random = clock.random
        self.clock = clock
        self.packets = Packets()
        # With few labels they clash, so that a router which loses its state file gives them new meanings.
        self.few_labels = clock.chance(0.15)
        self._shared = self._shared_settings()
        if signs:
            self._shared |= {"signatures": {"required": clock.chance(0.3)}}
        self._trust = _TLS if signs else {"insecure": True}
        self._obeys = obeys
        cables = self._cables(routers)
        self.nodes = [
            Node(clock, self._config(number, sum(number in ends for ends in cables)), self.packets)
            for number in range(routers)
        ]
        self.plugs: list[Plug] = []
        for one, other in cables:
            delay = random.choice((0.0005, 0.005, 0.04))
            near, far = (self._plug(self.nodes[number], delay) for number in (one, other))
            near.far, far.far = far, near
        self.measures = clock.chance(MEASURING)
        able = 1.0 if obeys else random.choice(_SHARES_WITH_NODE_BYPASSES)
        for node in self.nodes:
            node.router.label_lookup_depth = 1 + clock.chance(able)
            node.demand, node.measures = self.draw_demand(node), self.measures
            if self.measures:
                send_traffic(node, self.nodes)
        self.policies = Policies(clock, self.nodes) if obeys else None
        if self.policies:
            self.packets.strict_headend = headend = self.policies.headend
            # The headend's file has its policies, and the others' keep the meaning of labels that clash.
            self.packets.relied_on = self.nodes if self.few_labels else [headend]
        self.packets.start(self.nodes)
        clock.note(f"cables: {', '.join(f'{plug}-{plug.far}' for plug in self.plugs[::2])}; {self._shared}")

    def draw_demand(self, source: Node) -> Rates:
        """Often more than one path carries, so that routes have several."""
        random = self.clock.random
        return {
            (router_key(node.name), name): random.randrange(CAPACITY_BPS)
            for node in self.nodes
            for name in node.config.class_names
            if node is not source and self.clock.chance(0.4)
        }

    def node_of(self, plug: Plug) -> Node:
        return next(node for node in self.nodes if node is plug.node)

    def islands(self, without: Node | None = None) -> list[list[Node]]:
        graph = networkx.Graph((plug.node, plug.far.node) for plug in self.plugs if plug.works)
        graph.add_nodes_from(self.nodes)
        graph.remove_nodes_from([without])
        parts = networkx.connected_components(graph)
        return [[node for node in self.nodes if node in part] for part in parts]

    def unsettled(self) -> Iterator[str]:
        """All that is not yet as it must be, the earliest stage first."""
        for plug in self.plugs:
            agent = self.node_of(plug).agent
            adjacency = (agent.bus.adjacencies.value or {}).get(plug.interface) if agent else None
            up = adjacency and adjacency.state is AdjacencyState.UP and not adjacency.reason
            if adjacency is None or (not up if plug.works else adjacency.usable):
                yield f"the cable at {plug} {'works' if plug.works else 'is dead'}, and it has {adjacency}"
        for island in self.islands():
            yield from _disagreements(island, self.is_allowed)
            yield from self.policies.disagreements(island) if self.policies else ()
            for flow, why in self.packets.losses.items():
                if self.must_arrive(flow, island):
                    yield f"a packet from {flow} is lost: {why}"

    def must_arrive(self, flow: Flow, island: list[Node]) -> bool:
        return flow.source in island and flow.target in island and self.is_allowed(flow.source, flow.target)

    def is_allowed(self, source: Box, target: Box) -> bool:
        return self.policies is None or self.policies.allows(source, target)

    def _shared_settings(self) -> dict[str, Any]:
        random = self.clock.random
        labels: dict[str, Any] = {"encoding": random.choice(("plain", "sublabel"))}
        if self.few_labels:
            labels |= {"count": 24, "sublabel_width": 4}
        return {
            "labels": labels,
            "hello": {"interval_ms": random.choice((500, 1000, 1000)), "grace_s": random.choice((5, 120))},
            "classes": _TWO_CLASSES if self.clock.chance(0.15) else _ONE_CLASS,
            "probes": {"enabled": self.clock.chance(0.3)},
            "te": {"bypass": random.choice(("shortest", "capacity", "k-shortest", "k-capacity"))},
        }

    def _cables(self, routers: int) -> list[tuple[int, ...]]:
        """A line, mostly closed to a ring, with the odd chord or parallel cable."""
        random = self.clock.random
        order = random.sample(range(routers), routers)
        cables: list[tuple[int, ...]] = list(itertools.pairwise(order))
        if self.clock.chance(0.75):
            cables.append((order[-1], order[0]))
        return cables + [
            tuple(random.sample(order, 2)) for _ in range(random.choice((0, 0, 1, routers // 2)))
        ]

    def _config(self, number: int, ports: int) -> AgentConfig:
        interfaces: dict[str, dict[str, Any]] = {
            f"eth{port + 1}": {
                "metric": self.clock.random.choice((10, 10, 35)),
                "capacity_bps": CAPACITY_BPS,
            }
            for port in range(ports)
        }
        for interface in interfaces.values() if self._obeys else ():
            interface["tags"] = [FORBIDDEN_TAG] * self.clock.chance(0.15)
            interface["delay_ms"] = self.clock.random.choice((1, 8, 30))
        own = {"router_id": f"r{number}", "prefixes": {"static": [f"10.0.{number}.0/24"]}}
        return AgentConfig.model_validate({**self._trust, "interfaces": interfaces, **own, **self._shared})

    def _plug(self, node: Node, delay: float) -> Plug:
        plug = Plug(node, f"eth{len(node.plugs) + 1}", delay)
        node.plugs[plug.interface] = plug
        self.plugs.append(plug)
        return plug


def _disagreements(island: list[Node], is_allowed: Callable[[Box, Box], bool]) -> Iterator[str]:
    names = {node.name for node in island}
    links = sum(plug.works for node in island for plug in node.plugs.values())
    views, placements = set(), set()
    for node in island:
        if (agent := node.agent) is None:
            yield f"{node.name} has no agent"
            return
        bus = agent.bus
        view, placement, routing = bus.view.value, bus.placement.value, bus.routing.value
        if not (view and placement and routing):
            yield f"{node.name} has no view, placement or routing"
            return
        if view.topology.routers.keys() != names or len(view.topology.links) != links:
            yield f"{node.name} sees {list(view.topology.routers)} and {len(view.topology.links)} links"
        views.add(view.digest)
        placements.add(placement.digest)
        if len(views) > 1 or len(placements) > 1:
            yield f"the view or placement of {node.name} differs from that of {island[0].name}"
        if routing.view is not view or not routing.final:
            yield f"the routes of {node.name} are not those of its view"
        if _filled(node.router.tables) != _filled(agent.session.core.wanted):
            yield f"the FIB of {node.name} is not what its agent wants"
        afresh = Planner(node_bypasses=node.router.label_lookup_depth > 1).plan(view, placement)
        if _choices(routing) != _choices(afresh):
            yield f"the routes of {node.name} depend on its history"
        if not is_settled(bus):
            yield f"{node.name} does not call itself settled"
        if node.measures:
            yield from mismeasured(node, bus, [each for each in island if is_allowed(node, each)])
            if not bus.health.value or _unexplained(node, bus.health.value.problems):
                yield f"{node.name} floods {bus.health.value}"
        for problem in _unexplained(node, bus.all_problems()):
            yield f"{node.name} still reports that {problem.text}"


def _choices(routing: Routing) -> object:
    return routing.routes, routing.node_bypasses, routing.steered


def _unexplained(node: Node, problems: Iterable[Problem]) -> list[Problem]:
    """A one-way cable is rightly named, and a router that has outbid itself says so for a while."""
    dead = tuple(f"{name}: " for name, plug in node.plugs.items() if not plug.works)
    return [each for each in problems if not each.text.startswith((*dead, "duplicate router id"))]


def _filled(fib: Fib) -> Fib:
    return {table: entries for table, entries in fib.items() if entries}
