"""The policy rules that give dSDN its place among the kernel's routes.

dSDN's routes are in the main table, so the longest match holds across them and all others, and there they
lose every tie. Rules make the exceptions. They come just before the main table's, so after an operator's.
"""

import contextlib
import errno
import socket
import struct
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from dsdn_core.networks import Network, host
from dsdn_router.kernel import device, netlink
from dsdn_router.kernel.routes import MAIN_TABLE, PROTOCOL, TIE_TABLE, UNDERLAY_TABLE

_FAMILIES = (socket.AF_INET, socket.AF_INET6)
# How a rule names the router's own packets.
_OWN = "lo"
_CORE_PRIORITY, _UNDERLAY_PRIORITY, _FIRST_TIE_PRIORITY = 32400, 32410, 32500

_NEW_RULE, _DELETE_RULE, _GET_RULE = 32, 33, 34
_RULE = struct.Struct("=BBBBBxxBI")
_DESTINATION, _SOURCE, _ARRIVAL, _PRIORITY, _SUPPRESS_GROUP, _SUPPRESS_LENGTH, _PROTOCOL = (
    1,
    2,
    3,
    6,
    13,
    14,
    21,
)
_LOOK_UP, _UNREACHABLE = 1, 7
_UNSET = 0xFFFFFFFF
_IP_PROTOCOL, _DESTINATION_PORTS = 22, 24
_PORTS = struct.Struct("=HH")
_ICMP_ERRORS = {4: ((3, 3), (11, 12)), 16: ((1, 4),)}


class Rule(NamedTuple):
    priority: int
    family: int
    # With 0, the destination is unreachable.
    table: int
    arrival: str = ""
    source: Network | None = None
    destination: Network | None = None
    # A route is passed over if it is no longer than this, or if its device is in this group.
    suppress_length: int = _UNSET
    suppress_group: int = _UNSET
    # The first and the last of the ICMP types that it is for.
    icmp_types: tuple[int, int] | None = None


def for_ties(
    lengths: Collection[tuple[int, int]],
    core_ports: Collection[str],
    loopbacks: Collection[bytes],
    own_traffic: Collection[Network],
) -> Iterator[Rule]:
    """Make dSDN win ties at these address sizes and prefix lengths, and still lose to a longer route."""
    for size, length in lengths:
        family, priority = netlink.family_of(bytes(size)), _FIRST_TIE_PRIORITY + 2 * (128 - length)
        # At a host's length no route is longer, but this is also what lets a blackhole win.
        yield Rule(priority, family, MAIN_TABLE, suppress_length=length)
        if length:
            yield Rule(priority + 1, family, TIE_TABLE, suppress_length=length - 1)
        else:
            yield from _for_default_routes(size, priority + 1, loopbacks, own_traffic)
        # IP from another dSDN router must not enter again, so the IGP's route to the same prefix carries it.
        yield from (Rule(_CORE_PRIORITY, family, MAIN_TABLE, name) for name in core_ports)


def _for_default_routes(
    size: int, priority: int, loopbacks: Iterable[bytes], own_traffic: Iterable[Network]
) -> Iterator[Rule]:
    """The router's own packets keep the kernel's default route, which may be how it is managed.

    Not so its errors about the traffic that it carries, nor what it sends from a loopback.
    """
    own = Rule(priority, netlink.family_of(bytes(size)), TIE_TABLE, _OWN)
    wanted = [each for each in own_traffic if len(each[0]) == size]
    if all(length for _, length in wanted):
        yield from (own._replace(icmp_types=each) for each in _ICMP_ERRORS[size])
        yield from (own._replace(source=host(each)) for each in loopbacks if len(each) == size)
        yield from (own._replace(destination=each) for each in wanted)
        yield own._replace(priority=priority + 1, table=MAIN_TABLE)
    yield own._replace(priority=priority + 2, arrival="")


def for_underlay(
    ports: Iterable[str], sources: Iterable[bytes], endpoints: Iterable[bytes]
) -> Iterator[Rule]:
    """Keep out of dSDN what arrives on these ports, and our own packets from and to these addresses."""
    packets = [Rule(0, family, 0, name) for name in ports for family in _FAMILIES]
    packets += [Rule(0, netlink.family_of(each), 0, _OWN, source=host(each)) for each in sources]
    packets += [Rule(0, netlink.family_of(each), 0, _OWN, destination=host(each)) for each in endpoints]
    for rule in packets:
        yield rule._replace(priority=_UNDERLAY_PRIORITY, table=MAIN_TABLE, suppress_group=device.GROUP)
        yield rule._replace(priority=_UNDERLAY_PRIORITY + 1, table=UNDERLAY_TABLE)
        if rule.destination:
            yield rule._replace(priority=_UNDERLAY_PRIORITY + 2)


