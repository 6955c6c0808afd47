"""Where the kernel's tunnels send their outer packets, and what WireGuard lets through."""

import contextlib
import ipaddress
import itertools
import socket
import struct
from collections.abc import Iterable, Iterator, Set
from typing import Any

from dsdn_core.networks import Network, masked, packed
from dsdn_router.kernel import links, netlink
from dsdn_router.kernel.links import NEIGHBOUR, Link

# For each kind of link, the attributes that may hold its far end.
_REMOTE = {
    "vxlan": (2, 16),
    "geneve": (2, 7),
    **dict.fromkeys(("gre", "gretap", "ip6gre", "ip6gretap", "erspan", "ip6erspan"), (7,)),
    **dict.fromkeys(("ipip", "sit", "ip6tnl"), (3,)),
    **dict.fromkeys(("vti", "vti6"), (5,)),
}
_FORWARDING_DATABASE = socket.AF_BRIDGE

_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 3, 1, 2
_GENERIC_HEADER = struct.Struct("=BBxx")
_GET_DEVICE, _DEVICE_INDEX, _DEVICE_PEERS, _PEER_ENDPOINT, _PEER_ALLOWED = 0, 1, 8, 4, 9
_ALLOWED_ADDRESS, _ALLOWED_LENGTH = 2, 3
_FOR_HELLOS = [packed(ipaddress.ip_network("ff02::1"))]
_PREFIXES_TRIED = 256


def endpoints(tunnels: Iterable[Link]) -> frozenset[bytes]:
    """Packed addresses. Links that are no tunnels have none."""
    found: list[bytes] = []
    for link in tunnels:
        details = netlink.attributes(link.details) if link.kind in _REMOTE else {}
        found += [details[each] for each in _REMOTE.get(link.kind, ()) if each in details]
        # The link may have gone since it was read.
        with contextlib.suppress(OSError):
            if link.kind == "vxlan":
                found += _vxlan_remotes(link.interface.ifindex)
            elif link.kind == "wireguard":
                found += _wireguard_endpoints(link.interface.ifindex)
    addresses = map(ipaddress.ip_address, found)
    return frozenset(each.packed for each in addresses if not (each.is_unspecified or each.is_multicast))


def too_narrow(
    ports: Iterable[Link], core: Set[str], carried: Iterable[Network]
) -> Iterator[tuple[str, Network]]:
    """WireGuard links between routers, each with a prefix that it needs and its AllowedIPs leave out."""
    for link in (each for each in ports if each.kind == "wireguard"):
        addresses, network = link.interface.addresses, None
        if link.name in core:
            network = _first_disallowed(link, itertools.islice(carried, _PREFIXES_TRIED))
        elif addresses and all(each.is_link_local for each in addresses):
            network = _first_disallowed(link, _FOR_HELLOS)
        if network:
            yield link.name, network


def _first_disallowed(link: Link, prefixes: Iterable[Network]) -> Network | None:
    found: dict[int, list[Any]] = {4: [], 16: []}
    try:
        for peer in _wireguard_peers(link.interface.ifindex):
            for _, entry in netlink.attribute_list(peer.get(_PEER_ALLOWED, b"")):
                fields = netlink.attributes(entry)
                address, length = fields[_ALLOWED_ADDRESS], fields[_ALLOWED_LENGTH][0]
                found[len(address)].append(ipaddress.ip_network((address, length), strict=False))
    except OSError:
        return None
    allowed = {packed(each) for family in found.values() for each in ipaddress.collapse_addresses(family)}
    lengths = {length for _, length in allowed}
    for address, length in prefixes:
        if allowed.isdisjoint(masked(address, shorter) for shorter in lengths if shorter <= length):
            return address, length
    return None


def _vxlan_remotes(index: int) -> Iterator[bytes]:
    for body in netlink.dump(links.GET_NEIGHBOUR, NEIGHBOUR.pack(_FORWARDING_DATABASE, index, 0, 0, 0)):
        if address := netlink.attributes(body, NEIGHBOUR.size).get(links.NEIGHBOUR_ADDRESS):
            yield address


def _wireguard_endpoints(index: int) -> Iterator[bytes]:
    for peer in _wireguard_peers(index):
        if endpoint := peer.get(_PEER_ENDPOINT):
            is_ipv4 = struct.unpack_from("=H", endpoint)[0] == socket.AF_INET
            yield endpoint[4:8] if is_ipv4 else endpoint[8:24]


def _wireguard_peers(index: int) -> Iterator[dict[int, bytes]]:
    question = _GENERIC_HEADER.pack(_GET_FAMILY, 1) + netlink.text(_FAMILY_NAME, "wireguard")
    [answer] = netlink.ask(_CONTROLLER, question, netlink.GENERIC)
    [family] = struct.unpack("=H", netlink.attributes(answer, _GENERIC_HEADER.size)[_FAMILY_ID])
    question = _GENERIC_HEADER.pack(_GET_DEVICE, 1) + netlink.word(_DEVICE_INDEX, index)
    for body in netlink.dump(family, question, netlink.GENERIC):
        peers = netlink.attributes(body, _GENERIC_HEADER.size).get(_DEVICE_PEERS, b"")
        yield from (netlink.attributes(peer) for _, peer in netlink.attribute_list(peers))
