"""From counters to rates."""

from collections.abc import Hashable, Set
from typing import Any, Generic, NamedTuple, TypeVar

from dsdn_agent.pacing import NEVER
from dsdn_core import limits

Key = TypeVar("Key", bound=Hashable)

# In sampling intervals. A shorter gap would magnify the jitter of the timestamps.
SHORTEST_GAP = 0.5
# In refresh periods. A counter that has not moved for this long counts nothing.
RATE_LASTS = 1.75
# gNMI does not say how often a router refreshes its counters. Some take this long.
SLOW_REFRESH_SECONDS = 30.0
SLOWEST_REFRESH_SECONDS = 2 * SLOW_REFRESH_SECONDS


class _Counter(NamedTuple):
    octets: int
    # When it took this value, by the router's clock and by ours.
    stamp: float
    seen_at: float
    bps: int = 0
    # Between its last two changes.
    gap: float = NEVER


class CounterRates(Generic[Key]):
    """Counters of one kind, which the router may refresh far less often than it samples them."""

    def __init__(self, interval: float, period: float | None = None) -> None:
        """`period` is how often they are taken to be refreshed, until one has changed twice."""
        self._interval = interval
        self.period = max(interval, period or 0)
        self._counters: dict[Key, _Counter] = {}
        # Those that have ever changed. Most next hops are idle, and cost nothing while they are.
        self._moved: dict[Key, _Counter] = {}

    def lacking(self, keys: Set[Key]) -> Set[Key]:
        return keys - self._counters.keys()

    def __len__(self) -> int:
        return len(self._counters)

    def sample(self, key: Key, octets: int, stamp: float, now: float, most_bps: int = limits.MAX_BPS) -> None:
        old = self._counters.get(key)
        if old is None:
            self._counters[key] = _Counter(octets, stamp, now)
            return
        gap, our_gap = stamp - old.stamp, now - old.seen_at
        # The router's stamps are exact unless its clock has jumped; ours carry the delay of delivery.
        if gap <= 0 or abs(gap - our_gap) > 2 * self.period:
            gap = max(our_gap, gap if 0 < gap <= 2 * self._interval else 0)
        if octets == old.octets or gap < SHORTEST_GAP * self._interval:
            return
        has_moved = key in self._moved
        # The first value may have been up to a period old when it was sampled.
        bps = int(8 * (octets - old.octets) / (gap if has_moved else max(gap, self.period)))
        # A reset or a wrap tells nothing about this interval, so the last rate stands.
        if not 0 <= bps <= most_bps:
            bps = old.bps if our_gap < RATE_LASTS * self.period else 0
        self._counters[key] = self._moved[key] = _Counter(
            octets, stamp, now, bps, gap if has_moved else NEVER
        )

    def rates(self, now: float, peers: "CounterRates[Any] | None" = None) -> dict[Key, int]:
        """`peers` are counters that the router refreshes together with these."""
        self._learn_period(min(self._shortest_gap(), peers._shortest_gap() if peers else NEVER))
        oldest = now - RATE_LASTS * self.period
        return {key: each.bps for key, each in self._moved.items() if each.bps and each.seen_at >= oldest}

    def keep(self, keys: Set[Key], now: float) -> None:
        """Forget the others, once they have stopped changing."""
        for key in self._counters.keys() - keys:
            if self._counters[key].seen_at < now - RATE_LASTS * self.period:
                del self._counters[key]
                self._moved.pop(key, None)

    def _shortest_gap(self) -> float:
        return min((each.gap for each in self._moved.values()), default=NEVER)

    def _learn_period(self, gap: float) -> None:
        """The counter that changes most often shows it. The others may just see little traffic."""
        if gap <= SLOWEST_REFRESH_SECONDS:
            self.period = gap if gap > RATE_LASTS * self._interval else self._interval
