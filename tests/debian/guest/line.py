"""Four `dsdn router` processes in a line, with a host at each end. Each test lays its own links.

near ---- 0 ==== 1 ==== 2 ==== 3 ---- far

A router's port towards `far` is named `right`, and the other `left`.
"""

import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor

from tests.dsdn_router.operations import Client, label, path, prefix
from tests.dsdn_router.routers import Namespace, Router

NEAR, FAR = ("10.1.0.2", "fd00:1::2"), ("10.2.0.2", "fd00:2::2")
PORT_ADDRESS = {"right": "fe80::1", "left": "fe80::2"}
# The label for a port is also the number of its next hop and group.
LABEL = {"left": 101, "right": 102}
# Links in this group are deleted after each test.
TEMPORARY = "group 7"


class Line:
    def __init__(self, folder, cleanup):
        self.near, self.far, self.spare, *self.namespaces = (
            cleanup.enter_context(contextlib.closing(Namespace())) for _ in range(7)
        )
        for namespace in (self.spare, *self.namespaces):
            namespace.run(
                "sh", "-c", "cd /proc/sys/net; echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding"
            )
        attach_host(self.namespaces[0], "host0", self.near, 1)
        attach_host(self.namespaces[-1], "host0", self.far, 2)

        def start(number):
            router = Router(folder / str(number), self.namespaces[number])
            return cleanup.enter_context(contextlib.closing(router))

        with ThreadPoolExecutor(2) as threads:
            self.routers = list(threads.map(start, range(4)))

    def pairs(self):
        return itertools.pairwise(self.namespaces)

    def program(self, routers=None):
        """Each end pushes two labels, and each router between them pops one."""
        first, *between, last = routers or self.routers
        stack = {port: (value, value) for port, value in LABEL.items()}
        first.program(*toward("right", push=stack["right"]), *prefixes(2, "right"))
        last.program(*toward("left", push=stack["left"]), *prefixes(1, "left"))
        for router in between:
            for port, value in LABEL.items():
                router.program(*toward(port, pop=True), label(value, value))

    def reset(self):
        for router in self.routers:
            router.gribi.flush()
            # A stream has a deadline, and the emulator is slow.
            router.gribi.close()
            router.gribi = Client(router.channel)
            router.program = router.gribi.program
        for namespace in (self.spare, *self.namespaces):
            namespace.ip(f"link add last {TEMPORARY} type veth", f"link delete {TEMPORARY}")
        for host in (self.near, self.far):
            host.run("sh", "-c", "ip route flush cache; ip -6 route flush cache")


def toward(port, number=None, **options):
    [neighbour] = (address for name, address in PORT_ADDRESS.items() if name != port)
    return path(number or LABEL[port], port, mac=None, address=neighbour, **options)


def prefixes(number, port):
    return prefix(f"10.{number}.0.0/24", LABEL[port]), prefix(f"fd00:{number}::/64", LABEL[port])


def attach_host(router, port, host, number, options=""):
    router.ip(
        f"link add name {port} up {options} type veth peer eth0 netns {host.pid}",
        f"address add 10.{number}.0.1/24 dev {port}",
        f"address add fd00:{number}::1/64 dev {port}",
    )
    host.ip(
        "link set eth0 up",
        f"address add 10.{number}.0.2/24 dev eth0",
        f"address add fd00:{number}::2/64 dev eth0",
        f"route add default via 10.{number}.0.1",
        f"route add default via fd00:{number}::1",
    )
