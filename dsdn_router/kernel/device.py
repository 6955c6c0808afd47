"""The veth by which the kernel hands packets to dSDN, and the gateways on it.

A gateway is a made-up neighbour. Its number is in its addresses, which BGP copies into the routes that
resolve through it, and in its MAC address, which bpf/device.h reads.
"""

import array
import contextlib
import errno
import socket
from collections.abc import Mapping
from typing import NamedTuple

from dsdn_router.kernel import links, netlink
from dsdn_router.kernel.links import LINK, NEIGHBOUR, Link

NAME, END_NAME = "dsdn0", "dsdn0-end"
# A rule tells a route into dSDN by this group of its device.
GROUP = 93
LAST_GATEWAY = 0xFFFF
# With less, the kernel would take IPv6 off the device.
_SMALLEST_MTU, _LARGEST_MTU = 1280, 65535
# The first release had this device for the router's own packets.
_RETIRED_NAME = "dsdn-own"
NAMES = (NAME, END_NAME, _RETIRED_NAME, f"{_RETIRED_NAME}-end")

_MAC_PREFIX = bytes.fromhex("025d0000")
_GATEWAY_PREFIXES = {4: bytes([169, 254]), 16: socket.inet_pton(socket.AF_INET6, "fe80::5d:0")[:14]}

_LINK_FAMILIES, _LINK_GROUP, _LINK_MOST_SEGMENTS, _VETH_PEER, _ADDRESS_GENERATION = 26, 27, 40, 1, 8
_NO_ADDRESS, _NO_ARP = b"\1", 0x80
_GET_TX_CHECKSUM, _SET_TX_CHECKSUM = 0x16, 0x17


class Device(NamedTuple):
    ifindex: int
    end_ifindex: int


def create() -> Device:
    """Make the device, or take over the one that is there and set it right."""
    found = {link.name: link for link in links.links() if link.name in (NAME, END_NAME)}
    if [link.kind for link in found.values()] == ["veth"]:
        # The other end has been renamed, or moved to another namespace.
        _delete(found.popitem()[0])
    peer = netlink.attribute(_VETH_PEER, bytes(LINK.size), netlink.text(links.LINK_NAME, END_NAME))
    info = netlink.text(links.INFO_KIND, "veth"), netlink.attribute(links.INFO_DATA, peer)
    body = (
        bytes(LINK.size)
        + netlink.text(links.LINK_NAME, NAME)
        + netlink.attribute(links.LINK_MAC, _mac(0))
        + netlink.attribute(links.LINK_INFO, *info)
    )
    try:
        netlink.request(links.NEW_LINK, body, netlink.CREATE | netlink.EXCLUSIVE)
    except OSError as error:
        if error.errno == errno.EOPNOTSUPP:
            raise OSError(error.errno, "this kernel has no veth devices (CONFIG_VETH)") from None
        if error.errno != errno.EEXIST:
            raise
    try:
        device = Device(socket.if_nametoindex(NAME), socket.if_nametoindex(END_NAME))
    except OSError:
        raise OSError(errno.EEXIST, f"another program has an interface named {NAME} or {END_NAME}") from None
    # The kernel must finish each packet before it gets labels.
    links.ethtool(NAME.encode(), array.array("I", [_SET_TX_CHECKSUM, 0]))
    _raise(device.end_ifindex, netlink.word(links.LINK_MTU, _LARGEST_MTU))
    settings = netlink.word(_LINK_GROUP, GROUP) + netlink.word(_LINK_MOST_SEGMENTS, 1)
    # Even the same address, if set again, would cost it its gateways.
    if NAME in found and found[NAME].interface.mac != _mac(0):
        settings += netlink.attribute(links.LINK_MAC, _mac(0))
    _raise(device.ifindex, settings)
    return device


