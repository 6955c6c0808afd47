"""The tc filters on an interface's ingress and egress."""

import contextlib
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from dsdn_router.kernel import netlink

# As libbpf numbers them.
INGRESS, EGRESS = 1, 2
ANY_PROTOCOL, IPV4, IPV6, MPLS = 0x0003, 0x0800, 0x86DD, 0x8847

_DELETE_QDISC, _DELETE_FILTER, _GET_FILTER = 37, 45, 46
_HEADER = struct.Struct("=BxxxiIII")
_CLSACT = 0xFFFFFFF1
_KIND, _OPTIONS, _CHAIN, _PROGRAM_NAME, _PROGRAM_ID = 1, 2, 11, 7, 11


class Filter(NamedTuple):
    priority: int
    protocol: int
    handle: int
    kind: str
    # Of an eBPF program.
    name: str
    program_id: int

    @property
    def is_ours(self) -> bool:
        return self.name.startswith("dsdn_")


def on(index: int, direction: int) -> Iterator[Filter]:
    """In the order in which a packet meets them. The older `ingress` qdisc answers for both directions."""
    for body in netlink.dump(_GET_FILTER, _HEADER.pack(0, index, 0, _CLSACT + direction, 0)):
        _, _, handle, _, place = _HEADER.unpack_from(body)
        found = netlink.attributes(body, _HEADER.size)
        # A message with no handle only announces its priority, and other chains are reached from the first.
        if handle and not netlink.number(found.get(_CHAIN)):
            kind = netlink.string(found[_KIND])
            program = netlink.attributes(found.get(_OPTIONS, b"")) if kind == "bpf" else {}
            name, number = (
                netlink.string(program.get(_PROGRAM_NAME)),
                netlink.number(program.get(_PROGRAM_ID)),
            )
            yield Filter(place >> 16, socket.ntohs(place & 0xFFFF), handle, kind, name, number)


def remove(index: int, direction: int, found: Filter) -> None:
    place = found.priority << 16 | socket.htons(found.protocol)
    with contextlib.suppress(FileNotFoundError):
        netlink.request(_DELETE_FILTER, _HEADER.pack(0, index, found.handle, _CLSACT + direction, place))


def remove_all(index: int) -> None:
    netlink.request(_DELETE_QDISC, _HEADER.pack(0, index, 0, _CLSACT, 0))
