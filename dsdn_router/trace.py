"""What the router does with a packet: bpf/forward.bpf.c again, in Python, on the RIB."""

import ipaddress
import struct
from typing import Any, NamedTuple

import grpc

from dsdn_core.label_keys import two_labels
from dsdn_core.networks import Network, covering
from dsdn_core.proto import router_pb2_grpc
from dsdn_core.proto.router_pb2 import TracedPacket, TraceRequest, TraceResponse
from dsdn_router.config import DEFAULT_INSTANCE
from dsdn_router.entries import MAX_BACKUPS, Address, NextHop, Ref, Route
from dsdn_router.memory import MemoryForwarder
from dsdn_router.rib import Rib

_ETHERNET_BYTES = 14
_LABEL_BYTES = 4
_UDP = 17
_PROTOCOLS_WITH_PORTS = (6, _UDP, 132)
_FIELD_LIMITS = {
    "dscp": 63,
    "protocol": 255,
    "ttl": 255,
    "source_port": 65535,
    "destination_port": 65535,
    "length": 65535,
}


class Choice(NamedTuple):
    next_hop: Ref
    backup: bool


class Tracer:
    """Follows one packet."""

    def __init__(self, rib: Rib, packet: TracedPacket, ingress: str = "") -> None:
        self._rib = rib
        self._forwarder = rib.forwarder
        self._ingress = ingress
        self.packet = TracedPacket(protocol=_UDP, ttl=64, length=100)
        self.packet.MergeFrom(packet)
        self._destination = ipaddress.ip_address(packet.destination)
        self._source = ipaddress.ip_address(packet.source) if packet.source else type(self._destination)(1)
        self.choice: Choice | None = None
        if self._source.version != self._destination.version:
            raise ValueError("the source and the destination are of different IP versions")
        if ingress and ingress not in self._forwarder.interfaces:
            raise ValueError(f"there is no interface {ingress[:255]!r}")
        for name, limit in _FIELD_LIMITS.items():
            if getattr(packet, name) > limit:
                raise ValueError(f"{name} is at most {limit}")

    def run(self) -> TraceResponse:
        if self._ingress and not self._forwarder.interfaces[self._ingress].up:
            return self._drop("the interface is down")
        return self._switch() if self.packet.labels else self._route()

    def _route(self) -> TraceResponse:
        if self.packet.ttl <= 1:
            return TraceResponse(action=TraceResponse.ACTION_KERNEL, reason="its TTL expired")
        if _stays_on_link(self._source) or _stays_on_link(self._destination):
            return self._to_kernel("it is link-local or multicast")
        source = self._source if self.packet.source else None
        found = self._forwarder.route_to(self._destination, self._ingress, source)
        is_from_core = self._forwarder.is_core(self._ingress)
        if not found.into_dsdn:
            reason = (
                "the kernel has a better route"
                if found.interface
                else "no prefix with a usable next hop matches"
            )
            return self._to_kernel(
                "it came from another dSDN router" if is_from_core else reason, found.interface
            )
        if is_from_core:
            return self._drop("it came from another dSDN router, and its only route is a second path")
        if self._forwarder.is_ignored(self._ingress):
            return self._drop("it came from an ignored interface, and its only route is into dSDN")
        instance, _ = self._forwarder.config.classify(self.packet.dscp)
        route = self._longest_match(instance, found.key) or self._longest_match(DEFAULT_INSTANCE, found.key)
        if route is None:
            return self._drop("no prefix of its class matches")
        self.choice = self._choose(route.group)
        return self._send(self.choice, 0) if self.choice else self._to_kernel("no next hop is usable")

    def _switch(self) -> TraceResponse:
        label = self.packet.labels[0]
        if not self._forwarder.accepts_labels(self._ingress):
            return self._drop("the interface accepts no labels")
        entries, top_two = self._rib.labels.entries, self.packet.labels[:2]
        of_two = entries.get((DEFAULT_INSTANCE, two_labels(*top_two))) if label and top_two[1:] else None
        route = of_two or entries.get((DEFAULT_INSTANCE, label))
        if route is None:
            return self._drop(f"label {label} has no entry")
        if self.packet.ttl <= 1:
            return TraceResponse(action=TraceResponse.ACTION_KERNEL, reason="its TTL expired")
        self.choice = self._choose(route.group)
        if self.choice is None:
            return self._drop(f"label {label} has no usable next hop")
        pops = bool(of_two) + max(route.pops, self._rib.next_hops.entries[self.choice.next_hop].pop)
        if pops > len(self.packet.labels):
            return self._drop(f"label {label} pops more labels than there are")
        return self._send(self.choice, pops)

    def _longest_match(self, instance: str, key: Network | None) -> Route | None:
        prefixes = ((instance, *each) for each in covering(key)) if key else ()
        return next(filter(None, map(self._rib.prefixes.entries.get, prefixes)), None)

    def _choose(self, group: Ref) -> Choice | None:
        flow = flow_hash(self._forwarder.hash_seed, self._source, self._destination, self.packet)
        for ref in [group, *self._rib.backups(group)][: 1 + MAX_BACKUPS]:
            first = ref[0], self._forwarder.buckets[ref].member(flow)
            if hop := first if self._usable(first) else self._survivor(ref, flow):
                return Choice(hop, ref != group)
        return None

    def _survivor(self, ref: Ref, flow: int) -> Ref | None:
        """One of the usable members, drawn by weight in a single pass."""
        group = self._rib.groups.entries[ref]
        chosen, total = None, 0
        for place, (index, weight) in enumerate(zip(group.members, group.weights, strict=True)):
            if self._usable((ref[0], index)):
                total += weight
                if _mix(flow, place + 1) % total < weight:
                    chosen = ref[0], index
        return chosen

    def _usable(self, ref: Ref) -> bool:
        return self._forwarder.usable(self._rib.next_hops.entries[ref])

    def _send(self, choice: Choice, pops: int) -> TraceResponse:
        hop = self._rib.next_hops.entries[choice.next_hop]
        if hop.discards:
            return self._drop("its route discards it")
        interface = self._forwarder.egress(hop)
        assert interface, "a usable next hop has an interface"
        response = TraceResponse(
            action=TraceResponse.ACTION_FORWARD,
            packet=self.packet,
            interface=interface.name,
            next_hop=choice.next_hop[1],
            backup=choice.backup,
        )
        response.packet.labels[:] = [*hop.push, *self.packet.labels[pops:]]
        response.packet.ttl -= 1
        outer = _outer_bytes(hop) if response.packet.labels and not interface.mac else 0
        if wire_bytes(response.packet) - _ETHERNET_BYTES + outer > interface.mtu:
            return self._drop(f"it is too big for the MTU of {interface.name}, {interface.mtu}")
        return response

    def _to_kernel(self, reason: str, interface: str = "") -> TraceResponse:
        subnet = self._forwarder.connected(self._destination)
        return TraceResponse(
            action=TraceResponse.ACTION_KERNEL,
            reason=reason,
            packet=self.packet,
            interface=subnet.name if subnet else interface,
        )

    def _drop(self, reason: str) -> TraceResponse:
        return TraceResponse(action=TraceResponse.ACTION_DROP, reason=reason)


