"""The typed bus on which the modules talk. A topic holds a value, so a slow reader gets no backlog.

Each topic has one writer: the module under whose name it is listed.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, NamedTuple, Protocol, TypeVar

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.events import Event, TimedEvent
from dsdn_agent.model.fib import FibStatus
from dsdn_agent.model.local import Adjacency, EdgePort, Intent, Interface, ListedPrefixes, OwnLink, Rates
from dsdn_agent.model.nsu import Forget, Health, LinkQuality, Problem, Records
from dsdn_agent.model.routing import FailedPaths, Placement, Routing
from dsdn_agent.model.view import View

Value = TypeVar("Value")

EVENTS_KEPT = 1000


class Subscriber(Protocol):
    def wake(self) -> None: ...


class Topic(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self.value = value
        # An ordered set, so that a simulation wakes them in the same order in any process.
        self.subscribers: dict[Subscriber, None] = {}

    def publish(self, value: Value) -> None:
        if value is not self.value and value != self.value:
            self.value = value
            for subscriber in self.subscribers:
                subscriber.wake()


class FloodCounts(NamedTuple):
    sent: int = 0
    received: int = 0
    refused: int = 0


class Bus:
    def __init__(self, config: AgentConfig, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self.config = Topic(config)

        # From the debug API: what operators have asked for since the agent started.
        self.requested_intent: Topic[Intent | None] = Topic(None)
        self.forget_requests: Topic[tuple[Forget, ...]] = Topic(())

        # From LocalState. The interfaces are None until the router has listed them.
        self.interfaces: Topic[Mapping[str, Interface] | None] = Topic(None)
        # None until the router has first said which of them it has routes for.
        self.listed_prefixes: Topic[ListedPrefixes | None] = Topic(None)
        self.flow_rates: Topic[Rates] = Topic({})
        self.demand: Topic[Rates] = Topic({})
        self.utilisation: Topic[Mapping[str, int]] = Topic({})
        # What each link sends that is not dSDN's, damped.
        self.foreign: Topic[Mapping[str, int]] = Topic({})
        self.received_bps: Topic[Mapping[str, int] | None] = Topic(None)
        # The links that the router's own probes, or BFD, call dead, each with the reason.
        self.failed_links: Topic[Mapping[str, str]] = Topic({})
        self.probed_links: Topic[frozenset[str]] = Topic(frozenset())
        self.link_quality: Topic[Mapping[str, LinkQuality]] = Topic({})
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
        self.own_links: Topic[Mapping[str, OwnLink]] = Topic({})
        self.intent = Topic(Intent())
        self.stored_intent = Topic(Intent())
        # The interfaces whose dead neighbour is gone for good.
        self.retired_links: Topic[frozenset[str]] = Topic(frozenset())

        # From Pathing.
        self.placement: Topic[Placement | None] = Topic(None)
        self.recent_placements: Topic[Mapping[str, str]] = Topic({})
        self.routing: Topic[Routing | None] = Topic(None)
        self.failed_paths = Topic(FailedPaths())

        # From the Programmer.
        self.fib = Topic(FibStatus())

        # From the health monitor. The second is when our certificate or its CA expires, as Unix time.
        self.health: Topic[Health | None] = Topic(None)
        self.certificate_expiry: Topic[float | None] = Topic(None)
        # It starts as the state file has it.
        self.edge_ports: Topic[Mapping[str, EdgePort]] = Topic({})

        # From anyone, through `report`, `warn` and `announce`; the journal turns news into timed events.
        self.problems: Topic[Mapping[str, tuple[Problem, ...]]] = Topic({})
        self.warnings: Topic[Mapping[str, tuple[Problem, ...]]] = Topic({})
        self.news: deque[Event] = deque(maxlen=EVENTS_KEPT)
        self.news_count = Topic(0)
        self.events: Topic[tuple[TimedEvent, ...]] = Topic(())

    def report(self, source: str, stage: str, texts: Iterable[str]) -> None:
        """Replace all that `source` has said is wrong."""
        _replace(self.problems, source, stage, texts)

    def warn(self, source: str, stage: str, texts: Iterable[str]) -> None:
        """As `report`, for what loses no traffic."""
        _replace(self.warnings, source, stage, texts)

    def all_problems(self) -> list[Problem]:
        return [problem for problems in self.problems.value.values() for problem in problems]

    def all_warnings(self) -> list[Problem]:
        return [warning for warnings in self.warnings.value.values() for warning in warnings]

    def announce(self, event: Event) -> None:
        self.news.append(event)
        self.news_count.publish(self.news_count.value + 1)

    def note(self, kind: str, text: str) -> None:
        """Announce something that has just happened at this router."""
        self.announce(Event(kind, text, self.config.value.router_id, self.clock()))


def _replace(
    topic: Topic[Mapping[str, tuple[Problem, ...]]], source: str, stage: str, texts: Iterable[str]
) -> None:
    problems = tuple([Problem(stage, text) for text in texts]) if texts else ()
    if problems != topic.value.get(source, ()):
        topic.publish({**topic.value, source: problems})
