"""The in-memory forwarder: made-up interfaces, and packets that are traced and never sent."""

from collections.abc import Mapping

from dsdn_core.ids import stable_id
from dsdn_core.networks import covering, host
from dsdn_router.buckets import Buckets, rebalance
from dsdn_router.config import RouterConfig
from dsdn_router.entries import Address, Group, NextHop, Prefix, Ref, Route
from dsdn_router.forwarder import Forwarder, Interface, InterfaceCounters, KernelRoute

_COUNTER_MODULUS = 1 << 64


class MemoryForwarder(Forwarder):
    """The tracer reads entries from the RIB, so little but buckets and counters is kept here."""

    def __init__(self, config: RouterConfig, host_name: str = "") -> None:
        super().__init__(config, host_name)
        for index, (name, described) in enumerate(config.interfaces.items(), start=1):
            made_up = b"\x02" + stable_id(str(self.hash_seed), name).to_bytes(8)[:5]
            mac = bytes.fromhex(described.mac.replace(":", "")) if described.mac else made_up
            self.interfaces[name] = Interface(
                name, index, mac, described.mtu, loopback=name == "lo", addresses=described.addresses
            )
        self._interface_counters = dict.fromkeys(self.interfaces, InterfaceCounters())
        self._prefixes: set[Prefix] = set()
        self._next_hop_counters: dict[Ref, tuple[int, int]] = {}

    def put_next_hop(self, ref: Ref, hop: NextHop) -> None:
        self._next_hop_counters.setdefault(ref, (0, 0))

    def remove_next_hop(self, ref: Ref) -> None:
        del self._next_hop_counters[ref]

    def put_group(self, ref: Ref, group: Group) -> None:
        self.buckets[ref] = rebalance(self.buckets.get(ref, Buckets()), group.members, group.weights)

    def remove_group(self, ref: Ref) -> None:
        del self.buckets[ref]

    def put_prefix(self, prefix: Prefix, route: Route) -> None:
        self._prefixes.add(prefix)

    def remove_prefix(self, prefix: Prefix) -> None:
        self._prefixes.remove(prefix)

    def put_label(self, label: Ref, route: Route) -> None:
        pass

    def remove_label(self, label: Ref) -> None:
        pass

    def start(self, prefixes: Mapping[Prefix, Route], labels: Mapping[Ref, Route]) -> None:
        pass

    def close(self) -> None:
        pass

    def set_enabled(self, name: str, enabled: bool) -> None:
        self.publish(self.interfaces | {name: self.interfaces[name]._replace(enabled=enabled, up=enabled)})

    def interface_counters(self) -> dict[str, InterfaceCounters]:
        return self._interface_counters

    def next_hop_counters(self) -> dict[Ref, tuple[int, int]]:
        return self._next_hop_counters

    def route_to(self, destination: Address, ingress: str = "", source: Address | None = None) -> KernelRoute:
        """As a kernel would that has only its connected routes, and ours."""
        own = (address.ip for interface in self.interfaces.values() for address in interface.addresses)
        port = self.connected(destination)
        subnets = (each.network for each in (port.addresses if port else ()) if destination in each.network)
        shortest = max((subnet.prefixlen + 1 for subnet in subnets), default=0)
        longer = (each for each in covering(host(destination.packed)) if each[1] >= shortest)
        candidates = ((name, *each) for each in longer for name in self.config.instance_names)
        if destination not in own and not self._prefixes.isdisjoint(candidates):
            return KernelRoute(into_dsdn=True, key=host(destination.packed))
        return KernelRoute(interface=port.name if port else "")

    def count_received(self, name: str, packets: int, octets: int) -> None:
        old = self._interface_counters[name]
        self._interface_counters[name] = old._replace(
            in_pkts=_add(old.in_pkts, packets), in_octets=_add(old.in_octets, octets)
        )

    def count_sent(self, name: str, hop: Ref | None, packets: int, octets: int) -> None:
        old = self._interface_counters[name]
        self._interface_counters[name] = old._replace(
            out_pkts=_add(old.out_pkts, packets), out_octets=_add(old.out_octets, octets)
        )
        if hop:
            old_packets, old_octets = self._next_hop_counters[hop]
            self._next_hop_counters[hop] = _add(old_packets, packets), _add(old_octets, octets)


def _add(counter: int, amount: int) -> int:
    return (counter + amount) % _COUNTER_MODULUS
