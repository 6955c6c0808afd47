"""From counters to rates."""

from collections.abc import Container, Hashable
from typing import Generic, NamedTuple, TypeVar

from dsdn_core import limits

Key = TypeVar("Key", bound=Hashable)

# In sampling intervals. A shorter gap would magnify the jitter of the timestamps.
SHORTEST_GAP = 0.5
# A router leaves out counters that have not moved, so a rate with no newer sample has ended.
RATE_LASTS = 1.75


class _Counter(NamedTuple):
    octets: int
    # By the router's clock, and by ours.
    stamp: float
    seen_at: float
    bps: int


class CounterRates(Generic[Key]):
    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._counters: dict[Key, _Counter] = {}

    def sample(self, key: Key, octets: int, stamp: float, now: float, most_bps: int = limits.MAX_BPS) -> None:
        old = self._counters.get(key)
        if old is None:
            self._counters[key] = _Counter(octets, stamp, now, 0)
            return
        gap, our_gap = stamp - old.stamp, now - old.seen_at
        # The router's stamps are exact unless its clock has jumped; ours carry the delay of delivery.
        if gap <= 0 or abs(gap - our_gap) > 2 * self._interval:
            gap = max(our_gap, gap if 0 < gap <= 2 * self._interval else 0)
        if gap < SHORTEST_GAP * self._interval:
            return
        bps = int(8 * (octets - old.octets) / gap)
        # A reset or a wrap tells nothing about this interval, so the last rate stands.
        if not 0 <= bps <= most_bps:
            bps = old.bps if our_gap < RATE_LASTS * self._interval else 0
        self._counters[key] = _Counter(octets, stamp, now, bps)

    def rates(self, now: float) -> dict[Key, int]:
        oldest = now - RATE_LASTS * self._interval
        return {key: each.bps for key, each in self._counters.items() if each.bps and each.seen_at >= oldest}

    def keep(self, keys: Container[Key]) -> None:
        self._counters = {key: each for key, each in self._counters.items() if key in keys}
