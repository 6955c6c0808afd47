"""Pathing's channel to the solver."""

import asyncio

import grpc

from dsdn_agent.bus import Bus
from dsdn_agent.pathing.core import Answered, Pathing
from dsdn_agent.runtime import Runtime
from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_core.proto.solver_pb2 import SolveRequest, SolveResponse
from dsdn_core.proto.solver_pb2_grpc import SolverStub


class PathingService:
    def __init__(self, bus: Bus, runtime: Runtime) -> None:
        self._bus = bus
        self._endpoint = bus.config.value.te.solver
        self._channel = rpc.open_channel(self._endpoint.address, self._endpoint.tls_files())
        self._stub = SolverStub(self._channel)
        self._calls = asyncio.TaskGroup()
        self._call: asyncio.Task[None] | None = None
        self._core = Pathing(bus, runtime, self)

    async def run(self) -> None:
        async with self._channel, self._calls:
            while True:
                state = self._channel.get_state()
                await self._channel.wait_for_state_change(state)
                if state is grpc.ChannelConnectivity.READY:
                    self._core.solver_lost()

    def ask(self, request: SolveRequest, answered: Answered) -> None:
        self._call = self._calls.create_task(self._ask(request, answered))

    def cancel(self) -> None:
        if self._call:
            self._call.cancel()

    async def ask_solver(self, request: SolveRequest) -> SolveResponse:
        try:
            reply: SolveResponse = await self._stub.Solve(
                request, timeout=self._bus.config.value.te.timeout_s
            )
        except grpc.aio.AioRpcError as error:
            raise OperationError(f"the solver at {self._endpoint.address}: {rpc.describe(error)}") from None
        return reply

    async def _ask(self, request: SolveRequest, answered: Answered) -> None:
        try:
            reply = await self.ask_solver(request)
        except OperationError as error:
            answered(str(error))
        else:
            answered(reply)
