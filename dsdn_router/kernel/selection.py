"""The few of the kernel's routes that matter to dSDN, out of a table that may hold millions. No I/O."""

from collections import Counter
from collections.abc import Iterable, Iterator, Set

from dsdn_core.networks import Network, NetworkSet, host
from dsdn_router.kernel import routes
from dsdn_router.kernel.routes import Route

# A listed prefix needs only one route within it, so this many are kept for each way out.
MOST_WITHIN = 64
MOST_STATIC = 256
# Of `ip route`, of network managers, of router advertisements, of DHCP, and FRR's static routes.
_STATIC_PROTOCOLS = (3, 4, 9, 16, 196)
_BGP = 186


class Selection:
    """Connected, default and static routes, and those near a tunnel's end or a listed prefix."""

    def __init__(self, listed: NetworkSet, endpoints: Iterable[bytes]) -> None:
        self.listed = listed
        # The address sizes and prefix lengths at which the kernel has routes that dSDN's could tie with.
        self.lengths: set[tuple[int, int]] = set()
        self.has_bgp = False
        # Something has changed that only reading the whole table can settle.
        self.is_doubtful = False
        self._endpoints = NetworkSet(map(host, endpoints))
        self._routes: dict[Network, list[Route]] = {}
        self._within: Counter[tuple[Network, tuple[int, ...]]] = Counter()
        self._static = 0
        # Nearly all of a full table is passed over by these alone: a kind of route that has been noted
        # and is not kept for its own sake, and an address that is far from all that we follow.
        self._plain_kinds: set[bytes] = set()
        self._first_octets = {
            bytes([address[0] + step])
            for address, length in listed.networks | self._endpoints.networks
            for step in range(1 << max(8 - length, 0) if length else 0)
        }

    def add(self, message: bytes, replaces: bool = False) -> bool:
        """Returns whether anything that is kept has changed."""
        kind, first_octet = message[routes.KIND], message[routes.FIRST_OCTET]
        if not replaces and kind in self._plain_kinds and first_octet not in self._first_octets:
            return False
        seen = routes.glance(message)
        if seen is None or seen[1] == routes.PROTOCOL:
            return False
        network, protocol = seen
        news = self._note(network, protocol)
        if replaces and network in self._routes:
            priority = routes.read(message).priority
            for route in [each for each in self._routes[network] if each.priority == priority]:
                self._forget(route)
            news = True
        if not (self._is_always_kept(network, protocol) or self._has_room_within(network, message)):
            if network[1] >= 8:
                self._plain_kinds.add(kind)
            return news
        route = routes.read(message)
        others = [each for each in self._routes.get(network, ()) if not _same(each, route)]
        self._routes[network] = [*others, route]
        return True

    def remove(self, message: bytes) -> bool:
        seen = routes.glance(message)
        if seen is None or seen[1] == routes.PROTOCOL or seen[0] not in self._routes:
            return False
        gone = routes.read(message)
        if self._stands_for_others(gone):
            # It stays until the table has been read again, and one of those others found.
            self.is_doubtful = True
            return False
        for route in [each for each in self._routes[gone.network] if each.priority == gone.priority]:
            if _same(route, gone):
                self._forget(route)
            else:
                # IPv6 tells of a multipath route's next hops now together and now one by one.
                self.is_doubtful = True
        return True

    def unrouted(self, exits: Set[int], own_addresses: Iterable[bytes]) -> frozenset[Network]:
        """The listed prefixes with no equal, covering or contained route by one of these interfaces."""
        # A blackhole for the very prefix is how operators pin an aggregate.
        routed = {each.network for each in self if not each.interfaces}
        live = {each.network for each in self if not exits.isdisjoint(each.interfaces)}
        for network in live.union(map(host, own_addresses)):
            routed.update(self.listed.around(network), self.listed.within(network) if network[1] else ())
        return self.listed.networks - routed

    def underlay(self, ignored: Set[int]) -> Iterator[Route]:
        """What management and tunnels may need, where a longer route of dSDN's hides it."""
        for route in self:
            if route.protocol == routes.BY_KERNEL and ignored.isdisjoint(route.interfaces):
                is_needed = self._endpoints.has_within(route.network)
            else:
                is_static = route.protocol in (routes.BY_KERNEL, *_STATIC_PROTOCOLS)
                is_needed = is_static or not route.network[1] or self._endpoints.has_within(route.network)
            if is_needed and route.interfaces:
                yield route

    def __iter__(self) -> Iterator[Route]:
        return (route for each in self._routes.values() for route in each)

    def _forget(self, route: Route) -> None:
        self._routes[route.network].remove(route)
        if not self._routes[route.network]:
            del self._routes[route.network]
        is_static = route.protocol in _STATIC_PROTOCOLS
        if self._stands_for_others(route) or (is_static and self._static >= MOST_STATIC):
            self.is_doubtful = True
            return
        self._static -= is_static
        for aggregate in self.listed.around(route.network):
            self._within[aggregate, route.interfaces] = max(self._within[aggregate, route.interfaces] - 1, 0)

    def _stands_for_others(self, route: Route) -> bool:
        return any(
            self._within[each, route.interfaces] > MOST_WITHIN for each in self.listed.around(route.network)
        )

    def _note(self, network: Network, protocol: int) -> bool:
        length = len(network[0]), network[1]
        if protocol == routes.BY_KERNEL or (length in self.lengths and (self.has_bgp or protocol != _BGP)):
            return False
        self.lengths.add(length)
        self.has_bgp |= protocol == _BGP
        return True

    def _is_always_kept(self, network: Network, protocol: int) -> bool:
        if protocol in _STATIC_PROTOCOLS and self._static < MOST_STATIC:
            self._static += 1
            return True
        if protocol == routes.BY_KERNEL or not network[1]:
            return True
        return self.listed.has_within(network) or self._endpoints.has_within(network)

    def _has_room_within(self, network: Network, message: bytes) -> bool:
        aggregates = list(self.listed.around(network))
        if not aggregates:
            return False
        interfaces = routes.read(message).interfaces
        self._within.update((each, interfaces) for each in aggregates)
        return any(self._within[each, interfaces] <= MOST_WITHIN for each in aggregates)


def _same(one: Route, other: Route) -> bool:
    return (one.priority, one.interfaces, one.gateway) == (other.priority, other.interfaces, other.gateway)
