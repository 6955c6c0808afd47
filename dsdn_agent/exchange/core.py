"""NodeStateExchange's decisions: joins the ports to the flooder, and the flooder to the bus."""

from collections.abc import Callable, Iterable
from typing import Protocol

from dsdn_agent.bus import Bus, FloodCounts
from dsdn_agent.exchange.admission import Admission
from dsdn_agent.exchange.flooding import Flooder
from dsdn_agent.exchange.neighbors import Datagrams, Neighbors
from dsdn_agent.exchange.port import CloseStream, Dial, Identity
from dsdn_agent.exchange.trust import Trust, TrustSetup
from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.nsu import Content, read_body
from dsdn_agent.model.trust import Command, TrustError
from dsdn_agent.model.view import Topology
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Runtime
from dsdn_agent.trust.credentials import Credentials
from dsdn_core.proto.exchange_pb2 import Frame, Open

# Each Open costs a check of its signature, so its stream is then not read for this long.
REOPEN_SECONDS = 0.05


class Streams(Protocol):
    """At most one for each interface."""

    def dial(self, interface: str, dial: Dial, opening: Open) -> None:
        """Answer with `Exchange.stream_opened` or `dial_failed`."""

    def close(self, interface: str) -> None:
        """Needs no answer."""

    def wake_writer(self, interface: str) -> None:
        """`Exchange.next_frame` may have something for it."""


class Exchange:
    def __init__(
        self,
        bus: Bus,
        runtime: Runtime,
        me: Identity,
        stored_links: Iterable[OwnLink],
        datagrams: Datagrams,
        streams: Streams,
        unix_time: Callable[[], float],
        read: Callable[[str, int, bytes], Content] = read_body,
        trust: TrustSetup | None = None,
    ) -> None:
        """Without `trust`, nothing is signed or checked."""
        self.neighbors = Neighbors(bus, runtime, me, stored_links, datagrams, self._act_on_stream)
        self._bus = bus
        self._streams = streams
        self.trust = Trust(bus, runtime, trust, me.boot_id, unix_time, read) if trust else None
        self._admission = Admission(self.trust, self.neighbors, self._drop_stream) if self.trust else None
        self._flooder = self.trust.flooder if self.trust else Flooder(me.router, me.boot_id, unix_time, read)
        # An ordered set of the interfaces that have a stream.
        self._open: dict[str, None] = {}
        self._topology: Topology | None = None
        self._published_version = 0
        trust_inputs = (bus.config, bus.intent) if trust else ()
        self._database = runtime.repeat(self._keep_database, bus.advertisement, bus.view, *trust_inputs)
        self._publisher = runtime.repeat(self._publish_records)

    def refusal(self, interface: str, theirs: Open, now: float) -> str | None:
        """Why a stream from this router, whose certificate has been checked, is not wanted."""
        if (port := self.neighbors.ports.get(interface)) is None:
            return "there is no such interface"
        why = port.refusal(theirs, now)
        return why or (self._admission.refusal(interface, theirs) if self._admission else None)

    def opening(self, interface: str, theirs: Open) -> Open:
        """Our answer to a stream that is not refused."""
        return self._opening(interface, theirs.router, theirs.interface)

    def stream_opened(self, interface: str, theirs: Open, now: float) -> None:
        """It has replaced any other."""
        if (port := self.neighbors.ports.get(interface)) is None:
            self._streams.close(interface)
            return
        self._open[interface] = None
        self._flooder.peer_up(interface)
        if self._admission:
            self._admission.opened(interface, theirs, now)
            self._database.wake()
        port.stream_opened(theirs, now)
        self.neighbors.drive(interface, now)
        self._wake_writers()

    def stream_closed(self, interface: str, now: float) -> None:
        self._forget_stream(interface)
        if port := self.neighbors.ports.get(interface):
            port.stream_closed()
            self.neighbors.drive(interface, now)

    def dial_failed(self, interface: str, reason: str, now: float) -> None:
        if port := self.neighbors.ports.get(interface):
            port.dial_failed(reason, now)
            self.neighbors.drive(interface, now)

    def diagnosed(self, interface: str, why: str, now: float) -> None:
        """What a trial handshake with the interface's caller has found."""
        if port := self.neighbors.ports.get(interface):
            port.callers.diagnosis = why
            self.neighbors.drive(interface, now)

    def frame_received(self, interface: str, frame: Frame, now: float) -> float:
        """Returns the time before which nothing more should be read from this stream."""
        resume_at = self._flooder.receive(interface, frame, now)
        if self._admission and frame.HasField("open"):
            self._admission.reopened(interface, frame.open, now)
            resume_at = max(resume_at, now + REOPEN_SECONDS)
        self._wake_writers()
        self._database.wake()
        return resume_at

    def next_frame(self, interface: str, now: float) -> Frame | None:
        if self._admission and self._admission.owes_frame(interface):
            return self._admission.next_frame(interface)
        return self._flooder.next_frame(interface, now)

    def renew(self, credentials: Credentials, now: float) -> None:
        """Our key, certificate or CAs have changed."""
        if self.trust and self._admission:
            self.trust.renew(credentials, now)
            self._admission.renewed()
            self._database.wake()

    def give(self, raw: bytes, now: float) -> Command:
        """Take a signed command, or raise a TrustError."""
        if self.trust is None:
            raise TrustError("this agent has `insecure: true`, and so no CA to check it against")
        self._database.wake()
        return self.trust.give(raw, now)

    def _opening(self, interface: str, peer: str, peer_interface: str) -> Open:
        opening = self.neighbors.ports[interface].opening(peer_interface)
        return self.trust.verifier.prove(opening, peer) if self.trust else opening

    def _act_on_stream(self, interface: str, action: Dial | CloseStream) -> None:
        if isinstance(action, Dial):
            self._streams.dial(interface, action, self._opening(interface, action.router, action.interface))
        else:
            self._forget_stream(interface)
            self._streams.close(interface)

    def _drop_stream(self, interface: str) -> None:
        self._streams.close(interface)
        self.stream_closed(interface, self._bus.clock())

    def _forget_stream(self, interface: str) -> None:
        self._open.pop(interface, None)
        self._flooder.peer_down(interface)
        if self.trust:
            self._database.wake()

    def _keep_database(self, now: float) -> float:
        bus, flooder, view = self._bus, self._flooder, self._bus.view.value
        if view and view.topology is not self._topology:
            self._topology = view.topology
            flooder.need(view.missing.union(view.topology.routers), now)
        deadline = NEVER
        if self.trust and self._admission:
            deadline = min(self.trust.poll(now, bus.advertisement.value), self._admission.poll(now))
        else:
            if bus.advertisement.value:
                flooder.advertise(bus.advertisement.value)
            flooder.poll(now)
        # The writers are woken first: the routers beyond us are waiting for this news too.
        self._wake_writers()
        if flooder.database.version != self._published_version:
            self._publisher.wake()
        bus.flood_counts.publish(FloodCounts(flooder.sent, flooder.received, flooder.refused))
        bus.report("flooding", "view", flooder.problems)
        return min(deadline, flooder.deadline)

    def _publish_records(self, _: float) -> float:
        database = self._flooder.database
        self._published_version = database.version
        self._bus.records.publish(dict(database.records))
        return NEVER

    def _wake_writers(self) -> None:
        for interface in self._open:
            if self._flooder.has_frame(interface) or (
                self._admission and self._admission.owes_frame(interface)
            ):
                self._streams.wake_writer(interface)
