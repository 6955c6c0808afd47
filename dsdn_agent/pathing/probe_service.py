"""The sockets of probes: labelled ones that turn back at the end of a path, and echoes to the egress."""

import asyncio
import contextlib
import hashlib
import os
import socket
import time
from collections.abc import Callable, Iterable
from typing import Protocol

from dsdn_agent.bus import Bus
from dsdn_agent.model.view import Hops, View
from dsdn_agent.pathing.egress_probes import EgressProbes, egress_addresses
from dsdn_agent.pathing.probe_core import PathProbes
from dsdn_agent.pathing.probe_packet import ETHERTYPE_MPLS, MPLS_IN_UDP_PORT, TTL, probe_packet
from dsdn_agent.platform import Platform
from dsdn_agent.runtime import Runtime
from dsdn_core.errors import OperationError

TOKEN_BYTES = 12
# Before the token, this asks for the token back.
ECHO_REQUEST = b"?"


class SharedPort(Protocol):
    """The UDP socket of hellos."""

    port: int
    probe_arrived: Callable[[bytes, str, int], None]

    def send_routed(self, data: bytes, source: str, host: str, port: int) -> None: ...


class ProbeSockets:
    def __init__(self, bus: Bus, platform: Platform, shared: SharedPort) -> None:
        self._bus = bus
        self._platform = platform
        self._shared = shared
        self._link_layer: socket.socket | None = None
        self._secret = os.urandom(16)
        self._paths: dict[bytes, Hops] = {}
        self._returned: set[Hops] = set()
        self._echoes: dict[bytes, str] = {}
        self._answered: set[str] = set()
        self._pings: dict[bytes, asyncio.Future[float]] = {}
        shared.probe_arrived = self._arrived

    async def run(self, runtime: Runtime) -> None:
        config = self._bus.config.value
        # Only this listener hears a link-local datagram to all nodes.
        if not config.listen.startswith("[::]:"):
            return
        EgressProbes(self._bus, runtime, self)
        try:
            self._link_layer = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        except OSError:
            off = "path probes are off: give the agent CAP_NET_RAW, or set `probes.enabled: false`"
            self._bus.warn("probes", "config", [off] if config.probes.enabled else [])
            return
        with self._link_layer:
            PathProbes(self._bus, runtime, self)
            await asyncio.Future()

    # What the cores call.

    def send(self, view: View, hops: Hops) -> bool:
        token = self._token(hops)
        self._paths[token] = hops
        return self._send_labelled(view, hops, token)

    def returned(self) -> Iterable[Hops]:
        returned, self._returned = self._returned, set()
        return returned

    def keep_only(self, is_watched: Callable[[Hops], bool]) -> None:
        self._paths = {token: hops for token, hops in self._paths.items() if is_watched(hops)}

    def close(self) -> None:
        self._paths, self._returned = {}, set()

    def send_echo(self, address: str) -> None:
        token = self._token(address)
        self._echoes[token] = address
        self._send_routed(ECHO_REQUEST + token, address, self._shared.port)

    def answered(self) -> Iterable[str]:
        answered, self._answered = self._answered, set()
        return answered

    # What `dsdn ping` calls.

    def egress_addresses(self) -> dict[str, str]:
        return egress_addresses(self._bus)

    async def round_trip(self, view: View, way: Hops | str, timeout: float) -> float | None:
        """Of one probe along a path, or one echo to an address. None if it is lost."""
        if self._link_layer is None or not self._bus.config.value.probes.enabled:
            raise OperationError(
                "this agent sends no probes: they need `probes.enabled`, real links and CAP_NET_RAW"
            )
        token, sent_at = os.urandom(TOKEN_BYTES), time.monotonic()
        arrival = self._pings[token] = asyncio.Future[float]()
        try:
            if isinstance(way, str):
                self._send_routed(ECHO_REQUEST + token, way, self._shared.port)
            elif not self._send_labelled(view, way, token):
                interface = view.topology.links[way[0]].interface
                raise OperationError(f"no probe can leave by {interface}: its neighbour is not link-local")
            return await asyncio.wait_for(arrival, timeout) - sent_at
        except TimeoutError:
            return None
        finally:
            del self._pings[token]

    def _token(self, subject: Hops | str) -> bytes:
        return hashlib.blake2b(repr(subject).encode(), key=self._secret, digest_size=TOKEN_BYTES).digest()

    def _arrived(self, data: bytes, host: str, port: int) -> None:
        if len(data) == TOKEN_BYTES + 1 and data.startswith(ECHO_REQUEST):
            self._send_routed(data[1:], host, port)
        elif hops := self._paths.get(data):
            self._returned.add(hops)
        elif address := self._echoes.pop(data, None):
            self._answered.add(address)
        elif (arrival := self._pings.get(data)) and not arrival.done():
            arrival.set_result(time.monotonic())

    def _send_routed(self, data: bytes, host: str, port: int) -> None:
        health = self._bus.health.value
        for source in health.echo_addresses if health else ():
            if (":" in source) == (":" in host):
                with contextlib.suppress(OSError):
                    self._shared.send_routed(data, source, host, port)

    def _send_labelled(self, view: View, hops: Hops, token: bytes) -> bool:
        link = view.own_links.get(view.topology.links[hops[0]].interface)
        if link is None or self._link_layer is None or not link.peer.address.startswith("fe80:"):
            return False
        in_udp = self._carries_only_ip(link.interface)
        if not (in_udp or link.peer.mac):
            return False
        packet = probe_packet(view.topology, hops, link.peer.address, self._shared.port, token)
        name = self._platform.kernel_name(link.interface)
        # A probe that cannot be sent is a probe that is lost.
        with contextlib.suppress(OSError):
            if in_udp:
                _send_in_udp(packet, link.peer.address, name)
            else:
                mac = bytes.fromhex(link.peer.mac.replace(":", ""))
                self._link_layer.sendto(packet, (name, ETHERTYPE_MPLS, 0, 0, mac))
        return True

    def _carries_only_ip(self, name: str) -> bool:
        interface = (self._bus.interfaces.value or {}).get(name)
        return self._platform.profile.kernel_routing and interface is not None and not interface.mac


def _send_in_udp(packet: bytes, address: str, interface: str) -> None:
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as udp:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, TTL)
        udp.sendto(packet, (address, MPLS_IN_UDP_PORT, 0, socket.if_nametoindex(interface)))
