"""Fetching one table from many agents and printing it, once or whenever it changes."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from dsdn_cli import terminal
from dsdn_cli.terminal import Table
from dsdn_cli.watch import RETRY_S, Screen
from dsdn_core.proto.debug_pb2 import Status
from dsdn_ops import health
from dsdn_ops.agents import Agent, AgentError, Agents, Answers

REDRAW_S = 0.25
# Time for an event to reach every router and get its timings, so that it is printed once.
TAIL_DELAY_S = 1.0


@dataclass(frozen=True)
class Listing:
    # What follows List or Watch in the RPC's name.
    subject: str
    tabulate: Callable[[Any], list[Table]]
    narrow: Callable[[Any], None] = lambda table: None
    # A log, whose newest rows are the last.
    tail: bool = False
    request: Message | None = None


async def show(agents: Agents, listing: Listing, as_json: bool, watch: bool) -> None:
    method = "GetStatus" if listing.subject == "Status" else f"List{listing.subject}"
    answers = await agents.ask(method, listing.request)
    answers.require_one()
    if watch:
        await _watch(agents, listing, answers, as_json)
        return
    table = _merge(listing, answers.replies.values())
    if as_json:
        terminal.print_json(to_json(table))
    else:
        terminal.print_lines(_lines(listing, table))
    for router, cause in answers.unread.items():
        terminal.warn(f"{router} is left out: {cause}")


def to_json(table: Message | list[Status]) -> dict[str, Any]:
    if isinstance(table, list):
        return {"statuses": [to_json(each) for each in table]}
    return MessageToDict(table, always_print_fields_with_no_presence=True)


def _merge(listing: Listing, replies: Iterable[Any]) -> Any:
    if listing.subject == "Status":
        return health.without_repeats(replies)
    first, *others = replies
    table = type(first)()
    for reply in (first, *others):
        table.MergeFrom(reply)
    listing.narrow(table)
    return table


def _lines(listing: Listing, merged: Any) -> list[str]:
    lines: list[str] = []
    for table in listing.tabulate(merged):
        if table.rows:
            lines += ["", *terminal.table_lines(table)]
    return lines[1:] or [f"No {listing.subject.lower()} to show."]


async def _watch(agents: Agents, listing: Listing, answers: Answers[Any], as_json: bool) -> None:
    changed = asyncio.Event()

    async def follow(agent: Agent) -> None:
        while True:
            try:
                async for reply in agent.watch(f"Watch{listing.subject}", listing.request):
                    answers.replies[agent.name] = reply
                    answers.unread.pop(agent.name, None)
                    answers.unread.pop(agent.address, None)
                    changed.set()
            except AgentError as error:
                answers.replies.pop(agent.name, None)
                answers.unread[agent.name] = error.cause
                changed.set()
            await asyncio.sleep(RETRY_S)

    async def draw() -> None:
        screen = Screen(as_json, listing.tail)
        while True:
            changed.clear()
            warnings = [f"{router} is left out: {cause}" for router, cause in answers.unread.items()]
            if replies := [reply for _, reply in sorted(answers.replies.items())]:
                table = _merge(listing, replies)
                screen.update(to_json(table) if as_json else _lines(listing, table), warnings)
            else:
                screen.update(None, warnings)
            await changed.wait()
            await asyncio.sleep(TAIL_DELAY_S if listing.tail else REDRAW_S)

    await asyncio.gather(draw(), *map(follow, agents.members))
