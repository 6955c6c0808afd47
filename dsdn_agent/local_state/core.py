"""LocalState's decisions: when a measurement counts, and what is published of it."""

from collections import Counter
from collections.abc import Iterable, Mapping

from dsdn_agent.bus import Bus
from dsdn_agent.local_state.counters import Counters, OwnTraffic, Sample
from dsdn_agent.local_state.demand import DemandEstimator, steady_utilisation
from dsdn_agent.local_state.foreign import ForeignEstimator, LinkLoad
from dsdn_agent.local_state.link_quality import QualityEstimator, Reading
from dsdn_agent.model.fib import is_own
from dsdn_agent.model.local import FlowKey, Interface, Rates
from dsdn_agent.runtime import Runtime
from dsdn_core import limits

# No hello, echo or probe is longer than this on the wire.
CONTROL_PACKET_BITS = 8 * 256
FLOODING_BPS = 100_000


class LocalState:
    """The owner of the gNMI streams tells it what happens. While a stream is down, what it said stands."""

    def __init__(self, bus: Bus, runtime: Runtime, demand: Rates, foreign: Mapping[str, int]) -> None:
        """`demand` and `foreign` are the estimates from before a restart."""
        self._bus = bus
        self._profile = bus.config.value.router.whole_profile
        self._interval = bus.config.value.demand.interval_s
        self._demand = DemandEstimator(demand)
        self._foreign = ForeignEstimator(foreign)
        self._counters = self._new_counters()
        self._moving: dict[tuple[FlowKey, str], int] = {}
        self._quality = QualityEstimator()
        self._failures: dict[str, Mapping[str, str]] = {}
        bus.demand.publish(demand)
        bus.foreign.publish(foreign)
        runtime.repeat(self._estimate)

    def interfaces_read(self, interfaces: Mapping[str, Interface]) -> None:
        self._bus.interfaces.publish(interfaces)
        self._bus.report("gnmi state", "gnmi", [])

    def interfaces_lost(self, cause: str) -> None:
        self._bus.report("gnmi state", "gnmi", [f"link state is stale: {cause}"])

    def links_failed(self, source: str, reasons: Mapping[str, str]) -> None:
        """All the links that one source, such as BFD, now calls dead, by interface."""
        self._failures[source] = reasons
        self._bus.failed_links.publish(
            {name: why for each in self._failures.values() for name, why in each.items()}
        )

    def links_probed(self, names: Iterable[str]) -> None:
        """Those whose probes return. One with no MAC may be a tun device, which probes do not judge."""
        interfaces = self._bus.interfaces.value or {}
        self._bus.probed_links.publish(
            frozenset(name for name in names if name in interfaces and interfaces[name].mac)
        )

    def links_measured(self, readings: Mapping[str, Reading], now: float) -> None:
        self._bus.link_quality.publish(self._quality.update(readings, now))

    def counters_sampled(self, sample: Sample, now: float) -> None:
        self._counters.take(sample, now, self._most_bps())

    def counters_synced(self, now: float) -> None:
        self._counters.synced_at = now
        self._bus.report("gnmi counters", "gnmi", [])

    def counters_lost(self, cause: str) -> None:
        self._counters = self._new_counters()
        self._bus.received_bps.publish(None)
        self._bus.report("gnmi counters", "gnmi", [f"counters are stale: {cause}"])

    def _new_counters(self) -> Counters:
        return Counters(self._interval, self._profile.kernel_routing)

    def _estimate(self, now: float) -> float:
        bus, counters, config = self._bus, self._counters, self._bus.config.value.demand
        sent, received = counters.sent.rates(now), counters.received.rates(now)
        own = counters.own_traffic(bus.fib.value, bus.demand.value, now)
        if counters.is_warm(self._interval, now):
            bus.utilisation.publish(steady_utilisation(bus.utilisation.value, sent))
        if counters.is_warm(counters.received.period, now):
            # Counters that the router does not have must not correct IPFIX to nothing.
            bus.received_bps.publish(received if len(counters.received) else None)
        if bus.fib.value.programmed:
            if not config.counters or counters.is_warm(self._interval, now):
                # Both sources see the same packets, so the higher figure counts.
                rates = own.by_flow | Counter(bus.flow_rates.value)
                held = self._unmeasured_flows(own, now)
                bus.demand.publish(self._demand.update(rates, self._interval, config.half_life_s, held))
            self._estimate_foreign(sent, own, now)
        return now + self._interval

    def _unmeasured_flows(self, own: OwnTraffic, now: float) -> set[FlowKey]:
        """Slow counters say nothing of a new next hop for longer than an estimate takes to decay."""
        period = self._counters.forwarded.period
        if period == self._interval or not self._bus.config.value.demand.counters:
            return set()
        if not self._counters.is_warm(period, now):
            return set(self._bus.demand.value)
        return {flow for flow, _ in own.moving}

    def _estimate_foreign(self, sent: Mapping[str, int], own: OwnTraffic, now: float) -> None:
        bus, counters, config = self._bus, self._counters, self._bus.config.value.demand
        period = max(counters.sent.period, counters.forwarded.period)
        # Static labels have no next hop of ours, so our transit traffic could not be told from the rest.
        if not (config.foreign and config.counters and self._profile.label_entries == "gribi"):
            bus.foreign.publish(self._foreign.update({}, period, now))
        elif counters.is_warm(period, now) and bus.fib.value.connected:
            bus.foreign.publish(self._foreign.update(self._link_loads(sent, own), period, now))

    def _link_loads(self, sent: Mapping[str, int], own: OwnTraffic) -> dict[str, LinkLoad]:
        bus, view = self._bus, self._bus.view.value
        # A flow that keeps moving is undercounted, so it is taken at its highest demand since it began.
        demand = bus.demand.value
        self._moving = {key: max(self._moving.get(key, 0), demand.get(key[0], 0)) for key in own.moving}
        moving: Counter[str] = Counter()
        for (_, name), bps in self._moving.items():
            moving[name] += bps
        control_bps, bits = self._control_bps(), self._profile.id_bits
        unwanted = sum(bps for index, bps in own.unwanted.items() if is_own(index, bits))
        return {
            name: LinkLoad(
                capacity_bps=link.capacity_bps,
                sent_bps=sent.get(name, 0),
                own_bps=own.by_interface[name],
                moving_bps=moving[name] + unwanted,
                control_bps=control_bps,
            )
            for link in (view.topology.known[view.me].links if view else ())
            if (name := link.interface) not in own.uncounted
        }

    def _control_bps(self) -> int:
        """A hello and an echo each interval, and a probe on each path."""
        config, paths = self._bus.config.value, len(self._bus.fib.value.flows)
        per_second = 2000 / config.hello.interval_ms + 1000 * paths / config.probes.interval_ms
        return FLOODING_BPS + int(CONTROL_PACKET_BITS * per_second)

    def _most_bps(self) -> int:
        """Twice all that the router's ports can carry, if we know their speeds."""
        interfaces = (self._bus.interfaces.value or {}).values()
        speeds = [each.speed_bps or limits.MAX_BPS for each in interfaces if each.up and not each.loopback]
        return min(limits.MAX_BPS, 2 * sum(speeds)) or limits.MAX_BPS
