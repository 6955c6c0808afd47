"""Reading every router, again if need be, until the network holds still long enough to be judged."""

import asyncio
import time
from collections import defaultdict

from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import health
from dsdn_ops.agents import Agent, AgentError, Agents
from dsdn_ops.check import verdict
from dsdn_ops.check.model import Finding, Report, RouterState

PAUSE_S = 0.3
# How long to hope for a moment when demand holds still too. It is just over the default pace of solves.
DEMAND_PATIENCE_S = 1.2


async def check(agents: Agents, patience_s: float) -> Report:
    started = time.monotonic()
    # An agent repairs its FIB as soon as it has read it, so a second reading would hide what the first saw.
    differences: list[Finding] = []
    agreed: set[str] = set()
    while True:
        statuses, unread = await agents.ask("GetStatus", health.WHOLE_NETWORK)
        # A revoked router is no part of the network, whatever its agent says.
        for name in health.revoked(statuses.values()) if len(statuses) > 1 else ():
            statuses.pop(name, None)
            unread.pop(name, None)
        waited = time.monotonic() - started
        majority = _majority(statuses)
        agreed |= majority
        # Statuses are cheap; the rest is worth reading once they look right.
        at_rest = len(majority) == len(statuses) and all(each.settled for each in statuses.values())
        only_demand_moves = all(each.topology_settled for each in statuses.values())
        if at_rest or (only_demand_moves and waited >= DEMAND_PATIENCE_S) or waited >= patience_s:
            routers = await _read(agents, statuses, unread)
            report = verdict.judge(routers, unread, agreed)
            differences += verdict.fib_differences(routers)
            if report.ok or waited >= patience_s or not _may_pass(report, routers):
                report.findings = verdict.in_order(differences + report.findings)
                return report
        await asyncio.sleep(PAUSE_S)


def _majority(statuses: dict[str, pb.Status]) -> set[str]:
    """The routers that hold one view, if they are more than half."""
    holders = defaultdict(set)
    for name, status in statuses.items():
        holders[status.view_digest].add(name)
    largest = max(holders.values(), key=len, default=set())
    return largest if 2 * len(largest) > len(statuses) else set()


def _may_pass(report: Report, routers: dict[str, RouterState]) -> bool:
    """Whether waiting could change the answer."""
    if verdict.fib_differences(routers):
        # The check has failed. Read again only if a moving view may have added faults that are none.
        return any(each.stage != "fib" for each in report.findings) and any(
            state.view.digest != state.status.view_digest for state in routers.values()
        )
    return bool(report.findings) or set(report.unjudged.values()) != {verdict.NO_ADDRESS}


async def _read(
    agents: Agents, statuses: dict[str, pb.Status], unread: dict[str, str]
) -> dict[str, RouterState]:
    async def read(agent: Agent) -> RouterState:
        neighbors, view, paths, bypasses = await asyncio.gather(
            agent.call("ListNeighbors"),
            agent.view(all_prefixes=True),
            agent.call("ListPaths"),
            agent.call("ListBypasses"),
        )
        state = RouterState(statuses[agent.name], neighbors, view, paths, bypasses, None)
        try:
            return state._replace(fib=(await agent.call("ListFib")).fibs[0])
        except AgentError as error:
            return state._replace(fib_error=error.cause)

    answers = await Agents(agent for agent in agents.members if agent.name in statuses).each(read)
    unread |= answers.unread
    return answers.replies
