"""Keeps the latest events, and times each change of the view through solving and programming."""

import time

import structlog

from dsdn_agent.bus import EVENTS_KEPT, Bus
from dsdn_agent.model.events import Event, TimedEvent
from dsdn_agent.model.local import Problem
from dsdn_agent.model.routing import Placement, Routing
from dsdn_agent.subscription import changes

log = structlog.get_logger()


async def keep_journal(bus: Bus) -> None:
    events: list[TimedEvent] = []
    problems: list[Problem] = []
    count, programmed = 0, None
    async for _ in changes(bus.news_count, bus.fib, bus.problems):
        before, problems = problems, bus.all_problems()
        _note_problems(bus, before, problems)
        fib = bus.fib.value
        if not bus.news and fib.programmed is programmed:
            continue
        while bus.news:
            count += 1
            events.append(_enter(count, bus.news.popleft()))
        del events[:-EVENTS_KEPT]
        if programmed := fib.programmed:
            for position, entry in enumerate(events):
                number = entry.event.view_number
                if entry.program is None and number is not None and number <= programmed.view.number:
                    events[position] = _timed(entry, programmed, fib.programmed_at)
        bus.events.publish(tuple(events))


def _note_problems(bus: Bus, before: list[Problem], after: list[Problem]) -> None:
    for problem in after:
        if problem not in before:
            bus.note("problem", problem.text)
    for stage in sorted({each.stage for each in before} - {each.stage for each in after}):
        bus.note("recovery", f"{stage} is healthy again")


def _enter(number: int, event: Event) -> TimedEvent:
    write = {"problem": log.warning, "demand": log.debug}.get(event.kind, log.info)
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
    present = routing.view.topology.fingerprint, routing.view.switch.off
    return event.kind == "topology" and (placement.topology_fingerprint, placement.te_off) == present
