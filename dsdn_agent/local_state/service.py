"""LocalState on the bus."""

import asyncio
import time
from collections import Counter
from typing import Any

from dsdn_agent.bus import Bus
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification
from dsdn_agent.local_state import openconfig
from dsdn_agent.local_state.demand import DemandEstimator, steady_utilisation
from dsdn_agent.local_state.rates import CounterRates
from dsdn_agent.local_state.routed_prefixes import RoutedPrefixes
from dsdn_agent.model.local import FlowKey, Rates
from dsdn_agent.pacing import NEVER
from dsdn_agent.platform import Platform
from dsdn_agent.tasks import race
from dsdn_core import limits

# A rate takes two samples, and the stream's first may come at any point of an interval.
WARM_UP_INTERVALS = 2


class LocalState:
    def __init__(self, bus: Bus, platform: Platform, stored_demand: Rates) -> None:
        self._bus = bus
        self._platform = platform
        self._interval = bus.config.value.demand.interval_s
        self._estimator = DemandEstimator(stored_demand)
        self._counters: _Counters | None = None
        bus.demand.publish(stored_demand)

    async def run(self) -> None:
        bus, platform = self._bus, self._platform
        counted = list(openconfig.INTERFACE_COUNTER_PATHS)
        if bus.config.value.demand.counters:
            counted.append(openconfig.next_hop_counter_path(platform.default_instance))
        state = list(openconfig.STATE_PATHS)
        if platform.profile.kernel_routing:
            state.append(openconfig.CONNECTED_PREFIXES_PATH)
        # Separate streams, so that news of a link never waits behind counters or routes.
        await race(
            gnmi.stay_subscribed(
                platform,
                gnmi.on_change(state),
                lambda: _Interfaces(bus),
                lambda cause: bus.report("gnmi state", "gnmi", [f"link state is stale: {cause}"]),
            ),
            gnmi.stay_subscribed(
                platform, gnmi.sampled(counted, self._interval), self._new_counters, self._counters_lost
            ),
            RoutedPrefixes(bus, platform).run(),
            self._estimate(),
        )

    def _new_counters(self) -> "_Counters":
        self._counters = _Counters(self._bus, self._interval)
        return self._counters

    def _counters_lost(self, cause: str) -> None:
        self._counters = None
        self._bus.received_bps.publish(None)
        self._bus.report("gnmi counters", "gnmi", [f"counters are stale: {cause}"])

    async def _estimate(self) -> None:
        """While nothing can be measured, the last estimate stands."""
        bus = self._bus
        while True:
            await asyncio.sleep(self._interval)
            counters, now, config = self._counters, time.monotonic(), bus.config.value.demand
            measuring = (
                counters is not None and now >= counters.synced_at + WARM_UP_INTERVALS * self._interval
            )
            rates: Counter[FlowKey] = Counter()
            if counters and measuring:
                bus.utilisation.publish(steady_utilisation(bus.utilisation.value, counters.sent.rates(now)))
                bus.received_bps.publish(counters.received.rates(now))
                rates = counters.flow_rates(now)
            if bus.fib.value.programmed and (measuring or not config.counters):
                # Both sources see the same packets, so the higher figure counts.
                rates |= Counter(bus.flow_rates.value)
                bus.demand.publish(self._estimator.update(rates, self._interval, config.half_life_s))


class _Interfaces:
    """Replaces what we knew only once the router has said all that it has."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._tree: Tree = {}
        self._synced = False

    def notified(self, notification: Any) -> None:
        apply_notification(self._tree, notification)
        if self._synced:
            self._bus.interfaces.publish(openconfig.read_interfaces(self._tree))

    def synced(self) -> None:
        self._synced = True
        self._bus.interfaces.publish(openconfig.read_interfaces(self._tree))
        self._bus.report("gnmi state", "gnmi", [])


class _Counters:
    def __init__(self, bus: Bus, interval: float) -> None:
        self.synced_at = NEVER
        self.sent: CounterRates[str] = CounterRates(interval)
        self.received: CounterRates[str] = CounterRates(interval)
        self._next_hops: CounterRates[int] = CounterRates(interval)
        self._bus = bus
        self._flows = bus.fib.value.flows

    def notified(self, notification: Any) -> None:
        tree: Tree = {}
        apply_notification(tree, notification)
        stamp, now, most = notification.timestamp / 1e9, time.monotonic(), self._most_bps()
        for way, rates in (("out", self.sent), ("in", self.received)):
            for name, octets in openconfig.interface_octets(tree, way):
                rates.sample(name, octets, stamp, now, most)
        for index, octets in openconfig.next_hop_octets(tree):
            self._next_hops.sample(index, octets, stamp, now, most)

    def synced(self) -> None:
        self.synced_at = time.monotonic()
        self._bus.report("gnmi counters", "gnmi", [])

    def flow_rates(self, now: float) -> Counter[FlowKey]:
        flows = self._bus.fib.value.flows
        if flows is not self._flows:
            self._flows = flows
            self._next_hops.keep(flows)
        rates: Counter[FlowKey] = Counter()
        for index, bps in self._next_hops.rates(now).items():
            if index in flows:
                rates[flows[index]] += bps
        return rates

    def _most_bps(self) -> int:
        """Twice all that the router's ports can carry, if we know their speeds."""
        speeds = [
            each.speed_bps
            for each in (self._bus.interfaces.value or {}).values()
            if each.up and not each.loopback
        ]
        return min(limits.MAX_BPS, 2 * sum(speed or limits.MAX_BPS for speed in speeds)) or limits.MAX_BPS
