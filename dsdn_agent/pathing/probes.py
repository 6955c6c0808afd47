"""What to probe and what has failed, on the caller's clock."""

import math
from collections import deque
from collections.abc import Set
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from dsdn_agent.config import ProbeConfig
from dsdn_agent.model.routing import FailedPaths, Routing
from dsdn_agent.model.view import Hops
from dsdn_agent.pacing import NEVER

# A path, or an address.
Subject = TypeVar("Subject", bound=Hops | str)

BURST = 20


class Timing(NamedTuple):
    """In seconds."""

    interval: float
    tries: int
    retry: float
    # After the last try.
    timeout: float
    # Between bursts. With many subjects, a round takes longer than its interval.
    shortest_tick: float


@dataclass
class _Silence:
    tries: int
    next_at: float


class ProbeSchedule(Generic[Subject]):
    def __init__(self) -> None:
        self.healthy: set[Subject] = set()
        self.lost: set[Subject] = set()
        self._subjects: Set[Subject] = set()
        self._turns: deque[Subject] = deque()
        self._silent: dict[Subject, _Silence] = {}
        self._tick_at = -NEVER

    def watch(self, subjects: Set[Subject]) -> None:
        kept = (each for each in self._turns if each in subjects)
        self._turns = deque([*kept, *sorted(subjects - self._subjects)])
        self._subjects = subjects
        self.healthy &= subjects
        self.lost &= subjects
        self._silent = {each: silence for each, silence in self._silent.items() if each in subjects}

    def watches(self, subject: Subject) -> bool:
        return subject in self._subjects

    def returned(self, subject: Subject) -> None:
        if subject in self._subjects:
            self._silent.pop(subject, None)
            self.lost.discard(subject)
            self.healthy.add(subject)

    def due(self, timing: Timing, now: float) -> list[Subject]:
        """What to probe now."""
        due = []
        for subject, silence in list(self._silent.items()):
            if now < silence.next_at:
                continue
            if silence.tries < timing.tries:
                silence.tries += 1
                silence.next_at = now + (timing.retry if silence.tries < timing.tries else timing.timeout)
                due.append(subject)
            else:
                del self._silent[subject]
                self.healthy.discard(subject)
                self.lost.add(subject)
        if self._turns and now >= self._tick_at:
            ticks = math.ceil(len(self._turns) / BURST)
            self._tick_at = now + max(timing.interval / ticks, min(timing.interval, timing.shortest_tick))
            for _ in range(math.ceil(len(self._turns) / ticks)):
                self._turns.rotate(-1)
                due.append(subject := self._turns[-1])
                if subject not in self.lost:
                    self._silent.setdefault(subject, _Silence(1, now + timing.retry))
        return due

    @property
    def deadline(self) -> float:
        return min(
            [self._tick_at if self._turns else NEVER, *(each.next_at for each in self._silent.values())]
        )


class Prober(ProbeSchedule[Hops]):
    """Of paths: at most 200 probes a second, before retries."""

    def __init__(self, config: ProbeConfig) -> None:
        super().__init__()
        self.config = config

    def follow(self, routing: Routing) -> None:
        """A failed path is probed for as long as its links are up."""
        links = routing.view.topology.links.keys()
        routes = *routing.routes.values(), *(each.route for each in routing.steered)
        in_use = {path.hops for route in routes for path in route.paths}
        self.watch(in_use | {hops for hops in self.lost if links >= set(hops)})

    def poll(self, now: float) -> list[Hops]:
        interval, timeout = self.config.interval_ms / 1000, self.config.timeout_ms / 1000
        return self.due(Timing(interval, tries=3, retry=0.1, timeout=timeout, shortest_tick=0.1), now)

    @property
    def failed(self) -> FailedPaths:
        """A link is suspect if it is on a failed path and no healthy path vouches for its label."""
        if not self.lost:
            return FailedPaths()
        vouched = {key for hops in self.healthy for key in hops}
        # Where a shorter part of the path has failed too, that part is to blame.
        shortest = [hops for hops in self.lost if not any(hops[:n] in self.lost for n in range(len(hops)))]
        suspects = [set(hops[1:]) - vouched or hops for hops in shortest]
        return FailedPaths(frozenset(self.lost), frozenset(key for links in suspects for key in links))