class TraceService(router_pb2_grpc.ForwardingServicer):
    def __init__(self, rib: Rib) -> None:
        self._rib = rib

    async def Trace(
        self, request: TraceRequest, context: grpc.aio.ServicerContext[Any, Any]
    ) -> TraceResponse:
        try:
            tracer = Tracer(self._rib, request.packet, request.interface)
        except ValueError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error)[:500])
        response = tracer.run()
        if count := request.count:
            forwarder = self._rib.forwarder
            if not isinstance(forwarder, MemoryForwarder):
                await context.abort(grpc.StatusCode.FAILED_PRECONDITION, "eBPF counts only real packets")
            if request.interface:
                forwarder.count_received(request.interface, count, count * wire_bytes(tracer.packet))
            if response.interface:
                hop = tracer.choice.next_hop if tracer.choice else None
                forwarder.count_sent(response.interface, hop, count, count * wire_bytes(response.packet))
        return response


def wire_bytes(packet: TracedPacket) -> int:
    return _ETHERNET_BYTES + _LABEL_BYTES * len(packet.labels) + packet.length


def _outer_bytes(hop: NextHop) -> int:
    """The IP and UDP headers that labels need on a link with no Ethernet header."""
    return 28 if hop.address and hop.address.version == 4 else 48


def flow_hash(seed: int, source: Address, destination: Address, packet: TracedPacket) -> int:
    ports = (packet.source_port, packet.destination_port)
    if packet.protocol not in _PROTOCOLS_WITH_PORTS:
        ports = (0, 0)
    fields = source.packed.ljust(16, b"\0") + destination.packed.ljust(16, b"\0") + struct.pack("!HH", *ports)
    state = seed
    for word in (*struct.unpack("=9I", fields), packet.protocol):
        state = _mix(state, word)
    return state


def _mix(state: int, word: int) -> int:
    """MurmurHash3's finaliser, which Austin Appleby placed in the public domain."""
    state ^= word
    state = (state ^ state >> 16) * 0x85EBCA6B & 0xFFFFFFFF
    state = (state ^ state >> 13) * 0xC2B2AE35 & 0xFFFFFFFF
    return state ^ state >> 16


def _stays_on_link(address: Address) -> bool:
    first = address.packed[0]
    reserved = first >= 224 or first == 127 if address.version == 4 else first == 0xFF
    return reserved or address.is_link_local or address.is_unspecified
