"""NodeStateExchange's decisions: joins the ports to the flooder, and the flooder to the bus."""

from collections.abc import Callable, Iterable
from typing import Protocol

from dsdn_agent.bus import Bus, FloodCounts
from dsdn_agent.exchange.flooding import Flooder
from dsdn_agent.exchange.neighbors import Datagrams, Neighbors
from dsdn_agent.exchange.port import CloseStream, Dial, Identity
from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.nsu import Content, read_body
from dsdn_agent.model.view import Topology
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Runtime
from dsdn_core.proto.exchange_pb2 import Frame, Open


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
    ) -> None:
        self.neighbors = Neighbors(bus, runtime, me, stored_links, datagrams, self._act_on_stream)
        self._bus = bus
        self._streams = streams
        self._flooder = Flooder(me.router, me.boot_id, unix_time, read)
        # An ordered set of the interfaces that have a stream.
        self._open: dict[str, None] = {}
        self._topology: Topology | None = None
        self._published_version = 0
        self._database = runtime.repeat(self._keep_database, bus.advertisement, bus.view)
        self._publisher = runtime.repeat(self._publish_records)

    def refusal(self, interface: str, theirs: Open, now: float) -> str | None:
        """Why a stream from this router, whose certificate has been checked, is not wanted."""
        port = self.neighbors.ports.get(interface)
        return port.refusal(theirs, now) if port else "there is no such interface"

    def opening(self, interface: str, theirs: Open) -> Open:
        """Our answer to a stream that is not refused."""
        return self.neighbors.ports[interface].opening(theirs.interface)

    def stream_opened(self, interface: str, theirs: Open, now: float) -> None:
        """It has replaced any other."""
        if (port := self.neighbors.ports.get(interface)) is None:
            self._streams.close(interface)
            return
        self._open[interface] = None
        self._flooder.peer_up(interface)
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
        self._wake_writers()
        self._database.wake()
        return resume_at

    def next_frame(self, interface: str, now: float) -> Frame | None:
        return self._flooder.next_frame(interface, now)

    def _act_on_stream(self, interface: str, action: Dial | CloseStream) -> None:
        if isinstance(action, Dial):
            self._streams.dial(interface, action, self.neighbors.ports[interface].opening(action.interface))
        else:
            self._forget_stream(interface)
            self._streams.close(interface)

    def _forget_stream(self, interface: str) -> None:
        self._open.pop(interface, None)
        self._flooder.peer_down(interface)

    def _keep_database(self, now: float) -> float:
        bus, flooder, view = self._bus, self._flooder, self._bus.view.value
        if bus.advertisement.value:
            flooder.advertise(bus.advertisement.value)
        if view and view.topology is not self._topology:
            self._topology = view.topology
            flooder.need(view.missing.union(view.topology.routers), now)
        flooder.poll(now)
        # The writers are woken first: the routers beyond us are waiting for this news too.
        self._wake_writers()
        if flooder.database.version != self._published_version:
            self._publisher.wake()
        bus.flood_counts.publish(FloodCounts(flooder.sent, flooder.received, flooder.refused))
        bus.report("flooding", "view", flooder.problems)
        return flooder.deadline

    def _publish_records(self, _: float) -> float:
        database = self._flooder.database
        self._published_version = database.version
        self._bus.records.publish(dict(database.records))
        return NEVER

    def _wake_writers(self) -> None:
        for interface in self._open:
            if self._flooder.has_frame(interface):
                self._streams.wake_writer(interface)
