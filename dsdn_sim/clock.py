"""Virtual time, and the one source of chance."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Sequence


class Clock:
    def __init__(self, seed: int | str, log: Callable[[str], None] | None = None) -> None:
        self.random = random.Random(seed)
        self.now = 0.0
        self._log = log
        self._order = itertools.count()
        self._events: list[tuple[float, int, Callable[..., None], tuple[object, ...]]] = []

    def at(self, time: float, action: Callable[..., None], *args: object) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, args))

    def after(self, delay: float, action: Callable[..., None], *args: object) -> None:
        self.at(self.now + delay, action, *args)

    def jitter(self, mean: float) -> float:
        return self.random.expovariate(1 / mean)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def draw(self, samples_ms: Sequence[float] | None) -> float:
        """One of some measured delays, in seconds."""
        return samples_ms[int(self.random.random() * len(samples_ms))] / 1000 if samples_ms else 0.0

    @property
    def idle(self) -> bool:
        return not self._events

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        self.run_until(math.nextafter(end, math.inf))
        self.now = end

    def run_until(self, end: float) -> None:
        """Stops before what happens at `end`. `now` stays at the last event."""
        events = self._events
        while events and events[0][0] < end:
            self.now, _, action, args = heapq.heappop(events)
            action(*args)

    def note(self, text: str) -> None:
        if self._log:
            self._log(f"{self.now:9.4f}  {text}")
