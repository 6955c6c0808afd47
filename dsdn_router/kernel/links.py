"""The kernel's links, addresses and neighbours."""

import array
import fcntl
import ipaddress
import socket
import struct
from pathlib import Path
from typing import NamedTuple

from dsdn_router.entries import Address
from dsdn_router.forwarder import Interface, InterfaceAddress, InterfaceCounters
from dsdn_router.kernel import netlink

NEW_LINK, DELETE_LINK, NEW_NEIGHBOUR, DELETE_NEIGHBOUR, GET_NEIGHBOUR = 16, 17, 28, 29, 30
_GET_LINK, _DELETE_ADDRESS, _GET_ADDRESS = 18, 21, 22

LINK = struct.Struct("=BxHiII")
LINK_MAC, LINK_NAME, LINK_MTU, LINK_MASTER, LINK_INFO, INFO_KIND, INFO_DATA = 1, 3, 4, 10, 18, 1, 2
_LINK_PARENT, _STACKED_KINDS = 5, ("vlan", "macvlan", "ipvlan")
_LINK_XDP, _XDP_ATTACHED = 43, 2
UP, _RUNNING, _LOWER_UP = 0x1, 0x40, 0x10000
_ETHERNET, _LOOPBACK = 1, 772
# PPP, raw IP, IP in IPv4, IP in IPv6, SIT, GRE, GRE in IPv6, and what tun and WireGuard have.
_IP_ONLY = (512, 519, 768, 769, 776, 778, 823, 0xFFFE)

_ADDRESS = struct.Struct("=BBBBI")
_ADDRESS_PEER, _ADDRESS_LOCAL, _ADDRESS_FLAGS = 1, 2, 8
_DUPLICATE, _TENTATIVE, _STATIC, _NO_PREFIX_ROUTE = 0x08, 0x40, 0x80, 0x200

NEIGHBOUR = struct.Struct("=BxxxiHBB")
NEIGHBOUR_ADDRESS, NEIGHBOUR_MAC = 1, 2
_REACHABLE, _NO_ARP, PERMANENT = 0x02, 0x40, 0x80
_USE = 0x1

_ETHTOOL, _GET_SETTINGS = 0x8946, 1


class Link(NamedTuple):
    interface: Interface
    # As `ip link add type` names it; empty for hardware.
    kind: str
    # The attributes that belong to that kind.
    details: bytes
    # The index of the bridge, bond or VRF that it is a port of.
    master: int
    # For a VLAN or the like, the index of the link beneath it.
    parent: int
    is_ethernet: bool
    is_ip_only: bool
    # Those of its addresses' subnets for which the kernel adds a route by itself.
    subnets: tuple[ipaddress.IPv4Network | ipaddress.IPv6Network, ...]
    flags: int
    attributes: dict[int, bytes]

    @property
    def name(self) -> str:
        return self.interface.name

    @property
    def has_xdp_program(self) -> bool:
        return any(netlink.attributes(self.attributes.get(_LINK_XDP, b"")).get(_XDP_ATTACHED, b""))


class Neighbour(NamedTuple):
    mac: bytes | None
    confirmed: bool


def links() -> list[Link]:
    addresses = _addresses()
    found = []
    for body in netlink.dump(_GET_LINK, bytes(LINK.size)):
        _, hardware, index, flags, _ = LINK.unpack_from(body)
        attributes = netlink.attributes(body, LINK.size)
        info = netlink.attributes(attributes.get(LINK_INFO, b""))
        name, kind = attributes[LINK_NAME].rstrip(b"\0"), info.get(INFO_KIND, b"").rstrip(b"\0").decode()
        interface = Interface(
            name=name.decode(errors="backslashreplace"),
            ifindex=index,
            mac=attributes[LINK_MAC] if hardware == _ETHERNET else b"",
            mtu=netlink.number(attributes[LINK_MTU]),
            enabled=bool(flags & UP),
            up=all(flags & flag for flag in (UP, _RUNNING, _LOWER_UP)),
            loopback=hardware == _LOOPBACK,
            bundle=kind == "bond",
            speed_bps=_speed_bps(name),
            addresses=tuple(address for address, _ in addresses.get(index, ())),
        )
        master = netlink.number(attributes.get(LINK_MASTER))
        parent = netlink.number(attributes.get(_LINK_PARENT)) if kind in _STACKED_KINDS else 0
        found.append(
            Link(
                interface,
                kind,
                details=info.get(INFO_DATA, b""),
                master=master,
                parent=parent,
                is_ethernet=hardware == _ETHERNET,
                is_ip_only=hardware in _IP_ONLY,
                subnets=tuple(
                    address.network for address, has_route in addresses.get(index, ()) if has_route
                ),
                flags=flags,
                attributes=attributes,
            )
        )
    return found


