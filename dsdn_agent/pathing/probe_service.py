"""The sockets of path probes."""

import asyncio
import contextlib
import hashlib
import os
import socket
from collections.abc import Callable, Iterator

import structlog

from dsdn_agent.bus import Bus
from dsdn_agent.model.view import Hops, View
from dsdn_agent.pathing.probe_core import PathProbes
from dsdn_agent.pathing.probe_packet import ETHERTYPE_MPLS, MPLS_IN_UDP_PORT, TTL, probe_packet
from dsdn_agent.platform import Platform
from dsdn_agent.runtime import Runtime

log = structlog.get_logger()

READS_AT_ONCE = 256


async def probe_paths(bus: Bus, runtime: Runtime, platform: Platform) -> None:
    try:
        link_layer = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    except OSError:
        if bus.config.value.probes.enabled:
            log.info("path probes are off: they need CAP_NET_RAW")
        return
    with link_layer, contextlib.closing(ProbeSockets(bus, platform, link_layer)) as sockets:
        PathProbes(bus, runtime, sockets)
        await asyncio.Future()


class ProbeSockets:
    def __init__(self, bus: Bus, platform: Platform, link_layer: socket.socket) -> None:
        self._bus = bus
        self._platform = platform
        self._link_layer = link_layer
        # Probes come back to this socket. It is open only while paths are probed.
        self._udp: socket.socket | None = None
        self._secret = os.urandom(16)
        self._tokens: dict[bytes, Hops] = {}

    def send(self, view: View, hops: Hops) -> bool:
        link = view.own_links[view.topology.links[hops[0]].interface]
        in_udp = self._carries_only_ip(link.interface)
        if not (in_udp or link.peer.mac) or not link.peer.address.startswith("fe80:"):
            return False
        udp = self._udp = self._udp or _open_udp()
        token = hashlib.blake2b(repr(hops).encode(), key=self._secret, digest_size=12).digest()
        self._tokens[token] = hops
        packet = probe_packet(view.topology, hops, link.peer.address, udp.getsockname()[1], token)
        name = self._platform.kernel_name(link.interface)
        # A probe that cannot be sent is a probe that is lost.
        with contextlib.suppress(OSError):
            if in_udp:
                udp.sendto(packet, (link.peer.address, MPLS_IN_UDP_PORT, 0, socket.if_nametoindex(name)))
            else:
                mac = bytes.fromhex(link.peer.mac.replace(":", ""))
                self._link_layer.sendto(packet, (name, ETHERTYPE_MPLS, 0, 0, mac))
        return True

    def returned(self) -> Iterator[Hops]:
        if self._udp is None:
            return
        with contextlib.suppress(BlockingIOError):
            for _ in range(READS_AT_ONCE):
                if hops := self._tokens.get(self._udp.recv(64)):
                    yield hops

    def keep_only(self, is_watched: Callable[[Hops], bool]) -> None:
        self._tokens = {token: hops for token, hops in self._tokens.items() if is_watched(hops)}

    def close(self) -> None:
        if self._udp:
            self._udp.close()
        self._udp, self._tokens = None, {}

    def _carries_only_ip(self, name: str) -> bool:
        interface = (self._bus.interfaces.value or {}).get(name)
        return self._platform.profile.kernel_routing and interface is not None and not interface.mac


def _open_udp() -> socket.socket:
    udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, TTL)
    udp.bind(("::", 0))
    return udp
