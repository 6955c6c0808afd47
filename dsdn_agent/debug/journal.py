"""Keeps the latest events, and times each change of the view through solving and programming."""

import time
from collections.abc import Sequence

import structlog

from dsdn_agent.bus import EVENTS_KEPT, Bus
from dsdn_agent.model.events import Event, TimedEvent
from dsdn_agent.model.nsu import Problem
from dsdn_agent.model.routing import Placement, Routing
from dsdn_agent.subscription import changes
from dsdn_core.log import log_failure

log = structlog.get_logger()

DEMAND_EVENTS_KEPT = 200


async def keep_journal(bus: Bus, restored: Sequence[TimedEvent] = ()) -> None:
    events = list(restored)
    problems: list[Problem] = []
    warnings: list[Problem] = []
    count, programmed = max((each.number for each in events), default=0), None
    async for _ in changes(bus.news_count, bus.fib, bus.problems, bus.warnings):
        earlier, warnings = warnings, bus.all_warnings()
        for warning in warnings:
            if warning not in earlier:
                bus.note("warning", warning.text)
        before, problems = problems, bus.all_problems()
        _note_problems(bus, before, problems)
        fib = bus.fib.value
        if not bus.news and fib.programmed is programmed:
            continue
        while bus.news:
            count += 1
            events.append(_enter(count, bus.news.popleft()))
        _make_room(events)
        failure = log_failure()
        bus.warn("log", "host", [f"log lines are being lost: {failure}"] if failure else [])
        if programmed := fib.programmed:
            for position, entry in enumerate(events):
                number = entry.event.view_number
                if entry.program is None and number is not None and number <= programmed.view.number:
                    events[position] = _timed(entry, programmed, fib.programmed_at)
        bus.events.publish(tuple(events))


def _make_room(events: list[TimedEvent]) -> None:
    """Changes of demand go first, or a busy network's would push out all else within minutes."""
    demand = [each.number for each in events if each.event.kind == "demand"]
    if len(events) > EVENTS_KEPT and (dropped := set(demand[:-DEMAND_EVENTS_KEPT])):
        events[:] = [each for each in events if each.number not in dropped]
    del events[:-EVENTS_KEPT]


def _note_problems(bus: Bus, before: list[Problem], after: list[Problem]) -> None:
    for problem in after:
        if problem not in before:
            bus.note("problem", problem.text)
    for stage in sorted({each.stage for each in before} - {each.stage for each in after}):
        bus.note("recovery", f"{stage} is healthy again")


def _enter(number: int, event: Event) -> TimedEvent:
    write = {"problem": log.warning, "warning": log.warning, "demand": log.debug}.get(event.kind, log.info)
    write(event.kind, text=event.text, origin=event.origin)
    time_unix = time.time() - (time.monotonic() - event.at)
    propagate = None if event.originated_unix is None else max(0.0, time_unix - event.originated_unix)
    return TimedEvent(number, event, time_unix, propagate)


def _timed(entry: TimedEvent, routing: Routing, programmed_at: float) -> TimedEvent:
    learnt_at, placement = entry.event.at, routing.placement
    if not placement or not _accounts_for(entry.event, routing, placement):
        return (
            entry if entry.repair is not None else entry._replace(repair=max(0.0, programmed_at - learnt_at))
        )
    # A change that the solver does not read needs no new answer.
    solved_at = max(learnt_at, placement.answered_at)
    return entry._replace(compute=solved_at - learnt_at, program=max(0.0, programmed_at - solved_at))


def _accounts_for(event: Event, routing: Routing, placement: Placement) -> bool:
    """While demand keeps moving no routing is final, but one may still have taken the event into account."""
    if routing.final or placement.view_number >= (event.view_number or 0):
        return True
    present = routing.view.fingerprint, routing.view.switch.off
    return event.kind == "topology" and (placement.view_fingerprint, placement.te_off) == present
