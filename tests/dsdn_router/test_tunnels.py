"""Tunnels as links, over an underlay that a default route leads to and whose subnets dSDN carries too."""

import contextlib
import fcntl
import os
import select
import socket
import struct
import subprocess
import threading

import pytest

from tests.dsdn_router import frames
from tests.dsdn_router.line import Line, datagram, transfer
from tests.dsdn_router.operations import NEIGHBOUR_MAC, prefix
from tests.dsdn_router.routers import MAC, Namespace
from tests.support import wait_for

ENDS = ("198.18.1.2", "198.18.2.2")
TUN_SET_INTERFACE, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def lay_underlay(stack, west, middle):
    provider = stack.enter_context(contextlib.closing(Namespace()))
    provider.route_packets()
    for number, router in enumerate((west, middle), start=1):
        router.ip(f"link add wan type veth peer to{number} netns {provider.pid}", "link set wan up")
        provider.ip(f"link set to{number} up", f"address add 198.18.{number}.1/24 dev to{number}")
        router.ip(f"address add 198.18.{number}.2/24 dev wan", f"route add default via 198.18.{number}.1")


def by_vxlan(stack, west, middle):
    macs = (MAC, NEIGHBOUR_MAC)
    for router, mac, remote in zip((west, middle), macs, ENDS[::-1], strict=True):
        router.ip(f"link add eth1 address {mac} mtu 1450 up type vxlan id 7 remote {remote} dstport 4789")
    return ({"mac": each} for each in macs[::-1])


class Relay:
    """A program's own tunnel, as OpenVPN or wireguard-go make: a tun device and a UDP socket at each end."""

    def __init__(self, addresses):
        self._addresses = addresses
        self.crossed = []

    def __call__(self, stack, west, middle):
        ways = {}
        for router, own, other, address in zip(
            (west, middle), ENDS, ENDS[::-1], self._addresses, strict=True
        ):
            tun = router.within(lambda: os.open("/dev/net/tun", os.O_RDWR))
            stack.callback(os.close, tun)
            fcntl.ioctl(tun, TUN_SET_INTERFACE, struct.pack("16sH22x", b"eth1", TUN_WITHOUT_HEADER))
            router.ip(
                "link set eth1 mtu 1420 addrgenmode none",
                "link set eth1 up",
                f"address add {address} dev eth1",
            )
            outer = stack.enter_context(router.socket(socket.AF_INET, socket.SOCK_DGRAM))
            outer.bind((own, 1194))
            ways[tun] = lambda data, outer=outer, other=other: outer.sendto(data, (other, 1194))
            ways[outer.fileno()] = lambda data, tun=tun: self.crossed.append(data) or os.write(tun, data)
        stop = threading.Event()
        thread = threading.Thread(target=self._relay, args=(ways, stop))
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        return ({"mac": None, "address": each.partition("/")[0]} for each in self._addresses[::-1])

    def _relay(self, ways, stop):
        while not stop.is_set():
            for ready in select.select(list(ways), [], [], 0.1)[0]:
                with contextlib.suppress(OSError):
                    ways[ready](os.read(ready, 1 << 16))


@contextlib.contextmanager
def tunnelled(folder, connect):
    with contextlib.ExitStack() as stack:

        def over_the_underlay(west, middle):
            lay_underlay(stack, west, middle)
            return connect(stack, west, middle)

        line = stack.enter_context(contextlib.closing(Line(folder, over_the_underlay)))
        # As agents do, which advertise every subnet that is not a link's.
        line.headend.program(prefix("198.18.2.0/24", 1))
        line.transit.program(prefix("198.18.1.0/24", 1))
        yield line


def carries_everything(line, mtu):
    for address in ("10.2.0.2", "fd00:2::2"):
        assert datagram(line.near, line.far, address, 1)
        assert datagram(line.near, line.far, address, 5000)
        assert transfer(line.near, line.far, address, 200_000) == mtu
        transfer(line.far, line.near, address.replace("2.0", "1.0").replace(":2:", ":1:"), 200_000)


def test_vxlan_carries_labels_and_its_outer_packets_stay_out(tmp_path):
    with tunnelled(tmp_path, by_vxlan) as line:
        carries_everything(line, 1450 - 4)
        assert ["dsdn0" in line.west.ip(f"route get {each}") for each in (ENDS[1], "198.18.2.9")] == [
            False,
            True,
        ]
        line.west.ip("route delete default")
        ask = [*line.west.prefix, line.west.ip_program, "route", "get", ENDS[1]]
        wait_for(lambda: b"unreachable" in subprocess.run(ask, capture_output=True).stderr, "no way round")
        line.west.ip("route add 198.18.0.0/16 via 198.18.1.1 proto ospf")
        assert datagram(line.near, line.far, "10.2.0.2")


@pytest.mark.parametrize(
    ("addresses", "header"), [(("fe80::1/64", "fe80::2/64"), 40), (("10.9.0.0/31", "10.9.0.1/31"), 20)]
)
def test_on_a_link_that_carries_only_ip_labels_travel_in_udp(tmp_path, addresses, header):
    relay = Relay(addresses)
    with tunnelled(tmp_path, relay) as line:
        carries_everything(line, 1420 - header - 8 - 4)
        labelled = [data for data in relay.crossed if data[header + 2 : header + 4] == (6635).to_bytes(2)]
        assert {int.from_bytes(data[header + 8 : header + 12]) >> 12 for data in labelled} == {102}
        assert all(int.from_bytes(data[header + 4 : header + 6]) == len(data) - header for data in labelled)
        assert header == 40 or all(frames.checksum(data[:20]) == 0 for data in labelled)
        # Someone else's labels in UDP are only traffic.
        with line.near.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
            server.bind(("10.1.0.2", 6635))
            with line.far.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
                client.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
                client.sendto(labelled[0][header + 8 :], server.getsockname())
            assert server.recv(2000) == labelled[0][header + 8 :]
