"""Reading and writing the kernel's routes."""

import contextlib
import errno
import functools
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from dsdn_core.networks import Network
from dsdn_router.kernel import netlink
from dsdn_router.kernel.precedence import BEFORE_THE_IGP, LAST_RESORT

# Marks all that we add, as `ip route` and `ip rule` show it: proto 93.
PROTOCOL = 93
MAIN_TABLE = 254
# dSDN's routes again, for when they must win a tie; and the ways out that stay clear of dSDN.
TIE_TABLE, UNDERLAY_TABLE = 93, 94

NEW_ROUTE, DELETE_ROUTE, _GET_ROUTE = 24, 25, 26
BY_KERNEL = 2

_ROUTE = struct.Struct("=BBBBBBBBI")
_DESTINATION, _SOURCE, _ARRIVAL, _INTERFACE, _GATEWAY, _PRIORITY = 1, 2, 3, 4, 5, 6
_OWN_ADDRESS, _METRICS, _MULTIPATH, _FOREIGN_GATEWAY, _ENCAPSULATION_TYPE, _ENCAPSULATION = (
    7,
    8,
    9,
    18,
    21,
    22,
)
_COPIED = (
    *(_DESTINATION, _INTERFACE, _GATEWAY, _PRIORITY, _OWN_ADDRESS, _METRICS, _MULTIPATH),
    *(_FOREIGN_GATEWAY, _ENCAPSULATION_TYPE, _ENCAPSULATION),
)
_PRIORITY_HEADER = netlink.word(_PRIORITY, 0)[:4]
_NEXT_HOP = struct.Struct("=HBBi")
_DEAD, _ON_LINK, _CLONED = 0x1, 0x4, 0x200
_UNICAST, _LOCAL, _ANY_SCOPE = 1, 2, 255
_ADDRESS_SIZES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}
# In what the kernel sends, the table's attribute comes first and then the destination's.
_DESTINATION_OFFSET = _ROUTE.size + 8 + 4
# Of a message: its family, lengths, table and protocol; and the start of its destination.
KIND, FIRST_OCTET = slice(6), slice(_DESTINATION_OFFSET, _DESTINATION_OFFSET + 1)


class Route(NamedTuple):
    network: Network
    priority: int
    # The indexes of those that it leaves by; none for a blackhole or the like.
    interfaces: tuple[int, ...]
    gateway: bytes
    protocol: int
    message: bytes


def read(message: bytes) -> Route:
    family, length, _, _, _, protocol, _, kind, _ = _ROUTE.unpack_from(message)
    attributes = netlink.attributes(message, _ROUTE.size)
    interfaces = [netlink.number(attributes[_INTERFACE])] if _INTERFACE in attributes else []
    interfaces += [index for _, _, index, _ in _next_hops(attributes.get(_MULTIPATH, b""))]
    return Route(
        network=(attributes.get(_DESTINATION) or bytes(_ADDRESS_SIZES[family]), length),
        priority=netlink.number(attributes.get(_PRIORITY)),
        interfaces=tuple(interfaces) if kind in (_UNICAST, _LOCAL) else (),
        gateway=attributes.get(_GATEWAY) or attributes.get(_FOREIGN_GATEWAY, b""),
        protocol=protocol,
        message=message,
    )


def glance(message: bytes) -> tuple[Network, int] | None:
    """A main-table route's network and protocol, at a tenth of the cost of `read`. None for any other."""
    family, length, source_length, _, table, protocol, _, _, flags = _ROUTE.unpack_from(message)
    size = _ADDRESS_SIZES.get(family)
    if not size or table != MAIN_TABLE or source_length or flags & _CLONED:
        return None
    address = message[_DESTINATION_OFFSET : _DESTINATION_OFFSET + size] if length else bytes(size)
    return (address, length), protocol


def is_ours(message: bytes) -> bool:
    return bool(_ROUTE.unpack_from(message)[5] == PROTOCOL)


def may_displace_ours(message: bytes) -> bool:
    """Of a route that has replaced another: whether it has our table, or a priority such as we give."""
    if _ROUTE.unpack_from(message)[4] in (TIE_TABLE, UNDERLAY_TABLE):
        return True
    # BGP replaces routes by the million, so the attributes are searched and not read.
    start = message.find(_PRIORITY_HEADER, _ROUTE.size) + len(_PRIORITY_HEADER)
    return netlink.number(message[start : start + 4].ljust(4, b"\0")) >> 24 in (BEFORE_THE_IGP, LAST_RESORT)


