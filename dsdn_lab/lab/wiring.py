"""Builds the namespace lab: a namespace for each router and each host, joined by veths."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator, Sequence
from ipaddress import ip_interface
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from dsdn_core.errors import OperationError
from dsdn_core.limits import MAX_LABEL_DEPTH
from dsdn_lab.lab import addresses, namespaces, shaping
from dsdn_lab.lab.ports import Port
from dsdn_lab.lab.state import Lab, LabRouter

# Room for the longest path and the longest bypass together.
LABEL_BYTES = 2 * 4 * MAX_LABEL_DEPTH

_LOOPBACK_INDEX = 1
# The kernel reports a lost carrier up to a second late when both ends of a veth have the same index.
# It numbers one end itself, from 2, so the other is numbered from here.
_HIGH_INDEX = 1000
_ROUTER_SYSCTLS = {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1}
# FRR's routes spread flows by port too, as dSDN does.
_FRR_SYSCTLS = {"ipv4/fib_multipath_hash_policy": 1, "ipv6/fib_multipath_hash_policy": 1}
_TENTATIVE = 0x40
_ADDRESS_TIMEOUT_S = 30


async def build(lab: Lab, edge_mtu: int, classes: Sequence[shaping.ClassMarks]) -> None:
    """One end of each link between routers is left down, until the daemons are ready."""
    try:
        for router in lab.routers:
            _create_namespace(router.namespace, _ROUTER_SYSCTLS | (_FRR_SYSCTLS if lab.frr else {}))
            _create_namespace(router.host_namespace, {})
            await _attach_host(router, edge_mtu)
        for number in range(1, len(lab.links) + 1):
            await _add_link(lab, number, edge_mtu + LABEL_BYTES, classes)
    except (OSError, NetlinkError) as error:
        raise OperationError(
            f"this kernel cannot build the lab's links: {error}; `--forwarder memory` needs nothing of it"
        ) from None


async def hosts_ready(lab: Lab) -> None:
    """Wait for IPv6's duplicate address detection, which takes a second or two."""
    deadline = time.monotonic() + _ADDRESS_TIMEOUT_S
    for router in lab.routers:
        for place in (
            (router.namespace, addresses.HOST_PORT),
            (router.host_namespace, addresses.HOST_INTERFACE),
        ):
            while _is_tentative(*place):
                if time.monotonic() > deadline:
                    raise OperationError(f"the IPv6 addresses of {router.name!r} and its host do not come up")
                await asyncio.sleep(0.05)


def _is_tentative(namespace: str, interface: str) -> bool:
    with namespaces.entered(namespace):
        rows = [line.split() for line in Path("/proc/thread-self/net/if_inet6").read_text().splitlines()]
    return any(int(flags, 16) & _TENTATIVE for *_, flags, name in rows if name == interface)


@contextlib.asynccontextmanager
async def netlink_in(namespace: str) -> AsyncIterator[Any]:
    # Given a namespace, pyroute2 would fork to open this socket, which is not safe beside gRPC.
    opened = namespaces.socket_in(namespace, socket.AF_NETLINK, socket.SOCK_DGRAM, socket.NETLINK_ROUTE)
    netlink = AsyncIPRoute(fileno=opened.detach())
    try:
        yield netlink
    finally:
        netlink.close()


def _create_namespace(path: str, sysctls: dict[str, int]) -> None:
    namespaces.create(path)
    with namespaces.entered(path):
        for name, value in sysctls.items():
            if (setting := Path("/proc/sys/net", name)).exists():
                setting.write_text(str(value))


async def _attach_host(router: LabRouter, mtu: int) -> None:
    near, far = (router.namespace, addresses.HOST_PORT), (router.host_namespace, addresses.HOST_INTERFACE)
    await _add_veth(near, far, _HIGH_INDEX, mtu)
    async with _preparing(*near) as (netlink, port):
        await _raise(netlink, _LOOPBACK_INDEX, addresses.of_loopback(router))
        await _raise(netlink, port.index, addresses.of_host_port(router))
    async with _preparing(*far) as (netlink, port):
        await _raise(netlink, _LOOPBACK_INDEX, [])
        await _raise(netlink, port.index, addresses.of_host(router))
        for gateway in map(ip_interface, addresses.of_host_port(router)):
            everywhere = "0.0.0.0/0" if gateway.version == 4 else "::/0"
            await netlink.route("add", dst=everywhere, gateway=str(gateway.ip))


async def _add_link(lab: Lab, number: int, mtu: int, classes: Sequence[shaping.ClassMarks]) -> None:
    link = lab.links[number - 1]
    near, far = places = [(lab.router(end.router).namespace, end.interface) for end in link.ends]
    await _add_veth(near, far, _HIGH_INDEX + number, mtu)
    for side, (end, place) in enumerate(zip(link.ends, places, strict=True)):
        async with _preparing(*place) as (netlink, port):
            if shaping.is_shaped(end.capacity_bps):
                port.disable_offloads()
                await shaping.shape(netlink, port, end.capacity_bps, classes)
            if lab.frr:
                await _add_address(netlink, port.index, addresses.of_link_end(number, side))
            port.set_up(end is link.b)


async def _add_veth(near: tuple[str, str], far: tuple[str, str], index: int, mtu: int) -> None:
    """Each end is a namespace and an interface's name."""
    async with netlink_in(near[0]) as netlink:
        with Path(far[0]).open() as namespace:
            peer = {"ifname": far[1], "mtu": mtu, "net_ns_fd": namespace.fileno()}
            await netlink.link("add", kind="veth", ifname=near[1], index=index, mtu=mtu, peer=peer)


@contextlib.asynccontextmanager
async def _preparing(namespace: str, interface: str) -> AsyncIterator[tuple[Any, Port]]:
    async with netlink_in(namespace) as netlink:
        with contextlib.closing(Port(namespace, interface)) as port:
            yield netlink, port


async def _raise(netlink: Any, index: int, prefixes: Sequence[str]) -> None:
    await netlink.link("set", index=index, state="up")
    for prefix in prefixes:
        await _add_address(netlink, index, prefix)


async def _add_address(netlink: Any, index: int, prefix: str) -> None:
    address = ip_interface(prefix)
    await netlink.addr("add", index=index, address=str(address.ip), prefixlen=address.network.prefixlen)
