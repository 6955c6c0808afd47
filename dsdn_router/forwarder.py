"""What the RIB, gNMI and the tracer ask of a forwarder."""

import asyncio
import ipaddress
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Mapping, Set
from typing import NamedTuple

from dsdn_core.ids import stable_id
from dsdn_core.networks import Network
from dsdn_router.alarms import Alarms
from dsdn_router.buckets import Buckets
from dsdn_router.config import RouterConfig
from dsdn_router.entries import Address, Group, NextHop, Prefix, Ref, Route
from dsdn_router.link_probes import LinkProbes

InterfaceAddress = ipaddress.IPv4Interface | ipaddress.IPv6Interface


class Interface(NamedTuple):
    name: str
    ifindex: int
    mac: bytes
    mtu: int
    enabled: bool = True
    up: bool = True
    loopback: bool = False
    # Several ports as one, whose speed is their sum.
    bundle: bool = False
    speed_bps: int | None = None
    addresses: tuple[InterfaceAddress, ...] = ()


class InterfaceCounters(NamedTuple):
    in_octets: int = 0
    in_pkts: int = 0
    in_errors: int = 0
    in_discards: int = 0
    out_octets: int = 0
    out_pkts: int = 0
    out_errors: int = 0
    out_discards: int = 0


class KernelRoute(NamedTuple):
    """Where the kernel sends a packet. The default is nowhere."""

    into_dsdn: bool = False
    # What the prefix entries are then searched for: the destination, or a prefix that its route goes by.
    key: Network | None = None
    # The way out, when it is not dSDN.
    interface: str = ""


class KernelTable(ABC):
    """What a forwarder that sits on a kernel can say of its routes."""

    @abstractmethod
    def connected_prefixes(self, interface: Interface) -> list[str]: ...

    @abstractmethod
    def carrier_of(self, destination: Address) -> tuple[Network | None, str]:
        """The prefix whose paths lead to an address or, with none, the interface that it leaves by."""

    @abstractmethod
    def unrouted(self, listed: frozenset[Network]) -> AsyncGenerator[frozenset[Network], None]:
        """Those with no route that leads elsewhere than into dSDN: now, and after each change."""


class Forwarder(ABC):
    """A `put` adds or replaces one entry, or raises ForwarderError and changes nothing."""

    def __init__(self, config: RouterConfig, host_name: str) -> None:
        self.config = config
        # Routers that hashed alike would send the flows of one's choice to one choice of the next.
        self.hash_seed = stable_id(host_name, str(config.state_dir)) & 0xFFFFFFFF
        self.interfaces: dict[str, Interface] = {}
        self.buckets: dict[Ref, Buckets] = {}
        # Each is called after `interfaces` or `alarms` has changed.
        self.watchers: set[Callable[[], None]] = set()
        self.alarms = Alarms(self.notify)
        self.kernel: KernelTable | None = None
        self.link_probes: LinkProbes | None = None
        self._label_interfaces: Set[str] = frozenset()

    @abstractmethod
    def put_next_hop(self, ref: Ref, hop: NextHop) -> None: ...

    @abstractmethod
    def remove_next_hop(self, ref: Ref) -> None: ...

    @abstractmethod
    def put_group(self, ref: Ref, group: Group) -> None: ...

    @abstractmethod
    def remove_group(self, ref: Ref) -> None: ...

    @abstractmethod
    def put_prefix(self, prefix: Prefix, route: Route) -> None: ...

    @abstractmethod
    def remove_prefix(self, prefix: Prefix) -> None: ...

    @abstractmethod
    def put_label(self, label: Ref, route: Route) -> None: ...

    @abstractmethod
    def remove_label(self, label: Ref) -> None: ...

    @abstractmethod
    def start(self, prefixes: Mapping[Prefix, Route], labels: Mapping[Ref, Route]) -> None:
        """The stored RIB has been put. Remove what else an earlier process left, and go to work.

        These are the RIB's own tables, which it goes on changing.
        """

    def finish_batch(self) -> None:  # noqa: B027
        """Called after the last of some changes, and before they are acknowledged."""

    async def run(self) -> None:
        """Any work that goes on between calls. It ends only by failing."""
        await asyncio.Event().wait()

    @abstractmethod
    def close(self) -> None:
        """Release what this process holds. Forwarding goes on if it can."""

    @abstractmethod
    def set_enabled(self, name: str, enabled: bool) -> None: ...

    @abstractmethod
    def interface_counters(self) -> dict[str, InterfaceCounters]: ...

    @abstractmethod
    def next_hop_counters(self) -> dict[Ref, tuple[int, int]]:
        """Packets and octets, the latter as on the wire: with the Ethernet header and the labels."""

    @abstractmethod
    def route_to(self, destination: Address, ingress: str = "", source: Address | None = None) -> KernelRoute:
        """With no `ingress`, the packet is any host's."""

    def usable(self, hop: NextHop) -> bool:
        interface = self.egress(hop)
        return hop.discards or (interface is not None and interface.up)

    def egress(self, hop: NextHop) -> Interface | None:
        if hop.interface is not None:
            return self.interfaces.get(hop.interface)
        # Every link has the same link-local subnet.
        return self.connected(hop.address) if hop.address and not hop.address.is_link_local else None

    def connected(self, address: Address) -> Interface | None:
        """The working interface with the longest subnet that holds `address`."""
        subnets = [
            (own.network.prefixlen, interface.name)
            for interface in self.interfaces.values()
            for own in interface.addresses
            if interface.up and address in own.network
        ]
        return self.interfaces[max(subnets)[1]] if subnets else None

    def set_label_interfaces(self, names: Set[str]) -> None:
        """The interfaces that label entries point out of."""
        self._label_interfaces = names

    def is_core(self, name: str) -> bool:
        configured = self.config.interface(name).core
        return name in self._label_interfaces if configured is None else configured

    def is_ignored(self, name: str) -> bool:
        return False

    def accepts_labels(self, name: str) -> bool:
        # A neighbour may send labels before our own entry for the link is written.
        return self.config.interface(name).core is not False

    def publish(self, interfaces: dict[str, Interface]) -> None:
        self.interfaces = interfaces
        self.notify()

    def notify(self) -> None:
        for watcher in list(self.watchers):
            watcher()
