"""An agent's gRIBI session with the model of a router."""

from dsdn_agent.bus import Bus
from dsdn_agent.model.fib import Fib
from dsdn_agent.pacing import NEVER
from dsdn_agent.programmer.core import Programmer, StalledError
from dsdn_agent.programmer.reconciler import Operation
from dsdn_core.proto.gribi_pb2 import AFTResult
from dsdn_sim.dst.hardware import Box
from dsdn_sim.dst.packets import Packets
from dsdn_sim.dst.runtime import SimulatedRuntime

_RECONNECT_SECONDS = 0.5
_REAUDIT_SECONDS = 2.0
_TRIP_SECONDS = 0.001


class Session:
    """It audits only when told to, so that no audit hides a mistake of the reconciler's."""

    def __init__(self, box: Box, bus: Bus, runtime: SimulatedRuntime, packets: Packets) -> None:
        # A new object for each connection, so that late messages of an old one can be told apart.
        self.connection: object | None = None
        self._box = box
        self._runtime = runtime
        self._clock = clock = box.clock
        self._packets = packets
        self._auditing: object | None = None
        self._last_request = self._last_reply = 0.0
        # A router's gRIBI may start well after its gNMI.
        self._connect_at = clock.now + (clock.jitter(3.0) if clock.chance(0.1) else 0.0)
        self._writer = runtime.repeat(self._write)
        self.core = Programmer(bus, runtime, self._writer)

    def disconnect(self) -> None:
        self.connection = None
        self.core.disconnected("the session ended")
        self._writer.wake()

    def audit(self) -> None:
        if self.connection and self._auditing is self.connection:
            self._clock.after(1.0, self.audit)
        elif self.connection:
            self._auditing = self.connection
            self.core.start_audit()
            self._clock.after(self._clock.jitter(0.01), self._read_for_audit, self.connection)

    def _read_for_audit(self, connection: object) -> None:
        self._clock.after(self._clock.jitter(0.01), self._finish_audit, connection, self._box.router.read())

    def _finish_audit(self, connection: object, found: Fib) -> None:
        if connection is self.connection:
            self._auditing = None
            if self.core.finish_audit(found, ()):
                self._runtime.after(_REAUDIT_SECONDS, self._audit_until_clean)

    def _audit_until_clean(self) -> None:
        """A finding stands until an audit has none."""
        if self.connection:
            self.audit()
        else:
            self._runtime.after(_REAUDIT_SECONDS, self._audit_until_clean)

    def _write(self, now: float) -> float:
        if self.connection is None:
            if self._box.router.stopped or now < self._connect_at:
                return now + _RECONNECT_SECONDS
            self.connection = object()
            self.core.connected(self._box.router.read(), ())
        try:
            while batch := self.core.poll(now).batch:
                self._last_request = max(self._last_request, now + self._clock.jitter(_TRIP_SECONDS))
                self._clock.at(self._last_request, self._apply, self.connection, batch)
        except StalledError:
            self.disconnect()
            return NEVER
        return self.core.deadline

    def _apply(self, connection: object, batch: list[Operation]) -> None:
        if connection is not self.connection:
            return
        clock, box, results = self._clock, self._box, []
        for operation in batch:
            if box.router.refuses_late(operation.value):
                results.append(AFTResult(id=operation.id, status=AFTResult.RIB_PROGRAMMED))
                late = [AFTResult(id=operation.id, status=AFTResult.FIB_FAILED)]
                seconds = box.config.router.ack_timeout_s * clock.random.uniform(0.5, 2)
                clock.after(seconds, self._answer, connection, late)
                continue
            error = box.router.apply(operation.table, operation.key, operation.value)
            results.append(
                AFTResult(id=operation.id, status=AFTResult.FAILED if error else AFTResult.FIB_PROGRAMMED)
            )
            self._packets.entry_changed(box, operation.table, operation.key)
        clock.note(f"{box.name} applied {len(batch)} operations")
        if box.router.mute:
            return
        if not box.router.reordering:
            self._last_reply = max(self._last_reply, clock.now + clock.jitter(_TRIP_SECONDS))
            clock.at(self._last_reply, self._answer, connection, results)
            return
        for result in results:
            clock.after(clock.jitter(0.05), self._answer, connection, [result])
            if result.status == AFTResult.FIB_PROGRAMMED:
                accepted = AFTResult(id=result.id, status=AFTResult.RIB_PROGRAMMED)
                clock.after(clock.jitter(0.05), self._answer, connection, [accepted])

    def _answer(self, connection: object, results: list[AFTResult]) -> None:
        if connection is self.connection:
            self.core.answered(results, self._clock.now)
