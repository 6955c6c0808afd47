"""Whether routers have programmed what they see, and waiting until they have."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import NamedTuple

from dsdn_core.errors import OperationError
from dsdn_core.proto.debug_pb2 import Status
from dsdn_core.text import printable
from dsdn_ops import phrases
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, Agents

PAUSE_S = 0.05
# FIBs that take no write for this long are at rest.
REST_S = 0.1
# Asking costs the agents time, and in a large lab they need it.
STATUSES_PER_SECOND = 100
PROBLEMS_NAMED = 3


class Convergence(NamedTuple):
    confirmed: list[str]
    # Routers whose agents could not be asked, or that the change cannot reach.
    unconfirmed: list[str]
    seconds: float


class Island(NamedTuple):
    """Routers that reach each other and no others."""

    routers: frozenset[str]
    # Each direction counts.
    links: int


def why_unsettled(status: Status, demand_too: bool) -> str:
    """Empty once the router has programmed its view. Demand may never rest, so it can be left out."""
    if status.settled if demand_too else status.topology_settled:
        return ""
    return _problems(status) or "still solving or programming"


def why_apart(islands: Iterable[Island], statuses: Mapping[str, Status]) -> str:
    """Empty when the routers of each island see all of it, agree, and have programmed it."""
    for island in islands:
        found = {name: statuses[name] for name in sorted(island.routers) if name in statuses}
        for name, status in found.items():
            if (status.routers, status.links) != (len(island.routers), island.links):
                routers = f"{status.routers} of {len(island.routers)} routers"
                seen = f"{name!r} sees {routers} and {status.links} of {island.links} links"
                return "; ".join(filter(None, (seen, _problems(status))))
            if cause := why_unsettled(status, demand_too=True):
                return f"{name!r} has not programmed its view; {cause}"
        if len({status.view_digest for status in found.values()}) > 1:
            return "the routers' views differ"
    return ""


def _problems(status: Status) -> str:
    return "; ".join(f"{problem.stage}: {problem.text}" for problem in status.problems[:PROBLEMS_NAMED])


async def settle(
    read: Callable[[], Awaitable[Mapping[str, Status]]],
    islands: Callable[[], Iterable[Island]],
    patience_s: float,
) -> None:
    """For a caller that knows what the network is: wait until its routers know, and are at rest."""
    deadline, writes_before = time.monotonic() + patience_s, None
    while True:
        statuses = await read()
        obstacle = why_apart(islands(), statuses)
        # The digest does not cover prefixes, so the FIBs must also have stopped changing.
        writes = None if obstacle else [status.fib_writes for status in statuses.values()]
        if writes is not None and writes == writes_before:
            return
        if time.monotonic() > deadline:
            cause = obstacle or "routes are still changing"
            raise OperationError(f"the network has not converged after {patience_s:.0f} s: {cause}")
        writes_before = writes
        await asyncio.sleep(max(REST_S, len(statuses) / STATUSES_PER_SECOND))


async def converge(
    agents: Agents, origin: Agent, has_changed: Callable[[views.View], bool], patience_s: float
) -> Convergence:
    """For a caller that knows only its own change: wait until every router has programmed that."""
    started = time.monotonic()
    reachable = views.reachable_routers(await origin.view())

    async def wait(agent: Agent) -> str:
        """Returns what the router is still waiting for, or nothing once it has converged."""
        seen = False
        while True:
            # The view comes first, so that the status is about a view with the change in it.
            seen = seen or has_changed(await agent.view())
            problem = why_unsettled(await agent.call("GetStatus"), demand_too=False)
            if agent.name not in reachable or (seen and not problem):
                return ""
            if time.monotonic() - started >= patience_s:
                return f"{agent.name} ({problem if seen else 'has not seen it'})"
            await asyncio.sleep(PAUSE_S)

    answers = await agents.each(wait)
    if late := [reason for reason in answers.replies.values() if reason]:
        raise OperationError(
            f"the change stands, but after {patience_s:g} s these have not converged on it: "
            f"{printable(phrases.some(late, most=3))}; `dsdn check` says more"
        )
    confirmed = reachable & answers.replies.keys()
    unconfirmed = (reachable | answers.replies.keys() | answers.unread.keys()) - confirmed
    return Convergence(sorted(confirmed), sorted(unconfirmed), time.monotonic() - started)
