"""The typed bus on which the modules talk. A topic holds a value, so a slow reader gets no backlog."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.events import Event, TimedEvent
from dsdn_agent.model.fib import FibStatus
from dsdn_agent.model.local import Adjacency, Intent, Interface, ListedPrefixes, Problem, Rates
from dsdn_agent.model.nsu import Records
from dsdn_agent.model.routing import FailedPaths, Placement, Routing
from dsdn_agent.model.view import View
from dsdn_agent.pacing import NEVER

Value = TypeVar("Value")

EVENTS_KEPT = 1000


class Topic(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self.value = value
        self.subscribers: set[Subscription] = set()

    def publish(self, value: Value) -> None:
        if value is not self.value and value != self.value:
            self.value = value
            for subscriber in self.subscribers:
                subscriber.wake()


class Subscription:
    """Wakes its one reader when any of some topics has changed since it last waited."""

    def __init__(self, *topics: Topic[Any]) -> None:
        self._topics = topics
        self._changed = asyncio.Event()

    def __enter__(self) -> Self:
        for topic in self._topics:
            topic.subscribers.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        for topic in self._topics:
            topic.subscribers.discard(self)

    def wake(self) -> None:
        self._changed.set()

    async def wait(self, deadline: float = NEVER) -> None:
        """Until a change or the deadline, which is on the monotonic clock."""
        if self._changed.is_set():
            # A reader that never has to wait must still let others run.
            await asyncio.sleep(0)
        else:
            with contextlib.ExitStack() as stack:
                if deadline < NEVER:
                    delay = max(0.0, deadline - time.monotonic())
                    stack.callback(asyncio.get_running_loop().call_later(delay, self.wake).cancel)
                await self._changed.wait()
        self._changed.clear()


async def changes(*topics: Topic[Any]) -> AsyncIterator[None]:
    """Yields at once, and again after each change."""
    with Subscription(*topics) as subscription:
        while True:
            yield
            await subscription.wait()


class FloodCounts(NamedTuple):
    sent: int = 0
    received: int = 0
    refused: int = 0


class Bus:
    def __init__(self, config: AgentConfig) -> None:
        self.config = Topic(config)
        self.intent = Topic(Intent())

        # From LocalState. The interfaces are None until the router has listed them.
        self.interfaces: Topic[Mapping[str, Interface] | None] = Topic(None)
        # None until the router has first said which of them it has routes for.
        self.listed_prefixes: Topic[ListedPrefixes | None] = Topic(None)
        self.flow_rates: Topic[Rates] = Topic({})
        self.demand: Topic[Rates] = Topic({})
        self.utilisation: Topic[Mapping[str, int]] = Topic({})
        self.received_bps: Topic[Mapping[str, int] | None] = Topic(None)
        self.ipfix_counts: Topic[Mapping[str, int]] = Topic({})

        # From NodeStateExchange.
        self.adjacencies: Topic[Mapping[str, Adjacency] | None] = Topic(None)
        self.records: Topic[Records] = Topic({})
        self.flood_counts = Topic(FloodCounts())
        self.hellos_missed = Topic(0)
        # How late the hello timer last was, and the latest that it has been.
        self.loop_lag = Topic(0.0)
        self.max_loop_lag = Topic(0.0)

        # From StateDB. The advertisement is the body of each part of our NSUs, or None if not yet known.
        self.advertisement: Topic[Mapping[int, bytes | None]] = Topic({})
        self.view: Topic[View | None] = Topic(None)
        self.stored_intent = Topic(Intent())

        # From Pathing.
        self.placement: Topic[Placement | None] = Topic(None)
        self.recent_placements: Topic[Mapping[str, str]] = Topic({})
        self.routing: Topic[Routing | None] = Topic(None)
        self.failed_paths = Topic(FailedPaths())

        # From the Programmer.
        self.fib = Topic(FibStatus())

        # From anyone, through `report` and `announce`; the journal turns news into timed events.
        self.problems: Topic[Mapping[str, tuple[Problem, ...]]] = Topic({})
        self.news: deque[Event] = deque(maxlen=EVENTS_KEPT)
        self.news_count = Topic(0)
        self.events: Topic[tuple[TimedEvent, ...]] = Topic(())

    def report(self, source: str, stage: str, texts: Iterable[str]) -> None:
        """Replace all that `source` has said is wrong."""
        problems = tuple(Problem(stage, text) for text in texts)
        if problems != self.problems.value.get(source, ()):
            self.problems.publish({**self.problems.value, source: problems})

    def all_problems(self) -> list[Problem]:
        return [problem for problems in self.problems.value.values() for problem in problems]

    def announce(self, event: Event) -> None:
        self.news.append(event)
        self.news_count.publish(self.news_count.value + 1)

    def note(self, kind: str, text: str) -> None:
        """Announce something that has just happened at this router."""
        self.announce(Event(kind, text, self.config.value.router_id, time.monotonic()))
