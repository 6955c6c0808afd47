"""What gNMI asks of a forwarder that probes its links, and the search for a link's real MTU."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import NamedTuple

MIN_INTERVAL_MS, MAX_INTERVAL_MS = 3, 250
MIN_MULTIPLIER, MAX_MULTIPLIER = 2, 100
SMALLEST_MTU = 128
# A full queue may drop probes this many times as often as it drops all packets.
QUEUE_MARGIN = 2
MOST_CREDIT = 10
# In rounds of measuring: how often a steady link is reported, and for how long one that has changed
# is reported every round. The agent wants up to twelve samples of a new delay.
STEADY_ROUNDS, ROUNDS_AFTER_CHANGE = 10, 14
# Half of what the agent would advertise, or less.
ROUND_TRIP_SHARE, LEAST_ROUND_TRIP_CHANGE_US = 0.05, 200


class ProbeSettings(NamedTuple):
    """Probes go out while there are both labels: ours for the link, and the neighbour's for the way back."""

    out_label: int = 0
    back_label: int = 0
    interval_ms: int = 10
    multiplier: int = 3


class ProbeReading(NamedTuple):
    # OFF, WAITING (no probe has yet returned), UP or DOWN.
    status: str = "OFF"
    # The least of a second.
    round_trip_us: int | None = None
    # Only while the link passes less than its interface's.
    mtu: int | None = None
    # Of the probes that we sent while the link was up. See LossAccount.
    counted: int = 0
    lost: int = 0
    # Times that the status has become DOWN, however briefly.
    failures: int | None = None


class LinkProbes(ABC):
    @abstractmethod
    def settings(self, name: str) -> ProbeSettings: ...

    @abstractmethod
    def configure(self, name: str, settings: ProbeSettings) -> None: ...

    @abstractmethod
    def reading(self, name: str) -> ProbeReading: ...


class LossAccount:
    """Lost probes, less those that our own queue may have dropped."""

    def __init__(self) -> None:
        self.counted = 0
        self.lost = 0
        # Negative while fewer are lost than the queue would explain. That evens out the luck of each second.
        self._balance = 0.0

    def add(self, counted: int, lost: float, dropped_share: float) -> None:
        explained = QUEUE_MARGIN * dropped_share * counted
        self._balance = (
            max(-MOST_CREDIT, self._balance + lost - explained) if explained else max(self._balance, 0) + lost
        )
        unexplained = max(0, int(self._balance))
        self._balance -= unexplained
        self.lost += unexplained
        # Nor does such a second show that the link is clean.
        if unexplained or explained < 1:
            self.counted += counted


class Report:
    """What gNMI shows of a link's measurements. Each change wakes the agent, so a steady link's are rare."""

    def __init__(self) -> None:
        self.round_trip_us: int | None = None
        self.counted = 0
        self.lost = 0
        self._rounds_held = 0
        self._rounds_since_change = 0

    def update(self, round_trip_us: int | None, loss: LossAccount, has_lost_lately: bool) -> None:
        old, new = self.round_trip_us or 0, round_trip_us or 0
        has_moved = abs(new - old) > max(LEAST_ROUND_TRIP_CHANGE_US, ROUND_TRIP_SHARE * old)
        has_changed = has_lost_lately or has_moved or bool(old) != bool(new)
        self._rounds_since_change = 0 if has_changed else self._rounds_since_change + 1
        self._rounds_held += 1
        if self._rounds_since_change < ROUNDS_AFTER_CHANGE or self._rounds_held >= STEADY_ROUNDS:
            self.round_trip_us, self.counted, self.lost = round_trip_us, loss.counted, loss.lost
            self._rounds_held = 0


async def search_mtu(passes: Callable[[int], Awaitable[bool]], most: int) -> int | None:
    """The largest size that passes. None if the link passes nothing, or changes its mind meanwhile."""
    if await passes(most):
        return most
    fits, fails = SMALLEST_MTU, most
    while fails - fits > 1:
        size = (fits + fails) // 2
        fits, fails = (size, fails) if await passes(size) else (fits, size)
    # Loss, or an outage, also fails a size. It will hardly fail just the same ones again.
    for _ in range(2):
        if await passes(fails) or not await passes(fits):
            return None
    return fits
