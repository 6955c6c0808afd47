"""The lab's agents, which it stops and starts, through the operators' debug client."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import Any, Self

from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_core.policies.model import PolicySet
from dsdn_core.proto import debug_pb2
from dsdn_lab.lab import links, processes
from dsdn_lab.lab.state import Lab
from dsdn_ops.agents import Agent, AgentError
from dsdn_ops.agents import Agents as OperatorsAgents
from dsdn_ops.converge import PAUSE_S, settle
from dsdn_ops.policies import Book

_START_TIMEOUT_S = 60


class Agents:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self._channels = {router.name: rpc.open_channel(router.debug_address) for router in lab.routers}
        self._agents = {
            each.name: Agent(each.debug_address, self._channels[each.name], each.name) for each in lab.routers
        }

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        for channel in self._channels.values():
            await channel.close()

    async def call(self, router: str, method: str, request: Any = None) -> Any:
        """An agent that is starting, or whose channel has yet to find it again, is waited for."""
        agent = self._agents[router]
        with contextlib.suppress(AgentError):
            return await agent.call(method, request)
        status = await self._first_status(router)
        return status if method == "GetStatus" else await agent.call(method, request)

    async def _first_status(self, router: str) -> Any:
        stem, deadline = self.lab.router(router).path("agent"), time.monotonic() + _START_TIMEOUT_S
        while processes.running_pid(stem):
            try:
                return await self._agents[router].call("GetStatus")
            except AgentError:
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(PAUSE_S)
        raise OperationError(f"the agent of {router!r} has ended. {processes.log_tail(stem)}")

    async def call_all(self, method: str) -> dict[str, Any]:
        """The replies of the agents that are running."""
        names = [r.name for r in self.lab.routers if processes.running_pid(r.path("agent"))]
        return dict(
            zip(names, await asyncio.gather(*(self.call(name, method) for name in names)), strict=True)
        )

    async def route(
        self, source: str, target: str, traffic_class: str = "default"
    ) -> debug_pb2.PathTable.Row:
        table = await self.call(source, "ListPaths")
        rows = (row for row in table.routes if (row.target, row.traffic_class) == (target, traffic_class))
        return next(rows, debug_pb2.PathTable.Row())

    async def topology_events(self, since_unix: float) -> list[debug_pb2.EventTable.Row]:
        tables = (await self.call_all("ListEvents")).values()
        return [
            e for table in tables for e in table.events if e.kind == "topology" and e.time_unix >= since_unix
        ]

    async def fib_writes(self, router: str) -> int:
        return int((await self.call(router, "GetStatus")).fib_writes)

    async def apply_policies(self, rules: PolicySet, timeout_s: float = 60) -> None:
        everyone = OperatorsAgents(self._agents.values())
        book = await Book.read(await everyone.any())
        await book.replace(everyone, rules, False, None, timeout_s)

    async def converged(self, timeout_s: float = 60, check: Callable[[], None] = lambda: None) -> None:
        """Wait until every running agent has programmed the network as it now is, or `check` raises."""

        async def read() -> dict[str, debug_pb2.Status]:
            statuses = await self.call_all("GetStatus")
            check()
            return statuses

        await settle(read, lambda: links.islands(self.lab), timeout_s)


def programmed_at(event: debug_pb2.EventTable.Row) -> float:
    """When, by the wall clock, the router acknowledged the last write that this event caused."""
    return event.time_unix + (event.compute_ms + event.program_ms) / 1000
