"""The client of the debug API: one agent, or many at once. One that is down stops no other."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import grpc
from google.protobuf.message import Message

from dsdn_core.classes import CLASS_NAMES
from dsdn_core.errors import InputError, OperationError
from dsdn_core.ids import SITE_PREFIX
from dsdn_core.proto.debug_pb2 import TableRequest, TopologyTable
from dsdn_core.proto.debug_pb2_grpc import DebugStub
from dsdn_core.text import printable, quote, suggest
from dsdn_ops import phrases

# A hung agent is given up on quickly, but one that has answered may take long over a FIB or a solve.
STATUS_TIMEOUT_S = 5
CALL_TIMEOUT_S = 120
# Where any agent will do, how long the slow ones may keep the others waiting.
STRAGGLER_S = 0.5

Reply = TypeVar("Reply")


class AgentError(OperationError):
    def __init__(self, agent: str, cause: str) -> None:
        super().__init__(printable(cause if agent in cause.split() else f"{agent}: {cause}"))
        self.cause = cause


class Agent:
    def __init__(self, address: str, channel: grpc.aio.Channel, router: str = "") -> None:
        self.address = address
        self.router = router
        self._stub = DebugStub(channel)
        self._answers = False

    @property
    def name(self) -> str:
        """The router's name, or the address until the agent has told us that."""
        return self.router or self.address

    async def call(self, method: str, request: Message | None = None) -> Any:
        is_status = method == "GetStatus"
        if not is_status and not self._answers:
            await self.call("GetStatus")
        timeout = STATUS_TIMEOUT_S if is_status else CALL_TIMEOUT_S
        try:
            reply = await getattr(self._stub, method)(request or TableRequest(), timeout=timeout)
        except grpc.aio.AioRpcError as error:
            raise self._failure(error) from None
        if is_status:
            self.router, self._answers = reply.router, True
        return reply

    async def watch(self, method: str, request: Message | None = None) -> AsyncIterator[Any]:
        await self.call("GetStatus")
        try:
            async for reply in getattr(self._stub, method)(request or TableRequest()):
                yield reply
        except grpc.aio.AioRpcError as error:
            raise self._failure(error) from None
        raise AgentError(self.name, "the agent has stopped")

    async def view(self, all_prefixes: bool = False) -> TopologyTable.View:
        table: TopologyTable = await self.call("ListTopology", TableRequest(all_prefixes=all_prefixes))
        if not table.views:
            raise AgentError(self.name, "the agent is still starting")
        return table.views[0]

    def _failure(self, error: grpc.aio.AioRpcError) -> AgentError:
        answered, self._answers = self._answers, False
        details = error.details() or error.code().name
        if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
            return AgentError(self.name, f"the agent at {self.address} does not answer in time")
        if error.code() == grpc.StatusCode.UNIMPLEMENTED and answered:
            return AgentError(self.name, "its agent is of an earlier release, which cannot do this")
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            return AgentError(self.name, f"the server at {self.address} is not an agent's debug API")
        if details.startswith("failed to connect"):
            cause = details.rpartition(": ")[2].rstrip(".")
            return AgentError(self.name, f"no agent answers at {self.address} ({cause})")
        return AgentError(self.name, details)


class Answers(NamedTuple, Generic[Reply]):
    """By router: what each agent replied, and why the others did not."""

    replies: dict[str, Reply]
    unread: dict[str, str]

    def require_one(self) -> None:
        if not self.replies:
            raise _none_answers([str(AgentError(*each)) for each in self.unread.items()])


def _none_answers(errors: list[str]) -> OperationError:
    first, *others = errors
    more = f"; {phrases.count(len(others), 'other agent')} failed too" if others else ""
    return OperationError(first + more)


class Agents:
    def __init__(self, members: Iterable[Agent]) -> None:
        self.members = list(members)
        self._preferred: Agent | None = None

    async def ask(self, method: str, request: Message | None = None) -> Answers[Any]:
        return await self.each(lambda agent: agent.call(method, request))

    async def each(self, work: Callable[[Agent], Awaitable[Reply]]) -> Answers[Reply]:
        """Do `work` on every agent at once."""

        async def attempt(agent: Agent) -> Reply | AgentError:
            try:
                return await work(agent)
            except AgentError as error:
                return error

        answers = Answers[Reply]({}, {})
        results = await asyncio.gather(*map(attempt, self.members))
        for agent, result in sorted(zip(self.members, results, strict=True), key=lambda pair: pair[0].name):
            if isinstance(result, AgentError):
                answers.unread[agent.name] = result.cause
            else:
                answers.replies[agent.name] = result
        return answers

    async def any(self) -> Agent:
        """An agent that answers: the same one as last time, while it does."""
        if self._preferred:
            with contextlib.suppress(AgentError):
                await self._preferred.call("GetStatus")
                return self._preferred
        calls = {asyncio.create_task(agent.call("GetStatus")): agent for agent in self.members}
        answered: list[asyncio.Task[Any]] = []
        pending = set(calls)
        while pending and not answered:
            done, pending = await asyncio.wait(pending, timeout=STRAGGLER_S)
            answered = [call for call in calls if call in done and not call.exception()]
        for call in pending:
            call.cancel()
        if not answered:
            raise _none_answers([str(call.exception()) for call in calls])
        # One that is cut off, or has only just started, sees less of the network.
        self._preferred = calls[max(answered, key=lambda call: call.result().routers)]
        return self._preferred

    async def find(self, router: str) -> Agent | None:
        if router not in self._routers():
            await Agents(agent for agent in self.members if not agent.router).ask("GetStatus")
        return next((agent for agent in self.members if agent.router == router), None)

    async def named(self, router: str) -> Agent:
        if agent := await self.find(router):
            return agent
        await self.require_known(router)
        raise OperationError(f"no agent that answers is {router!r}'s; give its address with --target")

    async def only(self, router: str | None) -> "Agents":
        return self if router is None else Agents([await self.named(router)])

    async def require_known(self, name: str | None) -> None:
        """Refuse a name that is no router's or site's."""
        if name is None or name in self._routers():
            return
        known = self._routers()
        try:
            known |= destinations(await (await self.any()).view())
        except OperationError:
            if not all(agent.router for agent in self.members):
                raise
        require_among(name, known, "router")

    def _routers(self) -> set[str]:
        return {agent.router for agent in self.members if agent.router}


def destinations(view: TopologyTable.View) -> set[str]:
    return {node.name for node in view.nodes} | {SITE_PREFIX + node.site for node in view.nodes if node.site}


def require_among(name: str, known: Collection[str], kind: str) -> None:
    if name not in known:
        begun = [each for each in sorted(known) if name and each.casefold().startswith(name.casefold())]
        hint = f"; did you mean {quote(begun[0])}?" if begun else suggest(name, sorted(known))
        raise InputError(f"there is no {kind} {quote(name)}{hint}")


def require_class(traffic_class: str | None, seen: set[str]) -> None:
    if traffic_class is not None and seen:
        require_among(traffic_class, {*seen, *CLASS_NAMES}, "class")