def subject_of(event: netlink.Message) -> int:
    """The index of the interface that an event of a link, address, neighbour or filter is about."""
    return netlink.number(event.body[4:8])


def drops_routes(event: netlink.Message) -> bool:
    """Whether the kernel may have removed the interface's IPv4 routes too, of which it says nothing."""
    is_down = event.kind == NEW_LINK and not LINK.unpack_from(event.body)[3] & UP
    return is_down or event.kind in (DELETE_LINK, _DELETE_ADDRESS)


def neighbours() -> dict[tuple[int, bytes], Neighbour]:
    """By interface index and packed address."""
    found = {}
    for body in netlink.dump(GET_NEIGHBOUR, bytes(NEIGHBOUR.size)):
        _, index, state, _, _ = NEIGHBOUR.unpack_from(body)
        attributes = netlink.attributes(body, NEIGHBOUR.size)
        found[index, attributes.get(NEIGHBOUR_ADDRESS, b"")] = Neighbour(
            attributes.get(NEIGHBOUR_MAC), bool(state & (_REACHABLE | _NO_ARP | PERMANENT))
        )
    return found


def solicit(index: int, address: Address) -> None:
    """Have the kernel resolve a neighbour, as if it had a packet for it."""
    header = NEIGHBOUR.pack(netlink.family_of(address.packed), index, 0, _USE, 0)
    body = header + netlink.attribute(NEIGHBOUR_ADDRESS, address.packed)
    netlink.request(NEW_NEIGHBOUR, body, netlink.CREATE)


def set_enabled(index: int, enabled: bool) -> None:
    netlink.request(NEW_LINK, LINK.pack(0, 0, index, UP if enabled else 0, UP))


def counters() -> dict[str, InterfaceCounters]:
    table = {}
    for line in Path("/proc/self/net/dev").read_text(errors="backslashreplace").splitlines()[2:]:
        name, _, numbers = line.rpartition(":")
        columns = numbers.split()
        table[name.strip()] = InterfaceCounters(*map(int, columns[0:4] + columns[8:12]))
    return table


def ethtool(name: bytes, command: "array.array[int]") -> None:
    """The kernel writes its answer into `command`."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as any_socket:
        fcntl.ioctl(any_socket, _ETHTOOL, struct.pack("16sP16x", name, command.buffer_info()[0]))


def _addresses() -> dict[int, list[tuple[InterfaceAddress, bool]]]:
    """With each, whether the kernel is sure to have added a route to its subnet."""
    found: dict[int, list[tuple[InterfaceAddress, bool]]] = {}
    for body in netlink.dump(_GET_ADDRESS, bytes(_ADDRESS.size)):
        family, length, flags, _, index = _ADDRESS.unpack_from(body)
        if family in (socket.AF_INET, socket.AF_INET6) and not flags & (_DUPLICATE | _TENTATIVE):
            attributes = netlink.attributes(body, _ADDRESS.size)
            packed = attributes.get(_ADDRESS_LOCAL) or attributes[_ADDRESS_PEER]
            flags = netlink.number(attributes.get(_ADDRESS_FLAGS))
            is_subnet = length < 8 * len(packed) and attributes.get(_ADDRESS_PEER, packed) == packed
            has_route = is_subnet and length > 0 and flags & (_STATIC | _NO_PREFIX_ROUTE) == _STATIC
            found.setdefault(index, []).append((ipaddress.ip_interface((packed, length)), has_route))
    return found


def _speed_bps(name: bytes) -> int | None:
    # /sys/class/net would show the namespace of whoever mounted it.
    settings = array.array("I", [_GET_SETTINGS] + [0] * 10)
    try:
        ethtool(name, settings)
    except OSError:
        return None
    low, high = struct.unpack_from("=12xH14xH", settings)
    return None if high == 0xFFFF or not high | low else (high << 16 | low) * 10**6
