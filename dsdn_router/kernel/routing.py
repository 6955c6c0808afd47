"""Keeps dSDN's routes, rules and settings in the kernel right, as links and other routes change."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Callable, Iterator, Set

import structlog

from dsdn_core import networks
from dsdn_core.networks import Network
from dsdn_router.alarms import Alarm
from dsdn_router.config import RouterConfig
from dsdn_router.entries import Address, Ref
from dsdn_router.forwarder import Interface, KernelRoute, KernelTable
from dsdn_router.kernel import bgp, connected, device, routes, rules, sysctls, tunnels, underlay
from dsdn_router.kernel.device import Device
from dsdn_router.kernel.diagnosis import Diagnosis, Host
from dsdn_router.kernel.events import SETTLE_S
from dsdn_router.kernel.listed import ListedPrefixes
from dsdn_router.kernel.ports import Ports
from dsdn_router.kernel.precedence import Precedence
from dsdn_router.kernel.prefix_routes import PrefixRoutes
from dsdn_router.kernel.underlay import Underlay
from dsdn_router.kernel.watch import RouteWatch

log = structlog.get_logger()

# After each round, rest for this many times as long as it took.
_REST = 4
# For what no event announces: a BGP daemon that starts, a tunnel's peer that moves, and a refusal that ends.
_POLL_INTERVAL_S = 1.0


class KernelRouting(KernelTable):
    def __init__(
        self,
        config: RouterConfig,
        on: Device,
        ports: Ports,
        metric_of: Callable[[Ref], int | None],
        name_prefix: Callable[[int, Network], None],
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called when the connected prefixes have changed."""
        self.prefixes = PrefixRoutes(on, config.instance_names, metric_of, name_prefix)
        self.watch = RouteWatch(self.wake, self.distrust)
        self._config, self._device, self._ports, self._on_change = config, on, ports, on_change
        self._core: Set[str] = frozenset()
        self._exempt: Set[str] = frozenset()
        self._speaks_bgp = False
        self._woken, self._backlog = asyncio.Event(), asyncio.Event()
        self._must_repair = self._must_check_gateways = False
        self._forwarding, self._diagnosis = sysctls.Forwarding(), Diagnosis(config)
        self._rules: set[rules.Rule] = set()
        self._without_main_table: Set[int] = frozenset()
        # What table 94 holds, if we can be sure of it.
        self._copied: list[routes.Route] | None = None
        self._ruled_ties: frozenset[tuple[int, int]] = frozenset()
        self._connected: connected.Subnets = {}
        self._listed = ListedPrefixes(self.watch)
        self._problem = ""

    def start(self, core: Set[str]) -> None:
        """The ways round dSDN are in place before its first route is."""
        self._core = core
        self._poll()
        self.watch.read_now()
        self.settle()
        self.prefixes.start()
        self.settle()

    async def run(self) -> None:
        await asyncio.gather(
            self.watch.follow(), self._settle_forever(), self._mend_forever(), self._poll_forever()
        )

    def wake(self) -> None:
        self._woken.set()

    def distrust(self) -> None:
        self._must_repair, self._copied = True, None
        self.distrust_gateways()

    def distrust_gateways(self) -> None:
        self._must_check_gateways = True
        self.wake()

    def set_ports(self, on: Device, ports: Ports, core: Set[str]) -> None:
        # The kernel drops the IPv4 routes of a link that goes down, or loses an address, without a word.
        # With nothing else to follow, a mere change of carrier is not worth reading a full table for.
        follows_routes = self.watch.listed.networks or ports.ignored or self.watch.endpoints
        if follows_routes or ports.configuration != self._ports.configuration:
            self.watch.mark_stale()
        self._device, self._ports, self._core, self._copied = on, ports, core, None
        # A new address has a new subnet, and the agent should hear of both together.
        self.watch.read_events()
        self._read_connected()
        self.wake()

    def set_core(self, core: Set[str]) -> None:
        """At once, since traffic may come as soon as a label entry is acknowledged."""
        if core != self._core:
            self._core = core
            self.settle()

    def settle(self) -> None:
        self.follow_tunnels()
        self._read_connected()
        ways_round, self._problem = self._underlay(), ""
        for step in (
            self._set_sysctls,
            self._repair,
            lambda: self._copy(ways_round),
            lambda: self._install_rules(ways_round),
        ):
            try:
                step()
            except OSError as error:
                self._problem = (
                    f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror)
                )
        self.prefixes.set_precedence(self._precedence())
        self.mend()
        self._listed.update(self._ports, self._core)

    def follow_tunnels(self) -> None:
        if (found := underlay.tunnel_endpoints(self._ports, self._core)) != self.watch.endpoints:
            self.watch.set_endpoints(found)
            with contextlib.suppress(OSError):
                self._install_rules(self._underlay())
            self.wake()

    def mend(self) -> None:
        """Bring routes up to date: some at once, and any others between other work."""
        self.prefixes.mend_some()
        if self.prefixes.has_backlog:
            self._backlog.set()
        if self.prefixes.tie_lengths != self._ruled_ties:
            try:
                self._install_rules(self._underlay())
            except OSError:
                # The next round tries again, and notes why it fails.
                self.wake()

    def alarms(self, label_ports: Set[str]) -> Iterator[Alarm]:
        if self._problem:
            remedy = "give `dsdn router` CAP_NET_ADMIN and a writable /proc/sys/net"
            yield Alarm("kernel-setup", "", f"cannot set the kernel up for dSDN ({self._problem})", remedy)
        if refusal := self.prefixes.refusal:
            remedy = "see that the kernel has that IP version, and room for more routes"
            yield Alarm("route-refused", "", f"the kernel refuses the route to {refusal}", remedy)
        host = Host(
            self._ports,
            self._core,
            self._connected,
            carried={4 if size == 4 else 6 for size in +self.prefixes.sizes},
            not_forwarded=self._forwarding.off,
            without_main_table=self._without_main_table,
            closed_ports=self._forwarding.closed_ports,
            disallowed=dict(tunnels.too_narrow(self._ports.forwarded.values(), self._core, self.prefixes)),
        )
        yield from self._diagnosis.of(host, label_ports)

    def connected_prefixes(self, interface: Interface) -> list[str]:
        return connected.prefixes(self._connected, interface)

    def unrouted(self, listed: frozenset[Network]) -> AsyncGenerator[frozenset[Network], None]:
        self.wake()
        return self._listed.follow(listed)

    def route_to(
        self, destination: Address, arrival: Interface | None, source: Address | None
    ) -> KernelRoute:
        found = self._look_up(destination, arrival, source)
        if found and self._device.ifindex in found.interfaces:
            return KernelRoute(into_dsdn=True, key=self.prefixes.key_for(destination.packed, found.gateway))
        return KernelRoute(interface=self._way_out(found))

    def carrier_of(self, destination: Address) -> tuple[Network | None, str]:
        found = self._look_up(destination)
        if found and self._device.ifindex in found.interfaces:
            return self.prefixes.carrier_of(destination.packed, found.gateway), ""
        return None, self._way_out(found)

    def _look_up(
        self, destination: Address, arrival: Interface | None = None, source: Address | None = None
    ) -> routes.Route | None:
        """A packet from our own device meets the rules that a host's would, and no check of its source."""
        if arrival and source:
            return routes.lookup(destination.packed, arrival.ifindex, source.packed)
        anyone = device.gateway_address(0, len(destination.packed))
        return routes.lookup(destination.packed, self._device.ifindex, anyone)

    def _way_out(self, route: routes.Route | None) -> str:
        names = (
            name
            for name, each in self._ports.interfaces.items()
            if route and each.ifindex in route.interfaces
        )
        return next(names, "")

    async def _settle_forever(self) -> None:
        while True:
            await self._woken.wait()
            await asyncio.sleep(SETTLE_S)
            self._woken.clear()
            started = time.monotonic()
            self.settle()
            await asyncio.sleep(_REST * (time.monotonic() - started))

    async def _mend_forever(self) -> None:
        while True:
            await self._backlog.wait()
            await asyncio.sleep(0)
            self._backlog.clear()
            self.mend()

    async def _poll_forever(self) -> None:
        while True:
            await asyncio.sleep(_POLL_INTERVAL_S)
            self._poll()

    def _poll(self) -> None:
        with contextlib.suppress(OSError):
            if changes := sysctls.enable_ipv6(device.NAME):
                log.warning("IPv6 had been turned off on our device; restored", changed=changes)
                self.distrust()
        if self.prefixes.refusal:
            self.distrust()
        if self._problem:
            self.wake()
        if not self._speaks_bgp and self._config.role == "primary" and bgp.is_listening():
            self._speaks_bgp = True
            self.wake()
        self.follow_tunnels()

    def _repair(self) -> None:
        if self._must_check_gateways:
            count = self.prefixes.gateways.restore(self._device)
            # While routes are refused, so may gateways be, each second anew.
            if count and not self.prefixes.refusal:
                log.warning("our gateways had been removed or changed; restored", gateways=count)
            self._must_check_gateways = False
        if self._must_repair:
            if count := self.prefixes.repair(self._device):
                log.warning("our routes had been removed or changed; restored", routes=count)
            self._must_repair = False

    def _precedence(self) -> Precedence:
        interfaces = self._ports.interfaces.values()
        self._speaks_bgp |= self.watch.selection.has_bgp
        return Precedence(
            is_primary=self._config.role == "primary",
            speaks_bgp=self._speaks_bgp,
            contested_lengths=frozenset(self.watch.selection.lengths),
            connected=connected.on(self._connected, (each for each in interfaces if each.up)),
            disconnected=connected.on(self._connected, (each for each in interfaces if not each.up)),
            listed=self.watch.listed.networks,
            endpoints=self.watch.endpoints,
            own_addresses=frozenset(address.packed for each in interfaces for address in each.addresses),
        )

    def _read_connected(self) -> None:
        found = connected.find(self.watch.selection, self._ports.interfaces.values())
        if found != self._connected:
            self._connected = found
            self._on_change()

    def _underlay(self) -> Underlay:
        return Underlay(self._device, self._ports, self._core, self.watch.endpoints, self.watch.selection)

    def _copy(self, ways_round: Underlay) -> None:
        if ways_round.routes != self._copied:
            ways_round.copy_routes()
            self._copied = ways_round.routes

    def _install_rules(self, ways_round: Underlay) -> None:
        self._ruled_ties = self.prefixes.tie_lengths
        own_traffic = [networks.packed(each) for each in self._config.own_traffic]
        for_ties = rules.for_ties(self._ruled_ties, self._core, self._ports.loopbacks, own_traffic)
        before, self._rules = self._rules, {*for_ties, *ways_round.rules()}
        if lost := (before & self._rules) - rules.install(self._rules):
            log.warning("our rules had been removed; restored", rules=len(lost))
        self._without_main_table = rules.versions_without_main_table()

    def _set_sysctls(self) -> None:
        own = {device.NAME, *self._core}
        if changes := self._forwarding.restore([device.NAME, *self._ports.interfaces], own):
            log.warning("forwarding had been turned off; restored", changed=changes)
        former, self._exempt = self._exempt - self._core, self._core
        if changes := sysctls.exempt_from_rp_filter(own, former):
            log.info("rp_filter is off on core ports, and edge ports keep theirs", changed=changes)


def uninstall() -> None:
    device.delete()
    device.delete_retired()
    rules.install(())
    underlay.remove_copies(keep=[])
