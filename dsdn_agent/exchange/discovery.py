"""Hellos and echoes on real sockets: where each interface's go, and whose are those that arrive."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Collection
from typing import NamedTuple

import structlog

from dsdn_agent.bus import Bus
from dsdn_agent.exchange.neighbors import Neighbors
from dsdn_agent.exchange.sockets import ALL_NODES, EchoSocket, HelloSocket, neighbor_destination
from dsdn_agent.platform import Platform

log = structlog.get_logger()

HELLO_KEY_BYTES = 32


class Destination(NamedTuple):
    """Where an interface's hellos go."""

    host: str
    udp_port: int
    link_local: bool
    # Zero for a configured neighbour that is not link-local, and until the kernel has the interface.
    ifindex: int = 0


class Discovery:
    def __init__(self, bus: Bus, platform: Platform) -> None:
        self.destinations: dict[str, Destination] = {}
        self._bus = bus
        self._platform = platform
        self.hellos = HelloSocket(bus.config.value.listen)
        self._echoes: EchoSocket | None = None
        with contextlib.suppress(OSError):
            self._echoes = EchoSocket()
        self._by_sender: dict[int | tuple[str, int], str] = {}
        self._neighbors: Neighbors | None = None

    @property
    def udp_port(self) -> int:
        return self.hellos.port

    async def deliver_to(self, neighbors: Neighbors) -> None:
        loop, self._neighbors = asyncio.get_running_loop(), neighbors
        sockets = [each.socket for each in (self.hellos, self._echoes) if each]
        if not self._echoes and self._bus.config.value.hello.echo:
            log.info("echoes are off: they need CAP_NET_RAW, so a silent agent counts as a dead link")
        loop.add_reader(self.hellos.socket, self._read_hellos)
        if self._echoes:
            loop.add_reader(self._echoes.socket, self._read_echoes)
        try:
            await asyncio.Future()
        finally:
            self._neighbors = None
            for each in sockets:
                loop.remove_reader(each)
                each.close()

    def use(self, interfaces: Collection[str]) -> None:
        self.destinations = {name: self._destination(name) for name in interfaces}
        self._index_senders()

    def new_key(self) -> bytes:
        return os.urandom(HELLO_KEY_BYTES)

    def can_echo(self, interface: str) -> bool:
        # An echo to a routed address says nothing about this link.
        return self._echoes is not None and self.destinations[interface].link_local

    def send_hello(self, interface: str, datagram: bytes) -> str | None:
        host, udp_port, link_local, ifindex = self.destinations[interface]
        try:
            if link_local and not ifindex:
                raise OSError(0, f"the kernel has no interface {self._platform.kernel_name(interface)!r}")
            self.hellos.send(datagram, host, udp_port, ifindex)
        except OSError as error:
            # The interface may have appeared, or been made anew under another index.
            self.destinations[interface] = self._destination(interface)
            self._index_senders()
            return error.strerror or ""
        return None

    def send_echo(self, interface: str, address: str, now: float) -> None:
        if self._echoes:
            self._echoes.send(address, self.destinations[interface].ifindex, now)

    def deliver_waiting(self) -> None:
        self._read_hellos()
        self._read_echoes()

    def _destination(self, interface: str) -> Destination:
        neighbor = self._bus.config.value.interface(interface).neighbor
        host, port, link_local = (
            neighbor_destination(neighbor) if neighbor else (ALL_NODES, self.udp_port, True)
        )
        ifindex = 0
        if link_local:
            with contextlib.suppress(OSError):
                ifindex = socket.if_nametoindex(self._platform.kernel_name(interface))
        return Destination(host, port, link_local, ifindex)

    def _index_senders(self) -> None:
        # Link-local addresses repeat from link to link, so there the interface tells senders apart.
        self._by_sender = {
            each.ifindex if each.link_local else (each.host, each.udp_port): name
            for name, each in self.destinations.items()
        }

    def _read_hellos(self) -> None:
        for data, host, port, ifindex in self.hellos.receive():
            if self._neighbors and (interface := self._by_sender.get(ifindex or (host, port))):
                self._neighbors.hello_received(interface, data, host, time.monotonic())

    def _read_echoes(self) -> None:
        for host, ifindex, sent_at in self._echoes.receive() if self._echoes else ():
            if self._neighbors and (interface := self._by_sender.get(ifindex)):
                self._neighbors.echo_returned(interface, host, sent_at, time.monotonic())
