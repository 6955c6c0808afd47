"""Real sockets through eBPF routers in a line: near, west, middle, east, far."""

import contextlib
import hashlib
import random
import socket
from concurrent.futures import ThreadPoolExecutor

from tests.dsdn_router.operations import label, path, prefix
from tests.dsdn_router.routers import MAC, Namespace, Router
from tests.support import require_program, wait_for

IP_MTU, IPV6_MTU, IP_MTU_DISCOVER = 14, 24, 10


def join(one, one_port, other, other_port):
    one.ip(
        f"link add {one_port} address {MAC} type veth peer {other_port} address {MAC} netns {other.pid}",
        f"link set {one_port} up",
    )
    other.ip(f"link set {other_port} up")


def attach_host(router, host, number):
    router.ip(f"link add host0 type veth peer eth0 netns {host.pid}", "link set host0 up")
    router.ip(f"address add 10.{number}.0.1/24 dev host0", f"address add fd00:{number}::1/64 dev host0")
    give_loopback(router, number)
    host.ip(
        "link set eth0 up",
        f"address add 10.{number}.0.2/24 dev eth0",
        f"address add fd00:{number}::2/64 dev eth0",
    )
    host.ip(f"route add default via 10.{number}.0.1", f"route add default via fd00:{number}::1")


def give_loopback(router, number):
    router.ip(f"address add 10.255.0.{number}/32 dev lo", f"address add fd00:ff::{number}/128 dev lo")
    router.route_packets()


def by_veth(west, middle):
    """Joins two routers by their eth1. Returns how each names the other in a next hop."""
    join(west, "eth1", middle, "eth1")
    return {"mac": MAC}, {"mac": MAC}


class Line:
    """The middle router has labels and no prefix, as a core without BGP has none for a sender."""

    def __init__(self, folder, connect=by_veth, **config):
        with contextlib.ExitStack() as stack:
            self.near, self.west, self.middle, self.east, self.far = (
                stack.enter_context(contextlib.closing(Namespace())) for _ in range(5)
            )
            for namespace in (self.west, self.middle, self.east):
                namespace.sysctl(ipv4__conf__all__rp_filter=1)
            to_middle, to_west = connect(self.west, self.middle)
            join(self.middle, "eth2", self.east, "eth1")
            attach_host(self.west, self.near, 1)
            attach_host(self.east, self.far, 2)
            give_loopback(self.middle, 3)

            def start(name):
                router = Router(folder / name, getattr(self, name), **config)
                stack.callback(router.close)
                router.wait_for_status("eth1")
                return router

            self.headend, self.transit, self.egress = map(start, ("west", "middle", "east"))
            self.transit.program(*path(1, pop=True, **to_west), *path(2, "eth2", pop=True, mac=MAC))
            self.transit.program(label(101, 1), label(102, 2))
            for other, router, first_hop in ((2, self.headend, to_middle), (1, self.egress, {"mac": MAC})):
                networks = f"10.{other}.0.0/24 fd00:{other}::/64 10.255.0.{other}/32 fd00:ff::{other}/128"
                router.program(*path(9, pop=True, **first_hop), label(109, 9))
                router.program(*path(1, push=(100 + other,), **first_hop))
                router.program(*(prefix(each, 1) for each in networks.split()))
            self.close = stack.pop_all().close

    def set_mtu(self, router, port, mtu):
        router.namespace.ip(f"link set {port} mtu {mtu}")
        router.wait_for_mtu(port, mtu)

    def forget_mtus(self):
        for namespace in (self.near, self.west, self.east, self.far):
            for family in ("-4", "-6"):
                namespace.run(require_program("ip"), family, "route", "flush", "cache")


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def transfer(client_side, server_side, address, size=2_000_000):
    """Send over TCP and check what arrives. Returns the MTU that the sender ended with."""
    data = random.Random(1).randbytes(size)
    with (
        server_side.socket(family_of(address)) as server,
        client_side.socket(family_of(address)) as client,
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
        option = (socket.IPPROTO_IPV6, IPV6_MTU) if ":" in address else (socket.IPPROTO_IP, IP_MTU)
        return client.getsockopt(*option)


def datagram(client_side, server_side, address, size=100, source=None):
    """Send one until it arrives whole, with no "don't fragment". Returns the address that it came from."""
    data = random.Random(2).randbytes(size)
    with (
        server_side.socket(family_of(address), socket.SOCK_DGRAM) as server,
        client_side.socket(family_of(address), socket.SOCK_DGRAM) as client,
    ):
        server.bind((address, 0))
        server.settimeout(0.2)
        client.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, 0)
        if source:
            client.bind((source, 0))

        def attempt():
            client.sendto(data, server.getsockname())
            with contextlib.suppress(TimeoutError):
                return server.recvfrom(1 << 16)

        received, sender = wait_for(attempt, f"a datagram of {size} bytes")
        assert received == data
        return sender[0]
