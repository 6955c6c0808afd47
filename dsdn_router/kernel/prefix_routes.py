"""Keeps a kernel route into dSDN for each prefix that has a usable next hop."""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from dsdn_core import networks
from dsdn_core.networks import Network
from dsdn_router.config import DEFAULT_INSTANCE
from dsdn_router.entries import ForwarderError, Prefix, Ref
from dsdn_router.kernel import device, routes
from dsdn_router.kernel.device import Device
from dsdn_router.kernel.gateways import Gateways
from dsdn_router.kernel.precedence import Precedence, differ_only_in_distance
from dsdn_router.kernel.routes import MAIN_TABLE, TIE_TABLE

_TIE_PRIORITY = 1
_MENDED_AT_ONCE = 256


class Installed(NamedTuple):
    gateway: int
    # In the main table; 0 where the route is missing.
    priority: int
    wins_ties: bool


_ABSENT = Installed(0, 0, False)
# Many prefixes are installed alike.
_shared = functools.lru_cache(maxsize=4096)(Installed)


class PrefixRoutes:
    def __init__(
        self,
        on: Device,
        instances: Sequence[str],
        metric_of: Callable[[Ref], int | None],
        name_prefix: Callable[[int, Network], None],
    ) -> None:
        """`metric_of` gives None for a group that cannot send. Nothing is written before `start`."""
        self._device = on
        self._instances = instances
        self._metric_of = metric_of
        self._precedence = Precedence()
        self._started = False
        # Why the kernel has refused a route since the last repair, if it has.
        self.refusal = ""
        # How many networks there are of each size of address.
        self.sizes: Counter[int] = Counter()
        self._groups: dict[Prefix, Ref] = {}
        # The networks whose route follows each group: that of DEFAULT, or else of the first instance.
        self._followers: defaultdict[Ref, set[Network]] = defaultdict(set)
        self._metrics: dict[Ref, int | None] = {}
        self._installed: dict[Network, Installed] = {}
        self._ties: Counter[tuple[int, int]] = Counter()
        self._stale: set[Network] = set()
        self._read_back()
        self.gateways = Gateways((each.gateway for each in self._installed.values()), name_prefix)

    @property
    def tie_lengths(self) -> frozenset[tuple[int, int]]:
        return frozenset(+self._ties)

    @property
    def has_backlog(self) -> bool:
        return bool(self._stale)

    def start(self) -> None:
        self._started = True
        self._mark_all_stale()
        while self._stale:
            self.mend_some()

    def put(self, prefix: Prefix, group: Ref, write_entry: Callable[[int], None]) -> None:
        """`write_entry` takes the gateway's number, and makes the forwarder ready for the route."""
        network, number = prefix[1:], 0
        if prefix[0] == DEFAULT_INSTANCE:
            former = self._installed.get(network, _ABSENT).gateway
            number = self.gateways.open(self._device, group, network, former, self._precedence.own_addresses)
        write_entry(number)
        self._change(prefix, group)

    def remove(self, prefix: Prefix) -> None:
        self._change(prefix, None)

    def __iter__(self) -> Iterator[Network]:
        return itertools.chain.from_iterable(self._followers.values())

    def group_of(self, prefix: Prefix) -> Ref | None:
        return self._groups.get(prefix)

    def key_for(self, address: bytes, gateway: bytes) -> Network | None:
        """What `route`, in C, looks up for a packet that the kernel sends to this gateway."""
        number = device.gateway_number(gateway)
        found = self._longest_match(networks.host(address))
        is_own_route = not number or (found is not None and self.gateways.numbers[found[1]] == number)
        return networks.host(address) if is_own_route else self.gateways.prefix_behind.get(number)

    def carrier_of(self, address: bytes, gateway: bytes) -> Network | None:
        """For a route that is not ours, the likeliest next hop of all the prefixes behind its gateway."""
        key = self.key_for(address, gateway)
        if key is None or (found := self._longest_match(key)) is None:
            return None
        if key[0] == address:
            return found[0]
        return min(self._followers[found[1]], key=lambda each: (len(each[0]) != len(address), -each[1], each))

    def set_precedence(self, precedence: Precedence) -> None:
        if precedence != self._precedence:
            self._precedence = precedence
            self._mark_all_stale()

    def follow_groups(self) -> None:
        """Call when a group's metric, or whether it can send, may have changed."""
        for group, old in self._metrics.items():
            if (new := self._metric_of(group)) != old:
                self._metrics[group] = new
                self._stale |= self._followers[group]

    def repair(self, on: Device) -> int:
        """Trust nothing that we wrote. Returns how many routes were not as we left them."""
        self._device, self.refusal, written = on, "", self._installed
        self._read_back()
        self._mark_all_stale()
        return sum(self._installed.get(network) != route for network, route in written.items())

    def mend_some(self) -> None:
        for _ in range(min(len(self._stale), _MENDED_AT_ONCE)):
            try:
                self._install(network := self._stale.pop())
            except OSError as error:
                self.refusal = self.refusal or f"{networks.show(network)} ({error.strerror})"

    def _change(self, prefix: Prefix, group: Ref | None) -> None:
        network = prefix[1:]
        before = self._leader(network)
        if group is None:
            self._groups.pop(prefix, None)
        else:
            self._groups[prefix] = group
        after = self._leader(network)
        if before == after:
            return
        self.sizes[len(network[0])] += bool(after) - bool(before)
        if before:
            self._unfollow(before[1], network)
        if after:
            self._follow(after[1], network, after[0])
        if self._started:
            try:
                self._install(network)
            except OSError as error:
                raise ForwarderError(f"the kernel refused the route: {error.strerror}") from None

    def _longest_match(self, key: Network) -> tuple[Network, Ref] | None:
        for network in networks.covering(key):
            if group := self._groups.get((DEFAULT_INSTANCE, *network)):
                return network, group
        return None

    def _leader(self, network: Network) -> tuple[bool, Ref] | None:
        """The group that the route follows, and whether it is DEFAULT's, which alone has a gateway."""
        address, length = network
        for instance in self._instances:
            if group := self._groups.get((instance, address, length)):
                return instance == DEFAULT_INSTANCE, group
        return None

    def _follow(self, group: Ref, network: Network, has_gateway: bool) -> None:
        if group not in self._metrics:
            self._metrics[group] = self._metric_of(group)
        self._followers[group].add(network)
        if has_gateway and not self._is_represented(group):
            self.gateways.stand_for(group, network)

    def _unfollow(self, group: Ref, network: Network) -> None:
        followers = self._followers[group]
        followers.remove(network)
        if group in self.gateways.numbers and not self._is_represented(group):
            if successor := self._any_in_default(group):
                self.gateways.stand_for(group, successor)
            else:
                self.gateways.retire(self._device, group)
        if not followers:
            del self._followers[group], self._metrics[group]

    def _is_represented(self, group: Ref) -> bool:
        network = self.gateways.prefix_behind.get(self.gateways.numbers[group])
        return network is not None and self._groups.get((DEFAULT_INSTANCE, *network)) == group

    def _any_in_default(self, group: Ref) -> Network | None:
        return next(
            (each for each in self._followers[group] if (DEFAULT_INSTANCE, *each) in self._groups), None
        )

    def _wanted(self, network: Network) -> Installed:
        leader = self._leader(network)
        if leader is None or (metric := self._metrics[leader[1]]) is None:
            return _ABSENT
        return _shared(
            self.gateways.numbers[leader[1]] if leader[0] else 0,
            self._precedence.priority(network, metric),
            self._precedence.wins_ties(network),
        )

    def _install(self, network: Network) -> None:
        """The new route goes in before the old one goes, so there is always one."""
        old, new = self._installed.get(network, _ABSENT), self._wanted(network)
        if old == new:
            return
        via = self._device.ifindex, device.gateway_address(new.gateway, len(network[0]))
        if new.priority and old.priority and differ_only_in_distance(old.priority, new.priority):
            # FRR matches a deletion by the metric alone, and would take the new route for the old.
            routes.add(MAIN_TABLE, network, new.priority ^ 1, *via)
            routes.remove(MAIN_TABLE, network, old.priority)
            old = old._replace(priority=new.priority ^ 1)
        if new.priority and old[:2] != new[:2]:
            routes.add(MAIN_TABLE, network, new.priority, *via)
        if new.wins_ties and not (old.wins_ties and old.gateway == new.gateway):
            routes.add(TIE_TABLE, network, _TIE_PRIORITY, *via)
        if old.wins_ties and not new.wins_ties:
            routes.remove(TIE_TABLE, network, _TIE_PRIORITY)
        if old.priority and old.priority != new.priority:
            routes.remove(MAIN_TABLE, network, old.priority)
        self._record(network, new)

    def _record(self, network: Network, new: Installed) -> None:
        old = self._installed.pop(network, _ABSENT)
        if new.wins_ties != old.wins_ties:
            self._ties[len(network[0]), network[1]] += new.wins_ties - old.wins_ties
        if new != _ABSENT:
            self._installed[network] = new

    def _read_back(self) -> None:
        self._installed, self._ties = {}, Counter()
        twins = []
        for route in routes.ours(MAIN_TABLE):
            if route.interfaces != (self._device.ifindex,):
                continue
            if route.network in self._installed:
                # A process that died between adding a route and removing the one that it replaced.
                twins.append(route)
            else:
                self._record(
                    route.network, _shared(device.gateway_number(route.gateway), route.priority, False)
                )
        for route in twins:
            routes.remove(MAIN_TABLE, route.network, route.priority)
        for route in list(routes.ours(TIE_TABLE)):
            number = device.gateway_number(route.gateway)
            found = self._installed.get(route.network, Installed(number, 0, False))
            if found.gateway == number and route.interfaces == (self._device.ifindex,):
                self._record(route.network, _shared(number, found.priority, True))
            else:
                routes.remove(TIE_TABLE, route.network, route.priority)

    def _mark_all_stale(self) -> None:
        self._stale.update(self._installed, self)
