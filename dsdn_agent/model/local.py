"""What a router knows of itself."""

import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from dsdn_agent.model.nsu import Switch
from dsdn_core.networks import MAC_ADDRESS

# A router's or site's key, and a class name.
FlowKey = tuple[int, str]
Rates = Mapping[FlowKey, int]
Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def usable_mac(text: str) -> str:
    """Empty unless frames can be sent to it. Routers give all zeros for a port that has none yet."""
    unicast = MAC_ADDRESS.fullmatch(text) and not int(text[:2], 16) & 1
    return text if unicast and text != "00:00:00:00:00:00" else ""


@dataclass(frozen=True)
class Interface:
    up: bool = False
    loopback: bool = False
    speed_bps: int | None = None
    # The longest packet that fits, labels included. Zero if the router does not say.
    mtu: int = 0
    # As flow records number it.
    ifindex: int = 0
    mac: str = ""
    # With their prefix lengths.
    addresses: tuple[str, ...] = ()
    # The kernel's connected routes on it. None if the router does not say.
    connected_prefixes: tuple[str, ...] | None = None
    # How many labels from the top of a stack an entry can match.
    label_lookup_depth: int = 1

    @cached_property
    def subnets(self) -> frozenset[str]:
        networks = (ipaddress.ip_interface(address).network for address in self.addresses)
        return frozenset(str(each) for each in networks if not each.is_link_local)


class EdgePort(NamedTuple):
    """What the hosts behind a port rely on."""

    subnets: frozenset[str]
    mtu: int


@dataclass(frozen=True, eq=False)
class ListedPrefixes:
    """Those of `prefixes.static` that are decided, by their text."""

    networks: Mapping[str, Network]
    # The router has no route for these, so they are withdrawn.
    unrouted: frozenset[str] = frozenset()

    def routed(self) -> list[Network]:
        return [network for text, network in self.networks.items() if text not in self.unrouted]


class Peer(NamedTuple):
    """The far end of a link."""

    router: str
    interface: str
    address: str
    mac: str
    # The address for next hops, where the profile wants another than that of its hellos.
    gateway: str = ""


class Caller(NamedTuple):
    """What the sender of a hello claims to be, and where it takes streams."""

    router: str
    interface: str
    address: str
    port: int


class AdjacencyState(StrEnum):
    DOWN = "down"
    CONNECTING = "connecting"
    UP = "up"
    # The neighbour's router answers echoes; its agent is silent.
    GRACE = "grace"
    DAMPED = "damped"


class Adjacency(NamedTuple):
    state: AdjacencyState
    # The last neighbour that proved who it is.
    peer: Peer | None = None
    reason: str = ""
    since: float = 0.0
    flaps: int = 0
    # Of the neighbour's agent.
    boot_id: int = 0
    # What an operator must mend, and how.
    fault: str = ""
    # The router that sends hellos here and has no stream with us, once that has lasted.
    caller: Caller | None = None
    # The MTU of the neighbour's interface. Zero if it is not known.
    far_mtu: int = 0

    @property
    def usable(self) -> bool:
        return self.state in (AdjacencyState.UP, AdjacencyState.GRACE)


class OwnLink(NamedTuple):
    interface: str
    peer: Peer
    protected_label: int
    unprotected_label: int
    sublabel: int
    # The adjacency is alive.
    usable: bool
    # It is usable and its labels are installed, so others may send on it.
    advertised: bool
    # The interface's subnets when the link last worked. None if they are not known.
    subnets: frozenset[str] | None = None


class MetricOverride(NamedTuple):
    """It holds while the interface leads to that neighbour."""

    interface: str
    neighbor: str
    metric: int


class Intent(NamedTuple):
    """What operators have asked for by command."""

    drained: bool = False
    drained_neighbors: frozenset[str] = frozenset()
    switch: Switch = Switch()
    metrics: frozenset[MetricOverride] = frozenset()

    def metric(self, interface: str, neighbor: str) -> int | None:
        return next((each.metric for each in self.metrics if each[:2] == (interface, neighbor)), None)


STAGES = ("certificate", "host", "adjacency", "gnmi", "view", "placement", "fib", "mtu", "config")
