"""Names and addresses for an exported lab's nodes and ports."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from dsdn_agent.platform.profile import PlatformName
from dsdn_lab.lab import addresses
from dsdn_lab.lab.state import LabRouter
from dsdn_topology.network import Link, Network, Router

# Keys and sockets. Only the lab's owner may enter; what is inside is open, for containers of another user.
PRIVATE = "private"
HELLO_PORT = 9350
SIDE_NODES = ("agent", "solver", "host")

# What containerlab calls a port, and what the router does.
_PORT_NAMES = {
    "linux": ("eth{}", "eth{}"),
    "eos": ("eth{}", "Ethernet{}"),
    "srlinux": ("e1-{}", "ethernet-1/{}"),
}
_RESERVED_NAMES = ("host", "macvlan", "mgmt-net", PRIVATE)
# With the lab's name and a suffix, it must still make a host name.
_MAX_NAME = 24


@dataclass(frozen=True)
class Port:
    endpoint: str
    name: str
    addresses: Sequence[str]
    # None towards the host.
    link: Link | None = None
    # Where hellos go on a link without multicast, and the address that they then come from.
    neighbor: str = ""
    link_local: str = ""


@dataclass(frozen=True)
class Node:
    name: str
    number: int
    router: Router
    platform: PlatformName
    core: Sequence[Port]
    edge: Port
    loopback: Sequence[str]
    host: Sequence[str]


@dataclass(frozen=True)
class Layout:
    name: str
    network: Network
    nodes: Sequence[Node]
    # By the index of the link that leaves by it.
    ports: Mapping[int, Port]

    @property
    def file_name(self) -> str:
        return f"{self.name}.clab.yml"

    @property
    def has_vendors(self) -> bool:
        return any(node.platform != "linux" for node in self.nodes)


def lay_out(name: str, network: Network, platforms: Sequence[PlatformName]) -> Layout:
    """`network` comes from the lab's `prepare`, and each of its routers has a platform."""
    names, numbers = list(_node_names(network)), [count(1) for _ in network.routers]

    def port_names(router: int) -> tuple[str, str]:
        number, (outer, inner) = next(numbers[router]), _PORT_NAMES[platforms[router]]
        return f"{names[router]}:{outer.format(number)}", inner.format(number)

    ports = {}
    for number, circuit in enumerate(network.circuits, start=1):
        for side, index in enumerate(circuit):
            link = network.links[index]
            # SR Linux's container is reported to keep multicast from its kernel.
            unicast = "srlinux" in (platforms[link.source], platforms[link.target])
            fixed = (f"[fe80::{2 - side}]:{HELLO_PORT}", f"fe80::{1 + side}/64") if unicast else ("", "")
            ports[index] = Port(*port_names(link.source), [addresses.of_link_end(number, side)], link, *fixed)

    nodes = []
    for index, router in enumerate(network.routers):
        plan = LabRouter(router.name, "", **addresses.of_router(index + 1))
        core = [port for port in ports.values() if port.link and port.link.source == index]
        edge = Port(*port_names(index), addresses.of_host_port(plan))
        own = addresses.of_loopback(plan), addresses.of_host(plan)
        nodes.append(Node(names[index], index + 1, router, platforms[index], core, edge, *own))
    return Layout(name, network, nodes, ports)


def _node_names(network: Network) -> Iterator[str]:
    taken = set(_RESERVED_NAMES)
    for name in network.names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^a-z0-9]+", "-", plain.lower())[:_MAX_NAME].strip("-") or "router"
        for number in count(1):
            candidate = stem if number == 1 else f"{stem}-{number}"
            family = {candidate, *(f"{candidate}-{side}" for side in SIDE_NODES)}
            if taken.isdisjoint(family):
                break
        taken |= family
        yield candidate
