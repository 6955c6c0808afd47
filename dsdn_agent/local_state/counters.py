"""What one gNMI stream of counters says: the rates of interfaces and flows, and what is not ours."""

from collections import Counter, deque
from collections.abc import Container, Iterable
from typing import NamedTuple

from dsdn_agent.local_state.rates import SLOW_REFRESH_SECONDS, CounterRates
from dsdn_agent.model.fib import FibStatus
from dsdn_agent.model.local import FlowKey
from dsdn_agent.pacing import NEVER

# A rate takes two values, and the first may come at any point of a refresh period.
WARM_UP_PERIODS = 2


class Sample(NamedTuple):
    """Octets, by interface or by next hop."""

    # By the router's clock.
    stamp: float
    sent: Iterable[tuple[str, int]] = ()
    received: Iterable[tuple[str, int]] = ()
    forwarded: Iterable[tuple[int, int]] = ()


class OwnTraffic(NamedTuple):
    """What our next hops send, as headend, in transit or on a bypass."""

    by_flow: Counter[FlowKey]
    by_interface: Counter[str]
    # A next hop of theirs has just come or gone, so some of their traffic is not in these rates.
    moving: set[tuple[FlowKey, str]]
    # A next hop there has no counter.
    uncounted: set[str]
    # By next hop: what the router still sends by those that we no longer want, on whatever link.
    unwanted: dict[int, int]


class _Change(NamedTuple):
    """Of our next hops."""

    at: float
    added: set[int]
    moved: set[tuple[FlowKey, str]]


class Counters:
    def __init__(self, interval: float, on_linux: bool) -> None:
        # `dsdn router` reads all its counters for each sample. Any other is slow until it shows otherwise.
        period = interval if on_linux else SLOW_REFRESH_SECONDS
        self._on_linux = on_linux
        self.synced_at = NEVER
        self.sent: CounterRates[str] = CounterRates(interval, period)
        self.received: CounterRates[str] = CounterRates(interval, period)
        self.forwarded: CounterRates[int] = CounterRates(interval, period)
        self._fib: FibStatus | None = None
        self._changes: deque[_Change] = deque()

    def take(self, sample: Sample, now: float, most_bps: int) -> None:
        for name, octets in sample.sent:
            self.sent.sample(name, octets, sample.stamp, now, most_bps)
        for name, octets in sample.received:
            self.received.sample(name, octets, sample.stamp, now, most_bps)
        for index, octets in sample.forwarded:
            self.forwarded.sample(index, octets, sample.stamp, now, most_bps)

    def is_warm(self, period: float, now: float) -> bool:
        return now >= self.synced_at + WARM_UP_PERIODS * period

    def own_traffic(self, fib: FibStatus, demanded: Container[FlowKey], now: float) -> OwnTraffic:
        rates = self.forwarded.rates(now, self.sent if self._on_linux else None)
        self._follow(fib, demanded, now)
        traffic = OwnTraffic(Counter(), Counter(), set(), set(), {})
        for index, bps in rates.items():
            if next_hop := fib.next_hops.get(index):
                traffic.by_interface[next_hop.interface] += bps
            else:
                traffic.unwanted[index] = bps
            if flow := fib.flows.get(index):
                traffic.by_flow[flow] += bps
        while self._changes and self._changes[0].at < now - WARM_UP_PERIODS * self.forwarded.period:
            self._changes.popleft()
        lacking = self.forwarded.lacking(fib.next_hops.keys())
        for change in self._changes:
            traffic.moving.update(change.moved)
            lacking -= change.added
        traffic.uncounted.update(fib.next_hops[index].interface for index in lacking)
        return traffic

    def _follow(self, fib: FibStatus, demanded: Container[FlowKey], now: float) -> None:
        old, self._fib = self._fib, fib
        if old is None or old.next_hops is fib.next_hops:
            return
        differing = old.next_hops.keys() ^ fib.next_hops.keys()
        added = {index for index in differing if index in fib.next_hops}
        moved = {
            (flow, status.next_hops[index].interface)
            for status, indices in ((fib, added), (old, differing - added))
            for index in indices
            if (flow := status.flows.get(index)) and flow in demanded
        }
        self._changes.append(_Change(now, added, moved))
        self.forwarded.keep(fib.next_hops.keys(), now)