def main_table() -> Iterator[list[bytes]]:
    return _dump(MAIN_TABLE, 0)


def ours(table: int) -> Iterator[Route]:
    return (read(message) for batch in _dump(table, PROTOCOL) for message in batch)


def add(table: int, network: Network, priority: int, interface: int, gateway: bytes) -> None:
    address, length = network
    before, after = _around_destination(table, len(address), length, priority, interface, gateway)
    netlink.request(NEW_ROUTE, before + address + after, netlink.CREATE | netlink.REPLACE)


@functools.lru_cache(maxsize=1024)
def _around_destination(
    table: int, size: int, length: int, priority: int, interface: int, gateway: bytes
) -> tuple[bytes, bytes]:
    """Many routes differ in nothing else, and packing is much of the cost of adding one."""
    body = _selector(table, (bytes(size), length), priority, 0, _UNICAST, _ON_LINK)
    body += netlink.word(_INTERFACE, interface) + netlink.attribute(_GATEWAY, gateway)
    start = _ROUTE.size + 4
    return body[:start], body[start + size :]


def copy(route: Route, table: int) -> None:
    family, length, _, tos, _, _, scope, kind, flags = _ROUTE.unpack_from(route.message)
    attributes = netlink.attributes(route.message, _ROUTE.size)
    if _MULTIPATH in attributes:
        # The kernel refuses the flags that it sets itself, and a next hop whose interface is down.
        attributes[_MULTIPATH] = b"".join(
            _NEXT_HOP.pack(_NEXT_HOP.size + len(rest), hop_flags & _ON_LINK, weight, index) + rest
            for hop_flags, weight, index, rest in _next_hops(attributes[_MULTIPATH])
            if not hop_flags & _DEAD
        )
    body = _ROUTE.pack(family, length, 0, tos, table, PROTOCOL, scope, kind, flags & _ON_LINK)
    body += b"".join(netlink.attribute(each, attributes[each]) for each in _COPIED if each in attributes)
    netlink.request(NEW_ROUTE, body, netlink.CREATE | netlink.REPLACE)


def remove(table: int, network: Network, priority: int) -> None:
    """Only a route of ours. It may have gone already."""
    with contextlib.suppress(ProcessLookupError, FileNotFoundError):
        netlink.request(DELETE_ROUTE, _selector(table, network, priority, _ANY_SCOPE, 0, 0))


def lookup(destination: bytes, arrival: int, source: bytes) -> Route | None:
    """What the kernel would do with a packet, rules included."""
    bits = 8 * len(destination)
    body = _ROUTE.pack(netlink.family_of(destination), bits, 8 * len(source), 0, 0, 0, 0, 0, 0)
    body += netlink.attribute(_DESTINATION, destination)
    body += netlink.word(_ARRIVAL, arrival) + netlink.attribute(_SOURCE, source)
    try:
        return read(netlink.ask(_GET_ROUTE, body)[0])
    except OSError:
        return None


def _next_hops(multipath: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """The flags, weight, interface and attributes of each."""
    offset = 0
    while offset < len(multipath):
        size, flags, weight, index = _NEXT_HOP.unpack_from(multipath, offset)
        yield flags, weight, index, multipath[offset + _NEXT_HOP.size : offset + size]
        offset += size + 3 & ~3


def _selector(table: int, network: Network, priority: int, scope: int, kind: int, flags: int) -> bytes:
    address, length = network
    header = _ROUTE.pack(netlink.family_of(address), length, 0, 0, table, PROTOCOL, scope, kind, flags)
    return header + netlink.attribute(_DESTINATION, address) + netlink.word(_PRIORITY, priority)


def _dump(table: int, protocol: int) -> Iterator[list[bytes]]:
    for family in _ADDRESS_SIZES:
        try:
            wanted = _ROUTE.pack(family, 0, 0, 0, table, protocol, 0, 0, 0)
            for batch in netlink.dump_in_batches(_GET_ROUTE, wanted):
                # A kernel with no IPv6 answers for every other family.
                yield [message for message in batch if message[0] == family]
        except OSError as error:
            # A table does not exist before its first route.
            if error.errno != errno.ENOENT:
                raise
