"""Label entries as configuration, through gNMI Set, for routers whose gRIBI cannot install them.

Such an entry has one next hop and no backup, so the reconciler holds that next hop in place of a group's id.
"""

import asyncio
import copy
from collections.abc import Iterable, Sequence
from typing import Any

import grpc
from pygnmi.spec.v080 import gnmi_pb2_grpc

from dsdn_agent.model.fib import LABELS
from dsdn_agent.platform import Platform
from dsdn_agent.programmer.dialects.dialect import Changes, Dialect
from dsdn_agent.programmer.gribi import READ_SECONDS, GribiSession, Reading, SessionError
from dsdn_agent.programmer.reconciler import Operation
from dsdn_core import rpc
from dsdn_core.proto.gribi_pb2 import AFTResult

# These say nothing against the entry itself.
_SESSION_ERRORS = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
)


class StaticLabelError(SessionError):
    """The fault is gNMI's, though it ends the gRIBI session too."""


class StaticLabelSession(GribiSession):
    """A gRIBI session whose label operations go by gNMI, and are answered as gRIBI would."""

    def __init__(
        self, channel: grpc.aio.Channel, gnmi: grpc.aio.Channel, platform: Platform, dialect: Dialect
    ) -> None:
        super().__init__(channel, platform)
        self._gnmi = gnmi_pb2_grpc.gNMIStub(gnmi)
        self._dialect = dialect
        self._waiting: list[Operation] = []
        self._more = asyncio.Event()
        # A dialect remembers what is configured, so a reading must not overtake a change.
        self._one_at_a_time = asyncio.Lock()
        self._retries: list[Sequence[Operation]] = []
        self._readers: dict[str, asyncio.Task[Iterable[AFTResult]]] = {}

    @property
    def shortfall(self) -> str:
        return self._dialect.shortfall

    def close(self) -> None:
        for reader in self._readers.values():
            if not reader.cancel() and not reader.cancelled():
                reader.exception()
        super().close()

    async def send(self, operations: Iterable[Operation]) -> None:
        others: list[Operation] = []
        for operation in operations:
            (self._waiting if operation.table == LABELS else others).append(operation)
        self._more.set()
        if others:
            await super().send(others)

    async def read_results(self) -> Iterable[AFTResult]:
        for name, read in (("gribi", super().read_results), ("gnmi", self._set_next)):
            if name not in self._readers:
                self._readers[name] = asyncio.create_task(read())
        await asyncio.wait(self._readers.values(), return_when=asyncio.FIRST_COMPLETED)
        return self._readers.pop(next(name for name, task in self._readers.items() if task.done())).result()

    async def read_fib(self) -> Reading:
        reading = await super().read_fib()
        async with self._one_at_a_time:
            labels = self._dialect.read(await self._get())
        return reading._replace(fib={**reading.fib, LABELS: labels})

    async def _get(self) -> list[Any]:
        """One path at a time, since one that holds nothing would fail the others."""
        whole, found = self._dialect.get_request(), []
        for path in whole.path:
            request = copy.deepcopy(whole)
            del request.path[:]
            request.path.append(path)
            found += await self._get_one(request)
        return found

    async def _get_one(self, request: Any) -> list[Any]:
        try:
            response = await self._gnmi.Get(request, metadata=self._platform.metadata, timeout=READ_SECONDS)
        except grpc.aio.AioRpcError as error:
            # A router that lacks the model has no such labels, and refuses each with its own reason.
            if error.code() in (grpc.StatusCode.NOT_FOUND, grpc.StatusCode.UNIMPLEMENTED):
                return []
            raise StaticLabelError(f"static labels cannot be read: {rpc.describe(error)}") from None
        return list(response.notification)

    async def _set_next(self) -> list[AFTResult]:
        while not self._retries and not self._waiting:
            self._more.clear()
            await self._more.wait()
        if self._retries:
            batch = self._retries.pop()
        else:
            batch, self._waiting = self._waiting, []
        async with self._one_at_a_time:
            changes = {operation.key: operation.value for operation in batch}
            error = await self._set(self._dialect, changes)
            if error and (lesser := self._dialect.fallback()) and not await self._set(lesser, changes):
                self._dialect, error = lesser, ""
        if error and len(batch) > 1:
            # A Set is all or nothing, and one bad label must not hold up the rest.
            self._retries += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
            return []
        status = AFTResult.FAILED if error else AFTResult.FIB_PROGRAMMED
        return [
            AFTResult(id=each.id, status=status, error_details={"error_message": error}) for each in batch
        ]

    async def _set(self, dialect: Dialect, changes: Changes) -> str:
        """Returns why the router refused, if it did."""
        try:
            request = dialect.set_request(changes)
            await self._gnmi.Set(request, metadata=self._platform.metadata, timeout=READ_SECONDS)
        except ValueError as error:
            return str(error)
        except grpc.aio.AioRpcError as error:
            if error.code() in _SESSION_ERRORS:
                raise StaticLabelError(f"static labels cannot be set: {rpc.describe(error)}") from None
            return rpc.describe(error)
        dialect.applied(changes)
        return ""
