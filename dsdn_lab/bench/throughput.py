"""TCP and small packets through the eBPF forwarder, beside plain kernel routing on the same links."""

import asyncio
import contextlib
import itertools
import socket
import time
from ipaddress import ip_interface

from dsdn_core.errors import OperationError
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab, peer_lab, small_network
from dsdn_lab.lab import addresses, namespaces, startup, wiring
from dsdn_lab.lab.ports import Port, packets
from dsdn_lab.lab.state import Lab, LabRouter

# The first router pushes two labels, and each of the next two pops one.
_ROUTERS = ("first", "second", "third", "last")
_UNSHAPED_BPS = 100 * 10**9
_CHUNK_BYTES = 1 << 20
_TIMEOUT_S = 10
_UDP_SEGMENT = 103
# With its headers and the frame check, an Ethernet frame of 64 bytes.
_SMALL_PAYLOAD_BYTES = 18
_BURST = 64


async def run(trials: int, seconds: float, announce: Announce) -> list[Figure]:
    network = small_network([(*pair, 10) for pair in itertools.pairwise(_ROUTERS)], _UNSHAPED_BPS)
    announce("starting two chains of four routers")
    async with (
        startup.running(network, dsdn_lab()) as ours,
        startup.running(network, peer_lab(frr=False)) as plain,
    ):
        await _add_static_routes(plain)
        announce(f"{trials} turns through each of TCP with offloads, TCP without, and small packets")
        offloaded = [(await _transfer(ours, seconds), await _transfer(plain, seconds)) for _ in range(trials)]
        _disable_offloads(ours)
        _disable_offloads(plain)
        whole = [(await _transfer(ours, seconds), await _transfer(plain, seconds)) for _ in range(trials)]
        small = [(_flood(ours, seconds), _flood(plain, seconds)) for _ in range(trials)]
    return [
        *_figures("tcp", "ratio", "one TCP stream, offloads off", "Gbit/s", whole, at_least=80),
        *_figures("offloaded", "offloaded_ratio", "one TCP stream, offloads on", "Gbit/s", offloaded),
        *_figures("small", "small_ratio", "64-byte packets", "kpacket/s", small),
    ]


def _figures(
    key: str, ratio_key: str, text: str, unit: str, pairs: list[tuple[float, float]], at_least: float = 0
) -> list[Figure]:
    dsdn_rates, kernel_rates = zip(*pairs, strict=True)
    ratios = [100 * dsdn / kernel for dsdn, kernel in pairs]
    return [
        Figure(key, text, unit, dsdn_rates, kernel_rates, at_least=0),
        Figure(ratio_key, "of kernel routing", "%", ratios, at_least=at_least),
    ]


def _disable_offloads(lab: Lab) -> None:
    places = [(lab.router(end.router).namespace, end.interface) for link in lab.links for end in link.ends]
    for router in lab.routers:
        places += [(router.namespace, addresses.HOST_PORT), (router.host_namespace, addresses.HOST_INTERFACE)]
    for place in places:
        with contextlib.closing(Port(*place)) as port:
            port.disable_offloads()


def _flood(lab: Lab, seconds: float) -> float:
    """Thousands of packets a second at the far host. One core makes them and takes them all the way."""
    source, target = lab.routers[0], lab.routers[-1]
    with (
        namespaces.socket_in(target.host_namespace, socket.AF_INET, socket.SOCK_DGRAM) as sink,
        namespaces.socket_in(source.host_namespace, socket.AF_INET, socket.SOCK_DGRAM) as sender,
    ):
        sink.bind((target.host_ipv4, 0))
        sender.connect(sink.getsockname())
        # The kernel cuts each write into packets, so Python's share of the time is small.
        sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, _SMALL_PAYLOAD_BYTES)
        burst, before, start = bytes(_SMALL_PAYLOAD_BYTES * _BURST), _received(target), time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds:
            sender.send(burst)
        return (_received(target) - before) / elapsed / 1000


def _received(router: LabRouter) -> int:
    return packets(router.host_namespace, addresses.HOST_INTERFACE).received


async def _add_static_routes(lab: Lab) -> None:
    for number, link in enumerate(lab.links, start=1):
        near, far = (ip_interface(addresses.of_link_end(number, side)) for side in (0, 1))
        for end, own, gateway, host in (
            (link.a, near, far, lab.routers[-1]),
            (link.b, far, near, lab.routers[0]),
        ):
            async with wiring.netlink_in(lab.router(end.router).namespace) as netlink:
                [index] = await netlink.link_lookup(ifname=end.interface)
                await netlink.addr("add", index=index, address=str(own.ip), prefixlen=own.network.prefixlen)
                await netlink.route("add", dst=f"{host.host_ipv4}/32", gateway=str(gateway.ip))


async def _transfer(lab: Lab, seconds: float) -> float:
    """Gbit/s, as the receiver counts them."""
    source, target = lab.routers[0], lab.routers[-1]
    with namespaces.entered(target.host_namespace):
        listener = socket.create_server((target.host_ipv4, 0))
    with listener, namespaces.socket_in(source.host_namespace, socket.AF_INET, socket.SOCK_STREAM) as sender:
        try:
            sender.settimeout(_TIMEOUT_S)
            sender.connect(listener.getsockname())
            with listener.accept()[0] as receiver:
                receiver.settimeout(_TIMEOUT_S)
                _, gbps = await asyncio.gather(
                    asyncio.to_thread(_send, sender, seconds), asyncio.to_thread(_receive, receiver)
                )
        except OSError as error:
            raise OperationError(f"TCP does not cross the lab {lab.name}: {error}") from None
    return gbps


def _send(sender: socket.socket, seconds: float) -> None:
    chunk, end = bytes(_CHUNK_BYTES), time.monotonic() + seconds
    while time.monotonic() < end:
        sender.sendall(chunk)
    with contextlib.suppress(OSError):
        sender.shutdown(socket.SHUT_WR)


def _receive(receiver: socket.socket) -> float:
    buffer, total, start = bytearray(_CHUNK_BYTES), 0, time.monotonic()
    while count := receiver.recv_into(buffer):
        total += count
    return total * 8 / (time.monotonic() - start) / 1e9
