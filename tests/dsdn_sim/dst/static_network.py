"""Routers with no clock: the agent's planner and reconciler program the RIB of `dsdn router`."""

import ipaddress

from dsdn_agent.config import AgentConfig
from dsdn_agent.model import nsu
from dsdn_agent.model.fib import FibStatus
from dsdn_agent.model.local import Adjacency, AdjacencyState, Intent, Peer
from dsdn_agent.pathing.planner import Planner
from dsdn_agent.pathing.solve_rpc import read_placement, solve_request
from dsdn_agent.platform import platform_of
from dsdn_agent.programmer import gribi
from dsdn_agent.programmer.entries import EntryBuilder
from dsdn_agent.programmer.reconciler import Reconciler
from dsdn_agent.statedb import advertisement
from dsdn_agent.statedb.own_links import OwnLinks
from dsdn_agent.statedb.views import build_view
from dsdn_core.proto.gribi_pb2 import AFTOperation
from dsdn_core.proto.router_pb2 import TracedPacket, TraceResponse
from dsdn_router.config import RouterConfig
from dsdn_router.memory import MemoryForwarder
from dsdn_router.rib import Rib
from dsdn_router.trace import Tracer
from te_solver import solve
from te_solver.wire import from_request, to_response


class Box:
    def __init__(self, number, peers, settings):
        self.name, self.host, self.peers = f"r{number}", f"10.0.{number}.9", peers
        self.config = AgentConfig(
            router_id=self.name, insecure=True, classes=[{"name": "default"}], **settings
        )
        interfaces = {"host": {"addresses": [f"10.0.{number}.1/24"]}} | {name: {} for name in peers}
        self.rib = Rib(MemoryForwarder(RouterConfig(forwarder="memory", interfaces=interfaces), self.name))
        self.dead = set()
        self._records = {}
        self.view = self.placement = self.routing = None
        self._own, self._builder = OwnLinks(self.name), EntryBuilder()
        self._planner = Planner(node_bypasses=self.config.te.node_bypass)
        self._reconciler = Reconciler(ack_timeout=5)

    def records(self):
        adjacencies = {
            name: Adjacency(AdjacencyState.DOWN if name in self.dead else AdjacencyState.UP, peer)
            for name, peer in self.peers.items()
        }
        self._own.update(
            self.config.labels, {}, adjacencies, FibStatus(frozenset(), frozenset(self.peers)), 0
        )
        bodies = {
            nsu.LINKS: advertisement.links_body(self.config, self._own.links.values(), {}, Intent(), 0),
            nsu.PREFIXES: advertisement.prefixes_body([ipaddress.ip_network(f"{self.host}/24", False)], ()),
            nsu.DEMAND: advertisement.demand_body(self.config, {}),
        }
        for part, body in bodies.items():
            # As in the database, an unchanged body keeps its content, which views rely on to save work.
            if (self.name, part) not in self._records or self._records[self.name, part].raw != body:
                content = nsu.read_body(self.name, part, body)
                self._records[self.name, part] = nsu.Record(self.name, part, 1, 0, body, 0, content, 0, 0, 0)
        return self._records

    def learn(self, records):
        self.view = build_view(self.name, records, self._own.links, self.view)

    def solve(self):
        request = solve_request(self.view, self.config.te.bypass)
        reply = to_response(solve(*from_request(request), threads=1))
        self.placement = read_placement(self.view, request, reply)
        self._program(self._planner.plan(self.view, self.placement))

    def plan_without_solver(self, node_bypasses):
        self._program(Planner(node_bypasses=node_bypasses).plan(self.view, None))

    def repair(self):
        self._program(self._planner.repair(self.view, self.placement))

    def _program(self, routing):
        self.routing, profile = routing, platform_of(self.config.router).profile
        self._reconciler.want(self._builder.build(routing, self.config.class_instances).fib)
        while batch := self._reconciler.next_batch(0):
            for each in batch:
                verb = AFTOperation.DELETE if each.value is None else AFTOperation.ADD
                message = AFTOperation(network_instance="DEFAULT", op=verb)
                gribi._encode(message, each, profile)
                self.rib.apply(message)
                self._reconciler.finished(each.id, None, 0)
        self.rib.finish_batch()


class StaticNetwork:
    def __init__(self, edges, settings):
        """`settings(number, interfaces)` gives the config of each router."""
        peers = {number: {} for edge in edges for number in edge}
        self.cables = []
        for one, other in edges:
            near, far = (f"eth{len(peers[number]) + 1}" for number in (one, other))
            peers[one][near] = Peer(f"r{other}", far, "fe80::1", "")
            peers[other][far] = Peer(f"r{one}", near, "fe80::1", "")
            self.cables.append(((f"r{one}", near), (f"r{other}", far)))
        self.boxes = {f"r{n}": Box(n, each, settings(n, each)) for n, each in peers.items()}
        self.flood()
        for box in self.boxes.values():
            box.solve()

    def flood(self):
        records = {key: record for box in self.boxes.values() for key, record in box.records().items()}
        for box in self.boxes.values():
            box.learn(records)

    def cut(self, cable, silently=False):
        for router, interface in cable:
            self.boxes[router].dead.add(interface)
            if not silently:
                self.boxes[router].rib.forwarder.set_enabled(interface, False)

    def send(self, source, target, port=0):
        packet = TracedPacket(destination=self.boxes[target].host, source_port=port, ttl=255)
        return self._follow(source, "host", packet, [])

    def send_on(self, source, path, target):
        peer = self.boxes[source].peers[path.interface]
        packet = TracedPacket(destination=self.boxes[target].host, labels=path.labels, ttl=255)
        return self._follow(peer.router, peer.interface, packet, [(source, path.interface)])

    def _follow(self, router, ingress, packet, crossed):
        """Whether it is delivered, and the router and interface of each link that it crosses."""
        while True:
            box = self.boxes[router]
            response = Tracer(box.rib, packet, ingress).run()
            assert "TTL" not in response.reason, f"it loops: {crossed[:20]}"
            if response.action != TraceResponse.ACTION_FORWARD or response.interface in box.dead:
                return response.interface == "host", crossed
            crossed.append((router, response.interface))
            (router, ingress, *_), packet = box.peers[response.interface], response.packet