def install(wanted: Collection[Rule]) -> set[Rule]:
    """Have just these rules of ours, and return those that there were.

    Each is added after those that guard it, and removed before them.
    """
    found = set(_installed())
    for rule in sorted(set(wanted) - found, key=lambda rule: rule.priority):
        try:
            netlink.request(_NEW_RULE, _encode(rule), netlink.CREATE)
        except OSError as error:
            # A kernel may have been started without IPv6.
            if error.errno != errno.EAFNOSUPPORT:
                raise
            found.add(rule)
    for rule in sorted(found.difference(wanted), key=lambda rule: -rule.priority):
        with contextlib.suppress(FileNotFoundError):
            netlink.request(_DELETE_RULE, _encode(rule))
    return found


def versions_without_main_table() -> set[int]:
    """`ip rule flush` takes the kernel's own rule for that table too."""
    leads_there: dict[int, bool] = {}
    for body in netlink.dump(_GET_RULE, bytes(_RULE.size)):
        family, _, _, _, table, _, _ = _RULE.unpack_from(body)
        is_ours = netlink.attributes(body, _RULE.size).get(_PROTOCOL) == bytes([PROTOCOL])
        leads_there[family] = leads_there.get(family) or (table == MAIN_TABLE and not is_ours)
    return {
        version
        for version, family in zip((4, 6), _FAMILIES, strict=True)
        if not leads_there.get(family, True)
    }


def _encode(rule: Rule) -> bytes:
    destination, source = rule.destination or (b"", 0), rule.source or (b"", 0)
    action = _LOOK_UP if rule.table else _UNREACHABLE
    parts = [
        _RULE.pack(rule.family, destination[1], source[1], 0, rule.table, action, 0),
        netlink.word(_PRIORITY, rule.priority),
        netlink.attribute(_PROTOCOL, bytes([PROTOCOL])),
        netlink.word(_SUPPRESS_LENGTH, rule.suppress_length),
        netlink.word(_SUPPRESS_GROUP, rule.suppress_group),
    ]
    if rule.arrival:
        parts.append(netlink.text(_ARRIVAL, rule.arrival))
    if rule.icmp_types:
        # In a lookup, an ICMP message's type and code take the place of the destination port.
        first, last = rule.icmp_types
        protocol = socket.IPPROTO_ICMP if rule.family == socket.AF_INET else socket.IPPROTO_ICMPV6
        parts.append(netlink.attribute(_IP_PROTOCOL, bytes([protocol])))
        parts.append(netlink.attribute(_DESTINATION_PORTS, _PORTS.pack(first << 8, last << 8 | 0xFF)))
    if rule.source:
        parts.append(netlink.attribute(_SOURCE, source[0]))
    if rule.destination:
        parts.append(netlink.attribute(_DESTINATION, destination[0]))
    return b"".join(parts)


def _installed() -> Iterator[Rule]:
    for body in netlink.dump(_GET_RULE, bytes(_RULE.size)):
        family, destination_length, source_length, _, table, _, _ = _RULE.unpack_from(body)
        found = netlink.attributes(body, _RULE.size)
        if found.get(_PROTOCOL) == bytes([PROTOCOL]):
            first_port, last_port = _PORTS.unpack(found.get(_DESTINATION_PORTS, bytes(_PORTS.size)))
            yield Rule(
                netlink.number(found.get(_PRIORITY)),
                family,
                table,
                netlink.string(found.get(_ARRIVAL)),
                (found[_SOURCE], source_length) if source_length else None,
                (found[_DESTINATION], destination_length) if destination_length else None,
                netlink.number(found[_SUPPRESS_LENGTH]) if _SUPPRESS_LENGTH in found else _UNSET,
                netlink.number(found[_SUPPRESS_GROUP]) if _SUPPRESS_GROUP in found else _UNSET,
                (first_port >> 8, last_port >> 8) if last_port else None,
            )
