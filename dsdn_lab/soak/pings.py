"""Full-size pings from every host to every other, in both families."""

import asyncio
import contextlib
import itertools
import socket
import struct
from typing import NamedTuple

from dsdn_lab.lab import namespaces
from dsdn_lab.lab.state import Lab, LabRouter

_FULL_SIZE, _ICMP_BYTES = 1500, 8
_TIMEOUT_S, _POLL_S = 0.3, 0.02
_ECHO = struct.Struct("!BBHI")


class _Family(NamedTuple):
    number: int
    protocol: int
    header_bytes: int
    request: int
    reply: int


_FAMILIES = {
    4: _Family(socket.AF_INET, socket.IPPROTO_ICMP, 20, 8, 0),
    6: _Family(socket.AF_INET6, socket.IPPROTO_ICMPV6, 40, 128, 129),
}


class Flow(NamedTuple):
    source: LabRouter
    target: LabRouter
    version: int

    def __str__(self) -> str:
        return f"{self.source.name} to {self.target.name} in IPv{self.version}"


class Pings:
    """As any host does, these forbid fragments until a router has said what fits."""

    def __init__(self, lab: Lab) -> None:
        self._flows = [
            Flow(*pair, version) for pair in itertools.permutations(lab.routers, 2) for version in (4, 6)
        ]
        self._numbers = itertools.count()
        self._sockets = {
            (router, version): namespaces.socket_in(
                router.host_namespace, family.number, socket.SOCK_RAW | socket.SOCK_NONBLOCK, family.protocol
            )
            for router in lab.routers
            for version, family in _FAMILIES.items()
        }

    def close(self) -> None:
        for each in self._sockets.values():
            each.close()

    async def lost(self) -> set[Flow]:
        waiting = {next(self._numbers): flow for flow in self._flows}
        for number, flow in waiting.items():
            address = flow.target.host_ipv4 if flow.version == 4 else flow.target.host_ipv6
            with contextlib.suppress(OSError):
                self._sockets[flow.source, flow.version].sendto(_request(flow.version, number), (address, 0))
        for _ in range(round(_TIMEOUT_S / _POLL_S)):
            await asyncio.sleep(_POLL_S)
            for number in self._answered():
                waiting.pop(number, None)
            if not waiting:
                break
        return set(waiting.values())

    def _answered(self) -> list[int]:
        numbers = []
        for (_, version), each in self._sockets.items():
            with contextlib.suppress(BlockingIOError):
                while data := each.recv(128):
                    # Only IPv4 hands over its header.
                    kind, _, _, number = _ECHO.unpack_from(data, 4 * (data[0] & 15) if version == 4 else 0)
                    numbers += [number] * (kind == _FAMILIES[version].reply)
        return numbers


def _request(version: int, number: int) -> bytes:
    family = _FAMILIES[version]
    # The padding adds nothing to the sum. The kernel does IPv6's.
    total = int.from_bytes(_ECHO.pack(family.request, 0, 0, number)) % 0xFFFF
    padding = bytes(_FULL_SIZE - family.header_bytes - _ICMP_BYTES)
    return _ECHO.pack(family.request, 0, 0xFFFF - total, number) + padding