def damage(device: Device, found: Mapping[str, Link], mtu: int) -> str:
    """What another program has done to it, if anything. With an `mtu` of 0, any is right."""
    if [found[name].interface.ifindex for name in (NAME, END_NAME) if name in found] != list(device):
        return "removed or renamed"
    near, end = found[NAME], found[END_NAME]
    checksums = array.array("I", [_GET_TX_CHECKSUM, 0])
    with contextlib.suppress(OSError):
        links.ethtool(NAME.encode(), checksums)
    changes = {
        "taken down": not (near.interface.enabled and end.interface.enabled),
        "enslaved": near.master or end.master,
        "MAC address": near.interface.mac != _mac(0),
        "MTU": (mtu and near.interface.mtu != _fitted(mtu)) or end.interface.mtu != _LARGEST_MTU,
        "group": netlink.number(near.attributes.get(_LINK_GROUP)) != GROUP,
        "ARP": not near.flags & _NO_ARP,
        "offloads": checksums[1] or netlink.number(near.attributes.get(_LINK_MOST_SEGMENTS)) != 1,
    }
    return ", ".join(what for what, has_changed in changes.items() if has_changed)


def delete() -> None:
    """Its routes and gateways go with it."""
    _delete(NAME)


def delete_retired() -> None:
    _delete(_RETIRED_NAME)


def set_mtu(device: Device, mtu: int) -> None:
    size = netlink.word(links.LINK_MTU, _fitted(mtu))
    netlink.request(links.NEW_LINK, LINK.pack(0, 0, device.ifindex, 0, 0) + size)


def gateway_address(number: int, size: int) -> bytes:
    return _GATEWAY_PREFIXES[size] + number.to_bytes(2)


def gateway_number(address: bytes) -> int:
    return int.from_bytes(address[-2:])


def add_gateway(device: Device, number: int) -> None:
    mac = netlink.attribute(links.NEIGHBOUR_MAC, _mac(number))
    for size in _GATEWAY_PREFIXES:
        try:
            body = _neighbour(device, number, size) + mac
            netlink.request(links.NEW_NEIGHBOUR, body, netlink.CREATE | netlink.REPLACE)
        except OSError:
            # IPv6 may be turned off. Its routes then fail, and say so.
            if size == 4:
                raise


def gateways(device: Device) -> set[int]:
    """The numbers of those that the kernel has in both families."""
    found: dict[int, set[int]] = {size: set() for size in _GATEWAY_PREFIXES}
    for (index, address), neighbour in links.neighbours().items():
        number = gateway_number(address)
        if index == device.ifindex and neighbour.mac == _mac(number):
            found[len(address)].add(number)
    return set.intersection(*found.values())


def remove_gateway(device: Device, number: int) -> None:
    for size in _GATEWAY_PREFIXES:
        with contextlib.suppress(OSError):
            netlink.request(links.DELETE_NEIGHBOUR, _neighbour(device, number, size))


def _fitted(mtu: int) -> int:
    return min(max(mtu, _SMALLEST_MTU), _LARGEST_MTU)


def _mac(number: int) -> bytes:
    return _MAC_PREFIX + number.to_bytes(2)


def _neighbour(device: Device, number: int, size: int) -> bytes:
    address = gateway_address(number, size)
    header = NEIGHBOUR.pack(netlink.family_of(address), device.ifindex, links.PERMANENT, 0, 0)
    return header + netlink.attribute(links.NEIGHBOUR_ADDRESS, address)


def _raise(index: int, settings: bytes) -> None:
    # With no link-local address it sends nothing of its own, and no agent takes it for a link.
    no_address = netlink.attribute(socket.AF_INET6, netlink.attribute(_ADDRESS_GENERATION, _NO_ADDRESS))
    unchanged = LINK.pack(0, 0, index, 0, 0)
    with contextlib.suppress(OSError):
        netlink.request(links.NEW_LINK, unchanged + netlink.attribute(_LINK_FAMILIES, no_address))
    flags, no_master = links.UP | _NO_ARP, netlink.word(links.LINK_MASTER, 0)
    netlink.request(links.NEW_LINK, LINK.pack(0, 0, index, flags, flags) + no_master + settings)


def _delete(name: str) -> None:
    try:
        netlink.request(links.DELETE_LINK, bytes(LINK.size) + netlink.text(links.LINK_NAME, name))
    except OSError as error:
        if error.errno != errno.ENODEV:
            raise
