"""Virtual time, and the one source of chance."""

import heapq
import itertools
import random
from collections.abc import Callable


class ViolationError(Exception):
    """Something happened that never may."""


class Clock:
    def __init__(self, seed: int, log: Callable[[str], None] | None = None) -> None:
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

    def run(self, seconds: float) -> None:
        until, events = self.now + seconds, self._events
        while events and events[0][0] <= until:
            self.now, _, action, args = heapq.heappop(events)
            action(*args)
        self.now = until

    def note(self, text: str) -> None:
        if self._log:
            self._log(f"{self.now:9.4f}  {text}")
