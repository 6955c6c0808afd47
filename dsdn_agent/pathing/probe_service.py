"""Sends path probes, and tells Pathing which paths drop them."""

import asyncio
import contextlib
import hashlib
import os
import socket
import time

import structlog

from dsdn_agent.bus import Bus, Subscription
from dsdn_agent.model.routing import FailedPaths, Routing
from dsdn_agent.model.view import Hops
from dsdn_agent.pacing import NEVER
from dsdn_agent.pathing.probe_packet import ETHERTYPE_MPLS, MPLS_IN_UDP_PORT, TTL, probe_packet
from dsdn_agent.pathing.probes import Prober
from dsdn_agent.platform import Platform

log = structlog.get_logger()

READS_AT_ONCE = 256
# Probing waits for routes to rest, which keeps it out of the way of convergence.
FOLLOW_DELAY = 0.25


class PathProbes:
    def __init__(self, bus: Bus, platform: Platform) -> None:
        self._bus = bus
        self._platform = platform
        self._prober = Prober(bus.config.value.probes)
        self._secret = os.urandom(16)
        self._routing: Routing | None = None
        self._tokens: dict[bytes, Hops] = {}

    async def run(self) -> None:
        try:
            sender = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        except OSError:
            if self._bus.config.value.probes.enabled:
                log.info("path probes are off: they need CAP_NET_RAW")
            return
        with sender, Subscription(self._bus.config) as inputs:
            while True:
                if self._bus.config.value.probes.enabled:
                    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as receiver:
                        receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, TTL)
                        receiver.bind(("::", 0))
                        await self._probe(sender, receiver)
                    self._bus.failed_paths.publish(FailedPaths())
                    self._bus.report("probes", "fib", [])
                await inputs.wait()

    async def _probe(self, sender: socket.socket, receiver: socket.socket) -> None:
        """Replies wait in the socket until a decision needs them."""
        bus, prober = self._bus, self._prober
        with Subscription(bus.config, bus.fib) as inputs:
            while bus.config.value.probes.enabled:
                prober.config = bus.config.value.probes
                if bus.fib.value.programmed is not self._routing:
                    await asyncio.sleep(FOLLOW_DELAY)
                    self._follow(bus.fib.value.programmed)
                self._receive(receiver)
                for hops in prober.poll(time.monotonic()):
                    self._send(sender, receiver, hops)
                self._publish(prober.failed)
                await inputs.wait(prober.deadline if self._routing else NEVER)

    def _follow(self, routing: Routing | None) -> None:
        self._routing = routing
        if routing:
            self._prober.follow(routing)
            self._tokens = {token: hops for token, hops in self._tokens.items() if self._prober.watches(hops)}

    def _send(self, sender: socket.socket, receiver: socket.socket, hops: Hops) -> None:
        assert self._routing is not None
        view = self._routing.view
        link = view.own_links[view.topology.links[hops[0]].interface]
        in_udp = self._carries_only_ip(link.interface)
        if not (in_udp or link.peer.mac) or not link.peer.address.startswith("fe80:"):
            # There is no way to address a probe, which is no fault of the path.
            self._prober.returned(hops)
            return
        token = hashlib.blake2b(repr(hops).encode(), key=self._secret, digest_size=12).digest()
        self._tokens[token] = hops
        packet = probe_packet(view.topology, hops, link.peer.address, receiver.getsockname()[1], token)
        name = self._platform.kernel_name(link.interface)
        # A probe that cannot be sent is a probe that is lost.
        with contextlib.suppress(OSError):
            if in_udp:
                receiver.sendto(packet, (link.peer.address, MPLS_IN_UDP_PORT, 0, socket.if_nametoindex(name)))
            else:
                sender.sendto(
                    packet, (name, ETHERTYPE_MPLS, 0, 0, bytes.fromhex(link.peer.mac.replace(":", "")))
                )

    def _carries_only_ip(self, name: str) -> bool:
        interface = (self._bus.interfaces.value or {}).get(name)
        return self._platform.profile.kernel_routing and interface is not None and not interface.mac

    def _receive(self, receiver: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(READS_AT_ONCE):
                if hops := self._tokens.get(receiver.recv(64)):
                    self._prober.returned(hops)

    def _publish(self, failed: FailedPaths) -> None:
        bus, before = self._bus, self._bus.failed_paths.value
        if failed == before or self._routing is None:
            return
        links = self._routing.view.topology.links

        def spelt(hops: Hops) -> str:
            return " > ".join([self._bus.config.value.router_id, *(links[key].target for key in hops)])

        for hops in sorted(failed.paths - before.paths)[:10]:
            bus.note("probe", f"probes do not return on {spelt(hops)}")
        for hops in sorted(before.paths - failed.paths)[:10]:
            if links.keys() >= set(hops):
                bus.note("probe", f"probes return again on {spelt(hops)}")
        shortest = min(failed.paths, key=lambda hops: (len(hops), hops), default=None)
        bus.report("probes", "fib", [f"probes do not return on {spelt(shortest)}"] if shortest else [])
        bus.failed_paths.publish(failed)
