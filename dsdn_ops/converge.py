"""Waiting until every router has seen a change and programmed the result."""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from dsdn_core.errors import OperationError
from dsdn_core.text import printable
from dsdn_ops import phrases
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, Agents

PAUSE_S = 0.05


class Convergence(NamedTuple):
    confirmed: list[str]
    # Routers whose agents could not be asked, or that the change cannot reach.
    unconfirmed: list[str]
    seconds: float


async def converge(
    agents: Agents, origin: Agent, has_changed: Callable[[views.View], bool], patience_s: float
) -> Convergence:
    started = time.monotonic()
    reachable = views.reachable_routers(await origin.view())

    async def wait(agent: Agent) -> str:
        """Returns what the router is still waiting for, or nothing once it has converged."""
        seen = False
        while True:
            # The view comes first, so that the status is about a view with the change in it.
            seen = seen or has_changed(await agent.view())
            status = await agent.call("GetStatus")
            if agent.name not in reachable or (seen and status.topology_settled):
                return ""
            if time.monotonic() - started >= patience_s:
                problem = next((each.text for each in status.problems), "still solving or programming")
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
