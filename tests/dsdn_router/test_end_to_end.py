"""Real sockets through three eBPF routers in a line: host, west, middle, east, host."""

import contextlib
import hashlib
import random
import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from tests.dsdn_router.operations import label, path, prefix
from tests.dsdn_router.routers import MAC, Namespace, Router
from tests.support import require_program

LOOPBACKS = ["10.255.0.0/24", "fd00:ff::/64"]
FAR_HOST = pytest.mark.parametrize("address", ["10.2.0.2", "fd00:2::2"])


def join(one, one_port, other, other_port):
    one.ip(
        f"link add {one_port} address {MAC} type veth peer {other_port} address {MAC} netns {other.pid}",
        f"link set {one_port} up",
    )
    other.ip(f"link set {other_port} up")


def attach_host(router, host, number):
    router.ip(f"link add host0 type veth peer eth0 netns {host.pid}", "link set host0 up")
    router.ip(f"address add 10.{number}.0.1/24 dev host0", f"address add fd00:{number}::1/64 dev host0")
    router.ip(f"address add 10.255.0.{number}/32 dev lo", f"address add fd00:ff::{number}/128 dev lo")
    router.run("sh", "-c", "cd /proc/sys/net; echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding")
    router.run("sh", "-c", "echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter")
    host.ip(
        "link set eth0 up",
        f"address add 10.{number}.0.2/24 dev eth0",
        f"address add fd00:{number}::2/64 dev eth0",
    )
    host.ip(f"route add default via 10.{number}.0.1", f"route add default via fd00:{number}::1")


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        near, west, middle, east, far = (
            stack.enter_context(contextlib.closing(Namespace())) for _ in range(5)
        )
        join(west, "eth1", middle, "eth1")
        join(middle, "eth2", east, "eth1")
        attach_host(west, near, 1)
        attach_host(east, far, 2)

        def start(namespace, **config):
            router = Router(tmp_path_factory.mktemp("r"), namespace, **config)
            stack.callback(router.close)
            router.wait_for_status("eth1")
            return router

        transit = start(middle)
        transit.program(*path(1, "eth1", pop=True, mac=MAC), *path(2, "eth2", pop=True, mac=MAC))
        transit.program(label(101, 1), label(102, 2))
        ends = {2: start(west, own_traffic=LOOPBACKS), 1: start(east, own_traffic=LOOPBACKS)}
        for other, router in ends.items():
            networks = (
                f"10.{other}.0.0/24",
                f"fd00:{other}::/64",
                f"10.255.0.{other}/32",
                f"fd00:ff::{other}/128",
            )
            router.program(*path(1, push=(100 + other,), mac=MAC), *(prefix(each, 1) for each in networks))
        yield SimpleNamespace(near=near, west=west, middle=middle, east=east, far=far, headend=ends[2])


def transfer(client_side, server_side, address, size=2_000_000):
    """Send over TCP and check what arrives. Returns the MTU that the sender ended with."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    data = random.Random(1).randbytes(size)
    with (
        server_side.socket(family) as server,
        client_side.socket(family) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        server.bind((address, 0))
        server.listen()
        client.connect(server.getsockname())
        with server.accept()[0] as accepted, accepted.makefile("rb") as stream:
            accepted.settimeout(30)
            sending = thread.submit(client.sendall, data)
            assert hashlib.sha256(stream.read(size)).digest() == hashlib.sha256(data).digest()
            sending.result()
        return client.getsockopt(*((socket.IPPROTO_IPV6, 24) if ":" in address else (socket.IPPROTO_IP, 14)))


@pytest.fixture(params=["on", "off"], ids=["offloads", "no-offloads"])
def offloads(request, line):
    ports = [(line.near, "eth0"), (line.far, "eth0"), (line.west, "eth1"), (line.east, "eth1")]
    for namespace, port in [*ports, (line.middle, "eth1"), (line.middle, "eth2")]:
        namespace.run(require_program("ethtool"), "-K", port, "tx", request.param, "tso", request.param)


@FAR_HOST
def test_tcp_learns_the_mtu_that_labels_leave(line, offloads, address):
    line.near.ip("route flush cache")
    line.near.run(require_program("ip"), "-6", "route", "flush", "cache")
    before = line.headend.octets()["1"]
    assert transfer(line.near, line.far, address) == 1496
    assert line.headend.octets()["1"] - before >= 2_000_000 * 1514 // 1444


@pytest.mark.parametrize("address", ["10.255.0.2", "fd00:ff::2"])
def test_a_routers_own_traffic_takes_the_paths(line, offloads, address):
    before = line.headend.octets()["1"]
    transfer(line.west, line.east, address)
    assert line.headend.octets()["1"] - before > 2_000_000


def test_own_traffic_is_taken_from_the_kernels_route_too(line):
    line.west.ip(
        "route add 10.255.0.2/32 dev host0 proto isis src 10.255.0.1",
        "neighbour add 10.255.0.2 dev host0 lladdr 02:00:00:00:00:55",
    )
    transfer(line.west, line.east, "10.255.0.2", size=1000)
    line.west.ip("route delete 10.255.0.2/32")


def test_the_core_has_no_route_to_the_far_host(line):
    assert "10.2.0" not in line.middle.ip("route show table all")
