"""The Programmer's gRIBI session, and the timer of its audits."""

import asyncio
import time

import grpc

from dsdn_agent.bus import Bus
from dsdn_agent.model.fib import Fib
from dsdn_agent.pacing import Backoff
from dsdn_agent.platform import Platform
from dsdn_agent.programmer.core import Programmer, StalledError
from dsdn_agent.programmer.gribi import GribiSession, SessionError
from dsdn_agent.programmer.sessions import new_session
from dsdn_agent.programmer.static_labels import StaticLabelError
from dsdn_agent.runtime import Runtime
from dsdn_agent.subscription import Subscription
from dsdn_agent.tasks import pause_before_retry, race
from dsdn_core import rpc
from dsdn_core.errors import InputError, OperationError

# Audits take at most this share of the time, however large the FIB.
AUDIT_SHARE = 0.01


class ProgrammerService:
    def __init__(self, bus: Bus, runtime: Runtime, platform: Platform) -> None:
        self._bus = bus
        self._platform = platform
        self._ack_timeout = bus.config.value.router.ack_timeout_s
        self._work = Subscription()
        self._core = Programmer(bus, runtime, self._work)
        self._session: GribiSession | None = None
        self._auditing = asyncio.Lock()
        # What the timer's last audit found. An operator who looks a moment later should still hear of it.
        self._unreported: list[str] = []

    async def run(self) -> None:
        backoff = Backoff(0.05, 1.0)
        while True:
            started, place = time.monotonic(), f"gRIBI at {self._platform.gribi.address}"
            try:
                async with new_session(self._platform, self._in_our_range) as session:
                    await self._run_session(session)
                cause = "the session ended"
            except grpc.aio.AioRpcError as error:
                cause = rpc.describe(error)
            except StaticLabelError as error:
                place, cause = f"gNMI at {self._platform.gnmi.address}", str(error)
            except (SessionError, StalledError, InputError) as error:
                cause = str(error)
            except TimeoutError:
                cause = "the router does not answer"
            self._core.disconnected(f"{place}: {cause}")
            if time.monotonic() - started > 1:
                backoff.reset()
            await pause_before_retry(backoff.delay())

    async def audit(self, repair: bool = True) -> tuple[Fib, list[str]]:
        """Read the FIB back. Returns it as it was found, and what was wrong."""
        core = self._core
        async with self._auditing:
            if (session := self._session) is None:
                raise OperationError("there is no gRIBI session with the router")
            core.start_audit()
            try:
                found, unprogrammed, _ = await session.read_fib()
            except grpc.aio.AioRpcError as error:
                raise OperationError(f"gRIBI Get failed: {rpc.describe(error)}") from None
            except SessionError as error:
                raise OperationError(str(error)) from None
            if session is not self._session:
                return core.with_groups(found), []
            damage = core.finish_audit(found, unprogrammed) if repair else core.damage(found)
            unreported, self._unreported = self._unreported, []
            return core.with_groups(found), list(dict.fromkeys(unreported + damage))

    async def _run_session(self, session: GribiSession) -> None:
        try:
            async with asyncio.timeout(self._ack_timeout):
                await session.open()
            found, unprogrammed, _ = await session.read_fib()
            self._session = session
            self._core.connected(found, unprogrammed)
            await race(self._read(session), self._write(session), self._audit_now_and_then())
        finally:
            self._session = None

    async def _write(self, session: GribiSession) -> None:
        while True:
            claim, batch = self._core.poll(time.monotonic())
            if claim:
                async with asyncio.timeout(self._ack_timeout):
                    await session.claim()
            if batch:
                async with asyncio.timeout(self._ack_timeout):
                    await session.send(batch)
            else:
                await self._work.wait(self._core.deadline)

    async def _read(self, session: GribiSession) -> None:
        while True:
            self._core.answered(await session.read_results(), time.monotonic())
            self._bus.report("shortfall", "fib", filter(None, [session.shortfall]))

    async def _audit_now_and_then(self) -> None:
        # The quicker of the last two counts, so that one stall does not put audits off for minutes.
        took = [0.0, 0.0]
        while True:
            await asyncio.sleep(max(self._bus.config.value.router.audit_interval_s, min(took) / AUDIT_SHARE))
            started = time.monotonic()
            try:
                self._unreported = []
                _, self._unreported = await self.audit()
            except OperationError as error:
                raise SessionError(str(error)) from None
            took = [took[1], time.monotonic() - started]

    def _in_our_range(self, label: int) -> bool:
        return self._bus.config.value.labels.holds(label)
