"""The debug gRPC service, with health and reflection."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

import grpc
from grpc_health.v1.health_pb2 import HealthCheckResponse

import dsdn_agent
from dsdn_agent.bus import Bus, Topic
from dsdn_agent.debug import commands, lookup, ping, policies, preview, status, tables
from dsdn_agent.event_loop import offload
from dsdn_agent.model.fib import Fib
from dsdn_agent.model.local import STAGES
from dsdn_agent.platform import Platform
from dsdn_agent.policy.book import PolicyBook
from dsdn_agent.subscription import Subscription, changes
from dsdn_core import rpc
from dsdn_core.endpoint import Endpoint
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as api
from dsdn_core.proto.debug_pb2_grpc import add_DebugServicer_to_server
from dsdn_core.proto.solver_pb2 import SolveRequest, SolveResponse

Context = Any
Message = TypeVar("Message")

WATCH_PAUSE = 0.1


class DebugService:
    def __init__(
        self,
        bus: Bus,
        endpoint: Endpoint,
        audit_fib: Callable[[bool], Awaitable[tuple[Fib, list[str]]]],
        ask_solver: Callable[[SolveRequest], Awaitable[SolveResponse]],
        pinger: ping.Pinger,
        platform: Platform,
        give_command: Callable[[bytes], Awaitable[None]],
        policy_book: PolicyBook,
    ) -> None:
        self._policy_book = policy_book
        self._give_command = give_command
        self._bus = bus
        self._audit_fib = audit_fib
        self._ask_solver = ask_solver
        self._platform = platform
        self._endpoint = endpoint
        self._pinger = pinger
        self._started = time.monotonic()
        self._previewing = asyncio.Lock()
        self._pinging = asyncio.Lock()

    async def run(self) -> None:
        bus, server = self._bus, rpc.new_server(max_calls=256)
        add_DebugServicer_to_server(self, server)
        health = rpc.add_health_and_reflection(server, [api.DESCRIPTOR.services_by_name["Debug"].full_name])
        rpc.listen(server, self._endpoint.address, self._endpoint.tls_files())
        await server.start()
        try:
            shown = None
            async for _ in changes(bus.problems, bus.view):
                stages = {problem.stage for problem in status.problems(bus)}
                if stages != shown:
                    shown = stages
                    for stage in ("", *STAGES):
                        sick = stage in shown if stage else shown
                        await health.set(
                            stage, HealthCheckResponse.NOT_SERVING if sick else HealthCheckResponse.SERVING
                        )
        finally:
            await server.stop(None)

    async def GetStatus(self, request: api.TableRequest, context: Context) -> api.Status:
        bus = self._bus
        message = status.status(bus, dsdn_agent.version(), time.monotonic() - self._started)
        if request.whole_network and (view := bus.view.value):
            message.others.extend(await offload(view, status.others, view, bus.records.value))
            if bus.orders.value:
                message.unsigned_routers.extend(status.unsigned_routers(view, bus.records.value))
        return message

    async def ListNeighbors(self, request: api.TableRequest, context: Context) -> api.NeighborTable:
        return tables.neighbors(self._bus, request)

    async def ListTopology(self, request: api.TableRequest, context: Context) -> api.TopologyTable:
        return await self._build(tables.topology, request)

    async def ListDemands(self, request: api.TableRequest, context: Context) -> api.DemandTable:
        return await self._build(tables.demands, request)

    async def ListPaths(self, request: api.TableRequest, context: Context) -> api.PathTable:
        return await self._build(tables.paths, request)

    async def ListBypasses(self, request: api.TableRequest, context: Context) -> api.BypassTable:
        return tables.bypasses(self._bus, request)

    async def ListFib(self, request: api.TableRequest, context: Context) -> api.FibTable:
        async with _as_status(context):
            return await self._read_fib()

    async def ListEvents(self, request: api.TableRequest, context: Context) -> api.EventTable:
        return tables.events(self._bus, request)

    async def ListPolicies(self, request: api.TableRequest, context: Context) -> api.PolicyTable:
        return await self._build(policies.table, request)

    async def WatchStatus(self, request: api.TableRequest, context: Context) -> None:
        bus = self._bus
        topics = bus.view, bus.routing, bus.fib, bus.problems, bus.adjacencies, bus.listed_prefixes
        floods = [bus.records] if request.whole_network else []
        await _watch(self.GetStatus, request, context, bus.warnings, *topics, *floods)

    async def WatchNeighbors(self, request: api.TableRequest, context: Context) -> None:
        await _watch(self.ListNeighbors, request, context, self._bus.adjacencies)

    async def WatchTopology(self, request: api.TableRequest, context: Context) -> None:
        await _watch(
            self.ListTopology, request, context, self._bus.view, self._bus.records, self._bus.placement
        )

    async def WatchDemands(self, request: api.TableRequest, context: Context) -> None:
        await _watch(self.ListDemands, request, context, self._bus.view)

    async def WatchPaths(self, request: api.TableRequest, context: Context) -> None:
        await _watch(self.ListPaths, request, context, self._bus.routing)

    async def WatchBypasses(self, request: api.TableRequest, context: Context) -> None:
        await _watch(self.ListBypasses, request, context, self._bus.routing)

    async def WatchFib(self, request: api.TableRequest, context: Context) -> None:
        await _watch(self.ListFib, request, context, self._bus.fib)

    async def WatchEvents(self, request: api.TableRequest, context: Context) -> None:
        await _watch(self.ListEvents, request, context, self._bus.events)

    async def WatchPolicies(self, request: api.TableRequest, context: Context) -> None:
        await _watch(self.ListPolicies, request, context, self._bus.routing, self._bus.policies)

    async def Preview(self, request: api.PreviewRequest, context: Context) -> api.PreviewResponse:
        # One at a time, so that questions cannot crowd out the solves that routing waits for.
        async with _as_status(context), self._previewing:
            present = commands.present_view(self._bus)
            view = await offload(present, preview.imagined_view, present, self._bus.records.value, request)
            problem = await offload(view, preview.preview_problem, view, request)
            placement = await self._ask_solver(problem)
            return await asyncio.to_thread(preview.preview_response, view, problem, placement)

    async def Lookup(self, request: api.LookupRequest, context: Context) -> api.LookupResponse:
        async with _as_status(context):
            address = lookup.read_address(request.address)
            kernel = await lookup.kernel_route(self._platform, address)
            if (routing := self._bus.routing.value) is None:
                raise OperationError("the agent is still starting")
            return await offload(routing.view, lookup.look_up, routing, address, kernel)

    async def Ping(self, request: api.PingRequest, context: Context) -> api.PingResponse:
        async with _as_status(context), self._pinging:
            return await ping.ping(self._bus, self._pinger, request)

    async def GetSnapshot(self, request: api.TableRequest, context: Context) -> api.Snapshot:
        bus = self._bus
        placement = bus.placement.value
        snapshot = api.Snapshot(
            status=await self.GetStatus(api.TableRequest(whole_network=True), context),
            problem=placement.request if placement else None,
            placement_digest=placement.digest if placement else "",
            config=bus.config.value.model_dump_json(by_alias=True),
            neighbors=await self.ListNeighbors(request, context),
            topology=await self.ListTopology(request, context),
            paths=await self.ListPaths(request, context),
            bypasses=await self.ListBypasses(request, context),
            events=await self.ListEvents(request, context),
            policies=await self.ListPolicies(request, context),
        )
        # A snapshot matters most when something is broken; the status says if it is gRIBI.
        with contextlib.suppress(OperationError):
            snapshot.fib.CopyFrom(await self._read_fib())
        return snapshot

    async def Drain(self, request: api.DrainRequest, context: Context) -> api.DrainResponse:
        async with _as_status(context):
            await self._authorise(context)
            await commands.drain(self._bus, request)
        return api.DrainResponse()

    async def SetTe(self, request: api.SetTeRequest, context: Context) -> api.SetTeResponse:
        async with _as_status(context):
            await self._authorise(context)
            return api.SetTeResponse(counter=await commands.set_te(self._bus, request))

    async def SetMetric(self, request: api.MetricChange, context: Context) -> api.SetMetricResponse:
        async with _as_status(context):
            await self._authorise(context)
            await commands.set_metric(self._bus, request)
        return api.SetMetricResponse()

    async def Forget(self, request: api.ForgetRequest, context: Context) -> api.ForgetResponse:
        async with _as_status(context):
            await self._authorise(context)
            commands.forget(self._bus, request)
        return api.ForgetResponse()

    async def ListCommands(self, request: api.TableRequest, context: Context) -> api.CommandTable:
        async with _as_status(context):
            return commands.in_force(self._bus)

    async def GiveCommand(self, request: api.GiveCommandRequest, context: Context) -> api.GiveCommandResponse:
        async with _as_status(context):
            await self._authorise(context)
            await self._give_command(request.command)
        return api.GiveCommandResponse()

    async def GetPolicies(self, request: api.GetPoliciesRequest, context: Context) -> api.GetPoliciesResponse:
        async with _as_status(context):
            return policies.get(self._bus, request)

    async def ApplyPolicies(
        self, request: api.ApplyPoliciesRequest, context: Context
    ) -> api.PolicyEditionInfo:
        async with _as_status(context):
            await self._authorise(context)
            return await policies.apply(self._bus, self._policy_book, request)

    async def _build(
        self, table: Callable[[Bus, api.TableRequest], Message], request: api.TableRequest
    ) -> Message:
        view = self._bus.view.value
        return await offload(view, table, self._bus, request) if view else table(self._bus, request)

    async def _read_fib(self) -> api.FibTable:
        found, differences = await self._audit_fib(self._clients_may_change())
        return await asyncio.to_thread(
            tables.fib, self._bus, found, differences, self._platform.default_instance
        )

    def _clients_may_change(self) -> bool:
        tls = self._endpoint.tls
        return rpc.is_local(self._endpoint.address) or bool(tls and tls.ca)

    async def _authorise(self, context: Context) -> None:
        if not self._clients_may_change():
            await context.abort(
                grpc.StatusCode.PERMISSION_DENIED,
                "a change over the network needs a client certificate: set `debug.tls.ca`",
            )
        if any(
            commands.is_revoked(self._bus, pem) for pem in context.auth_context().get("x509_pem_cert", ())
        ):
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "your certificate is revoked")


async def _watch(
    read: Callable[[api.TableRequest, Context], Awaitable[Any]],
    request: api.TableRequest,
    context: Context,
    *topics: Topic[Any],
) -> None:
    sent = None
    with Subscription(*topics) as inputs:
        while True:
            table = await read(request, context)
            if table != sent:
                sent = table
                await context.write(sent)
            await asyncio.sleep(WATCH_PAUSE)
            await inputs.wait()


@contextlib.asynccontextmanager
async def _as_status(context: Context) -> AsyncIterator[None]:
    try:
        yield
    except InputError as error:
        await context.abort(grpc.StatusCode.NOT_FOUND, str(error))
    except OperationError as error:
        await context.abort(grpc.StatusCode.UNAVAILABLE, str(error))
