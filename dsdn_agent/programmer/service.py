"""The Programmer on the bus."""

import asyncio
import time
from dataclasses import replace

import grpc

from dsdn_agent.bus import Bus, Subscription, changes
from dsdn_agent.model.fib import Fib, describe_entry
from dsdn_agent.model.routing import Routing
from dsdn_agent.offload import offload
from dsdn_agent.pacing import Backoff
from dsdn_agent.platform import Platform
from dsdn_agent.programmer.entries import Entries, EntryBuilder
from dsdn_agent.programmer.gribi import GribiSession, SessionError
from dsdn_agent.programmer.readiness import label_interfaces, ready_links, unlabelled_links
from dsdn_agent.programmer.reconciler import Reconciler
from dsdn_agent.programmer.sessions import new_session
from dsdn_agent.programmer.static_labels import flatten_labels, group_labels
from dsdn_agent.tasks import race
from dsdn_core import rpc
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto.gribi_pb2 import AFTResult

# Audits take at most this share of the time, however large the FIB.
AUDIT_SHARE = 0.02


class Programmer:
    def __init__(self, bus: Bus, platform: Platform) -> None:
        self._bus = bus
        self._platform = platform
        self._ack_timeout = bus.config.value.router.ack_timeout_s
        self._reconciler = Reconciler(self._ack_timeout, platform.profile.acks_unreferenced)
        self._static_labels = platform.profile.label_entries != "gribi"
        self._wanted: tuple[Routing, Entries] | None = None
        self._session: GribiSession | None = None
        self._work = Subscription()
        self._auditing = asyncio.Lock()
        self._must_claim = False
        self._silent = False

    async def run(self) -> None:
        await race(self._follow_routing(), self._stay_connected())

    async def audit(self, repair: bool = True) -> tuple[Fib, list[str]]:
        """Read the FIB back. Returns it as it was found, and what was wrong."""
        async with self._auditing:
            if self._session is None:
                raise OperationError("there is no gRIBI session with the router")
            session = self._session
            self._reconciler.start_audit()
            try:
                found, unprogrammed, _ = await session.read_fib()
            except grpc.aio.AioRpcError as error:
                raise OperationError(f"gRIBI Get failed: {rpc.describe(error)}") from None
            except SessionError as error:
                raise OperationError(str(error)) from None
            if session is not self._session:
                return self._with_groups(found), []
            if not repair:
                return self._with_groups(found), self._reconciler.damage(found)
            differences = self._reconciler.finish_audit(found, unprogrammed)
        if differences:
            self._bus.note("problem", f"repairing the FIB: {_first_of(differences[0], len(differences))}")
            # Whoever changed it must have been primary.
            self._must_claim = True
            self._publish()
        self._work.wake()
        return self._with_groups(found), differences

    async def _follow_routing(self) -> None:
        bus, builder = self._bus, EntryBuilder(with_metrics=self._platform.profile.kernel_routing)
        async for _ in changes(bus.routing, bus.config):
            if routing := bus.routing.value:
                default = self._platform.default_instance
                instances = {
                    name: "" if instance == default else instance
                    for name, instance in bus.config.value.class_instances.items()
                }
                entries = await offload(routing.view, builder.build, routing, instances)
                self._wanted = routing, entries
                self._reconciler.want(flatten_labels(entries.fib) if self._static_labels else entries.fib)
                self._work.wake()

    async def _stay_connected(self) -> None:
        endpoint, backoff = self._platform.gribi, Backoff(0.05, 1.0)
        while True:
            started = time.monotonic()
            try:
                async with new_session(self._platform, self._in_our_range) as session:
                    await self._run_session(session)
                cause = "the session ended"
            except grpc.aio.AioRpcError as error:
                cause = rpc.describe(error)
            except (SessionError, InputError) as error:
                cause = str(error)
            except TimeoutError:
                cause = "the router does not answer"
            self._bus.report("gribi", "fib", [f"gRIBI at {endpoint.address}: {cause}"])
            self._publish()
            if time.monotonic() - started > 1:
                backoff.reset()
            await asyncio.sleep(backoff.delay())

    async def _run_session(self, session: GribiSession) -> None:
        try:
            await asyncio.wait_for(session.open(), self._ack_timeout)
            found, unprogrammed, _ = await session.read_fib()
            self._reconciler.connected(found, unprogrammed)
            if self._bus.fib.value.inherited is None:
                inherited = label_interfaces(self._with_groups(found))
                self._bus.fib.publish(replace(self._bus.fib.value, inherited=inherited))
            self._session = session
            if not self._silent:
                self._bus.report("gribi", "fib", [])
            await race(self._read(session), self._write(session), self._audit_now_and_then())
        finally:
            self._session = None

    async def _write(self, session: GribiSession) -> None:
        reconciler = self._reconciler
        while True:
            now = time.monotonic()
            if reconciler.is_stalled(now):
                self._silent = True
                raise SessionError(f"the router has not acknowledged an entry in {self._ack_timeout:g} s")
            # Being outbid looks like any other refusal, so each retry bids again.
            if reconciler.retry(now) or self._must_claim:
                self._must_claim = False
                await asyncio.wait_for(session.claim(), self._ack_timeout)
            batch = reconciler.next_batch(now)
            self._publish()
            if batch:
                async with asyncio.timeout(self._ack_timeout):
                    await session.send(batch)
            else:
                await self._work.wait(reconciler.deadline)

    async def _read(self, session: GribiSession) -> None:
        reconciler = self._reconciler
        while True:
            results, now = await session.read_results(), time.monotonic()
            for result in results:
                status = result.status
                if status == AFTResult.FIB_PROGRAMMED:
                    reconciler.finished(result.id, None, now)
                elif status in (AFTResult.FAILED, AFTResult.FIB_FAILED):
                    error = result.error_details.error_message[:200] or "no reason given"
                    reconciler.finished(result.id, error, now, in_rib=status == AFTResult.FIB_FAILED)
                else:
                    reconciler.accepted(result.id)
            if results and self._silent:
                self._silent = False
                self._bus.report("gribi", "fib", [])
            self._work.wake()

    async def _audit_now_and_then(self) -> None:
        took = 0.0
        while True:
            await asyncio.sleep(max(self._bus.config.value.router.audit_interval_s, took / AUDIT_SHARE))
            started = time.monotonic()
            try:
                _, differences = await self.audit()
            except OperationError as error:
                raise SessionError(str(error)) from None
            took = time.monotonic() - started
            if self._silent and not differences and self._reconciler.answered:
                # Nothing has been sent since, and the FIB is right.
                self._silent = False
                self._bus.report("gribi", "fib", [])

    def _in_our_range(self, label: int) -> bool:
        return self._bus.config.value.labels.holds(label)

    def _with_groups(self, found: Fib) -> Fib:
        return group_labels(found) if self._static_labels else found

    def _publish(self) -> None:
        reconciler, status = self._reconciler, self._bus.fib.value
        connected = self._session is not None
        status = replace(
            status,
            connected=connected,
            ready=frozenset(),
            writes=reconciler.writes,
            pending=reconciler.pending,
            refused=len(reconciler.refused),
        )
        if self._wanted and connected:
            routing, entries = self._wanted
            ready, unlabelled = ready_links(routing, reconciler), unlabelled_links(routing, reconciler)
            status = replace(status, ready=ready, unlabelled=unlabelled, flows=entries.flows)
            if routing is not status.programmed and reconciler.answered:
                status = replace(status, programmed=routing, programmed_at=time.monotonic())
        self._bus.fib.publish(status)

        late = next(iter(reconciler.overdue), None)
        text = f"the router's FIB has not confirmed {describe_entry(*late)}" if late else ""
        self._bus.report("overdue", "fib", [_first_of(text, len(reconciler.overdue))] if late else [])
        # The first stays named while it lasts, so that the problem does not change with every retry.
        if not reconciler.refused:
            self._bus.report("refused", "fib", [])
        elif reconciler.answered:
            entry = min(reconciler.refused, key=lambda each: (each[0], str(each[1])))
            text = f"the router refuses {describe_entry(*entry)}: {reconciler.refused[entry]}"
            self._bus.report("refused", "fib", [_first_of(text, len(reconciler.refused))])


def _first_of(text: str, count: int) -> str:
    return text if count == 1 else f"{text}, and {count - 1} more"
