"""An agent's sockets on simulated cables, and its gNMI stream of link state."""

from collections.abc import Collection, Iterable
from functools import lru_cache, partial

from dsdn_agent.bus import Bus
from dsdn_agent.exchange.core import Exchange
from dsdn_agent.exchange.port import Dial, Identity
from dsdn_agent.exchange.streams import OPEN_SECONDS
from dsdn_agent.exchange.trust import TrustSetup
from dsdn_agent.model.local import Interface, OwnLink
from dsdn_agent.model.nsu import read_body
from dsdn_agent.pacing import NEVER
from dsdn_agent.trust.stored import StoredTrust
from dsdn_core.proto.exchange_pb2 import Frame, Open
from dsdn_sim.dst import keys
from dsdn_sim.dst.hardware import ADDRESS, Box, Plug, Socket
from dsdn_sim.dst.runtime import SimulatedRuntime

_STREAM_PORT = 9350
_RETRY_SECONDS = 0.5
# Every router reads the same bytes to the same result.
_read_body = lru_cache(maxsize=512)(read_body)


class Sockets:
    def __init__(self, box: Box, bus: Bus, runtime: SimulatedRuntime, stored: Iterable[OwnLink]) -> None:
        self.streams: dict[str, Socket] = {}
        self._box = box
        self._bus = bus
        self._clock = clock = box.clock
        self._runtime = runtime
        self._dialling: dict[str, Socket] = {}
        self._gnmi = runtime.repeat(self._read_interfaces)
        self._writers = {name: runtime.repeat(partial(self._write, name)) for name in box.plugs}
        me = Identity(box.name, clock.random.getrandbits(64) | 1, _STREAM_PORT)
        trust = None
        if not box.config.insecure:
            self._save(box.trust_disk.in_next_epoch(clock.now))
            trust = TrustSetup(keys.credentials(box.name), box.trust_disk, self._save)
        self.core = Exchange(bus, runtime, me, stored, self, self, lambda: clock.now, _read_body, trust)

    def close_all(self) -> None:
        for socket in (*self.streams.values(), *self._dialling.values()):
            socket.close()

    # What the cables call.

    def carrier_changed(self) -> None:
        self._gnmi.wake()

    def hello_arrived(self, plug: Plug, datagram: bytes) -> None:
        self.core.neighbors.hello_received(plug.interface, datagram, ADDRESS, self._clock.now)

    def dial_arrived(self, plug: Plug, socket: Socket, frame: Frame | None) -> None:
        if frame and not self.core.refusal(plug.interface, frame.open, self._clock.now):
            socket.send(Frame(open=self.core.opening(plug.interface, frame.open)))
            self._flood(plug.interface, socket, frame.open)
        else:
            socket.close()

    # What the core calls.

    def use(self, interfaces: Collection[str]) -> None:
        """Every plug is always in use."""

    def new_key(self) -> bytes:
        return self._clock.random.randbytes(16)

    def can_echo(self, interface: str) -> bool:
        return True

    def send_hello(self, interface: str, datagram: bytes) -> str | None:
        plug = self._box.plugs[interface]
        if (delay := plug.crossing(self._clock)) is not None:
            self._clock.after(delay, _hello_arrives, plug.far, datagram)
        return None

    def send_echo(self, interface: str, address: str, now: float) -> None:
        plug = self._box.plugs[interface]
        there, back = plug.crossing(self._clock), plug.far.crossing(self._clock)
        if there is not None and back is not None:
            returned = self.core.neighbors.echo_returned
            self._runtime.after(there + back, lambda: returned(interface, address, now, self._clock.now))

    def deliver_waiting(self) -> None:
        """Datagrams are delivered as they arrive."""

    def dial(self, interface: str, dial: Dial, opening: Open) -> None:
        plug = self._box.plugs[interface]
        socket = self._dialling[interface] = Socket(self._clock, plug)
        socket.reader, socket.far.reader = (
            partial(self._answered, interface),
            partial(_dial_arrives, plug.far),
        )
        socket.send(Frame(open=opening))
        self._runtime.after(OPEN_SECONDS, self._answered, interface, socket, None)

    def close(self, interface: str) -> None:
        if socket := self.streams.pop(interface, None):
            socket.close()

    def wake_writer(self, interface: str) -> None:
        self._writers[interface].wake()

    def _save(self, state: StoredTrust) -> None:
        self._box.trust_disk = state

    def _read_interfaces(self, now: float) -> float:
        if self._box.router.stopped:
            return now + _RETRY_SECONDS
        depth, plugs = self._box.router.label_lookup_depth, self._box.plugs
        self._bus.interfaces.publish(
            {name: Interface(up=plug.carrier, label_lookup_depth=depth) for name, plug in plugs.items()}
        )
        return NEVER

    def _answered(self, interface: str, socket: Socket, frame: Frame | None) -> None:
        if socket is self._dialling.get(interface):
            del self._dialling[interface]
            if frame and not self.core.refusal(interface, frame.open, self._clock.now):
                self._flood(interface, socket, frame.open)
            else:
                socket.close()
                self.core.dial_failed(interface, "cannot connect", self._clock.now)

    def _flood(self, interface: str, socket: Socket, theirs: Open) -> None:
        self.close(interface)
        self.streams[interface], socket.reader = socket, partial(self._read, interface)
        self.core.stream_opened(interface, theirs, self._clock.now)

    def _read(self, interface: str, _: Socket, frame: Frame | None) -> None:
        if frame is None:
            self.close(interface)
            self.core.stream_closed(interface, self._clock.now)
        else:
            self.core.frame_received(interface, frame, self._clock.now)

    def _write(self, interface: str, now: float) -> float:
        if self._box.plugs[interface].pushed_back:
            return now + _RETRY_SECONDS
        while (socket := self.streams.get(interface)) and (frame := self.core.next_frame(interface, now)):
            socket.send(frame)
        return NEVER


def _hello_arrives(plug: Plug, datagram: bytes) -> None:
    if plug.node.listener:
        plug.node.listener.hello_arrived(plug, datagram)


def _dial_arrives(plug: Plug, socket: Socket, frame: Frame | None) -> None:
    if plug.node.listener:
        plug.node.listener.dial_arrived(plug, socket, frame)
    else:
        socket.close()
