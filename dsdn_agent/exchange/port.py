"""The adjacency on one interface. Events and `now` go in; `poll` gives the actions.

Anyone on the link can send a hello, so a hello alone only suggests whom to dial. The stream, which TLS
protects, brings the key that makes later hellos count.
"""

from dataclasses import dataclass
from typing import NamedTuple

from dsdn_agent.config import HelloConfig
from dsdn_agent.exchange.callers import PATIENCE_SECONDS, Callers
from dsdn_agent.exchange.damping import Damping
from dsdn_agent.exchange.gateway import gateway, offered
from dsdn_agent.exchange.hello import is_authentic, read_hello, write_hello
from dsdn_agent.exchange.liveness import Liveness
from dsdn_agent.model.local import Adjacency, AdjacencyState, Caller, Peer, usable_mac
from dsdn_agent.pacing import NEVER, Backoff, TokenBucket
from dsdn_agent.platform.profile import NextHopAddress
from dsdn_core.proto.exchange_pb2 import Hello, Open

# How long a link from before a restart, or a new stream, may wait for its first sign of life.
FIRST_HELLO_SECONDS = 3.0
# Hellos are most of what an idle agent does. They slow to this where both ends probe the link, and on an
# interface where nothing has been heard for a while.
RELAXED_HELLO_MS = 300
QUIET_SECONDS = 5.0
_MAX_MTU = (1 << 32) - 1


class Identity(NamedTuple):
    router: str
    boot_id: int
    stream_port: int


class SendHello(NamedTuple):
    datagram: bytes


class SendEcho(NamedTuple):
    address: str


class Dial(NamedTuple):
    """Answer with `stream_opened` or `dial_failed`."""

    router: str
    interface: str
    address: str
    port: int


class CloseStream:
    """Needs no answer."""


Action = SendHello | SendEcho | Dial | CloseStream


@dataclass
class _Session:
    """One life of the neighbour's agent. It outlasts a broken stream."""

    opening: Open
    counter: int = 0
    heard_until: float = -NEVER
    hears_us: bool = False
    mtu: int = 0
    probed: bool = False


class Port:
    def __init__(self, me: Identity, interface: str, hello_key: bytes, config: HelloConfig) -> None:
        self._addresses: tuple[str, ...] = ()
        self._offered: tuple[str, ...] = ()
        self._next_hop_address: NextHopAddress = "link-local"
        self.callers = Callers(me.router)
        self._mac = ""
        self._mtu = 0
        self._probed = False
        self._quiet_at = NEVER
        self._me = me
        self._interface = interface
        self._hello_key = hello_key
        self._config = config
        self._carrier = False
        self._peer: Peer | None = None
        self._session: _Session | None = None
        self._liveness: Liveness | None = None
        self._damping = Damping()
        self._actions: list[Action] = []
        self._reason = self._send_error = ""
        self._shown = Adjacency(AdjacencyState.DOWN)

        # A router that was last refused as revoked. That it goes on calling is no fault.
        self._revoked: str | None = None

        self._counter = 0
        self._hello_at = NEVER
        self._early_hellos = TokenBucket(per_second=10, burst=5)

        # None without a stream. A stream that brings no adjacency by this time is closed.
        self._stream_until: float | None = None
        self._dial_at = -NEVER
        self._dial_backoff = Backoff(0.05, 1.0)

    def set_addresses(self, addresses: tuple[str, ...], for_next_hops: NextHopAddress) -> None:
        self._addresses, self._offered, self._next_hop_address = addresses, offered(addresses), for_next_hops

    def restore(self, peer: Peer, was_up: bool, now: float) -> None:
        """Take up a link from before a restart; the router has gone on forwarding over it."""
        self._peer = peer
        if was_up and self._carrier:
            self._liveness = Liveness(self._config, now, allowance=FIRST_HELLO_SECONDS)

    def configure(self, config: HelloConfig, now: float) -> None:
        if config != self._config:
            self._config = config
            # The neighbour times us by the interval in our last hello.
            self._hello_soon(now)
            if self._liveness:
                self._liveness.config = config

    def set_link_layer(self, mac: str, mtu: int) -> None:
        if mac != self._mac:
            # Only the start of a stream tells the neighbour our address.
            self._close_stream()
        self._mac, self._mtu = mac, min(mtu, _MAX_MTU)

    def set_probed(self, probed: bool, now: float) -> None:
        if probed != self._probed:
            self._probed = probed
            self._hello_soon(now)

    def forget_neighbor(self) -> None:
        if not self._liveness:
            self._peer, self._reason = None, ""

    def set_carrier(self, carrier: bool, now: float) -> None:
        if carrier == self._carrier:
            return
        self._carrier = carrier
        if carrier:
            self._hello_at, self._reason, self._quiet_at = now, "", now + QUIET_SECONDS
            self._dial_backoff.reset()
        else:
            if self._peer and not self._liveness:
                self._damping.flapped(now)
            self._go_down("no carrier", now)
            self.callers.clear()
            self._hello_at = NEVER

    def hello_received(self, datagram: bytes, address: str, now: float) -> None:
        hello = read_hello(datagram)
        if hello is None or not self._carrier:
            return
        session, self._quiet_at = self._session, now + QUIET_SECONDS
        if session and is_authentic(datagram, session.opening.hello_key):
            if hello.counter <= session.counter:
                return
            session.counter, session.mtu, session.probed = hello.counter, hello.mtu, hello.probed
            self._neighbor_said(session, hello, address, now)
            if self._stream_until is not None and session.hears_us:
                self.callers.joined(hello.router, hello.interface)
            else:
                self._note_caller(hello, address, now)
            if self._stream_until is not None:
                return
        else:
            self._note_caller(hello, address, now)
            if self._is_taken(hello, now):
                return
        self._seek_stream(hello, address, now)

    def link_failed(self, reason: str, now: float) -> None:
        """By a quicker test than hellos. If they still pass, the adjacency forms again."""
        if self._liveness:
            self._go_down(reason, now)

    def refused(self, reason: str, revoked: str | None) -> None:
        """A stream was refused for its certificate."""
        self._revoked = revoked
        self.callers.dial_error = reason
        self.explain(reason)

    def shut_out(self, reason: str, now: float) -> None:
        """Only a new stream brings the adjacency back."""
        self._go_down(reason, now)
        self._session = None

    def echo_returned(self, address: str, sent_at: float, now: float) -> None:
        if self._liveness and self._peer and address == self._peer.address:
            self._liveness.echo_returned(sent_at, now)

    def opening(self, peer_interface: str) -> Open:
        return Open(
            router=self._me.router,
            interface=self._interface,
            boot_id=self._me.boot_id,
            peer_interface=peer_interface,
            hello_key=self._hello_key,
            mac_address=self._mac,
        )

    def refusal(self, opening: Open, now: float) -> str | None:
        """Why a stream from this router, whose certificate has been checked, is not wanted."""
        if not self._carrier:
            return "the interface is down"
        if opening.router == self._me.router:
            return "both ends have the same router id"
        if self._is_other(opening) and self._liveness and not self._liveness.agent_is_silent(now):
            return "the interface already has a neighbour"
        return None

    def stream_opened(self, opening: Open, now: float) -> None:
        """The new stream replaces any other."""
        if self._is_other(opening):
            self._stream_until = None
            self._go_down("another neighbour appeared", now)
            self._peer = None
        if self._session is None or self._session.opening != opening:
            self._session = _Session(opening)
        self._actions = [action for action in self._actions if not isinstance(action, CloseStream)]
        self.callers.dial_error, self._revoked = "", None
        self._stream_until = now + FIRST_HELLO_SECONDS
        self._dial_at = now + self._dial_backoff.delay()
        self._hello_at = now

    def stream_closed(self) -> None:
        self._stream_until = None

    def dial_failed(self, reason: str, now: float) -> None:
        self._dial_at = now + self._dial_backoff.delay()
        self.callers.dial_error = f"the stream fails: {reason}"
        self.explain(reason)

    def send_failed(self, cause: str | None) -> None:
        """None once a hello has gone out."""
        self._send_error = f"cannot send hellos: {cause}" if cause is not None else ""

    def explain(self, reason: str) -> None:
        """Say why there is no adjacency."""
        if not self._liveness and self._carrier:
            self._reason = reason

    def poll(self, now: float) -> list[Action]:
        if self._liveness and self._peer:
            if self._liveness.poll(now):
                self._actions.append(SendEcho(self._peer.address))
            if failure := self._liveness.failure(now):
                self._go_down(failure, now)
        elif self._stream_until is not None and now >= self._stream_until:
            self._close_stream()
        if now >= self._hello_at:
            self._send_hello(now)
        self._show(now)
        actions, self._actions = self._actions, []
        return actions

    @property
    def deadline(self) -> float:
        waiting = self._liveness.deadline if self._liveness else self._stream_until or NEVER
        release = self._damping.held_until if self._shown.state is AdjacencyState.DAMPED else NEVER
        return min(self._hello_at, waiting, release)

    @property
    def is_late(self) -> bool:
        return self._liveness is not None and self._liveness.is_late

    @property
    def adjacency(self) -> Adjacency:
        """As of the last `poll`."""
        return self._shown

    def _neighbor_said(self, session: _Session, hello: Hello, address: str, now: float) -> None:
        interval = hello.interval_ms / 1000
        if now >= session.heard_until:
            self._hello_soon(now)
        if hello.heard_boot_id != self._me.boot_id:
            if session.hears_us:
                self._go_down("the neighbour no longer hears us", now)
            self.explain("the neighbour does not hear us")
        elif self._liveness or self._stream_until is not None:
            opening = session.opening
            session.hears_us = True
            kind, mac = self._next_hop_address, usable_mac(opening.mac_address)
            via = "" if kind == "link-local" else gateway(kind, self._addresses, tuple(hello.addresses))
            self._peer = Peer(opening.router, opening.interface, address, mac, via)
            self._liveness = self._liveness or Liveness(self._config, now)
            self._liveness.hello_arrived(interval, now)
            self._reason = ""
        session.heard_until = now + self._config.multiplier * interval
        if self._stream_until is not None:
            self._stream_until = session.heard_until + FIRST_HELLO_SECONDS
            if session.hears_us and self._dial_at < NEVER:
                self._dial_backoff.reset()

    def _note_caller(self, hello: Hello, address: str, now: float) -> None:
        # Two of our own interfaces may share a segment, which does no harm.
        if hello.router == self._revoked:
            self.callers.joined(hello.router, hello.interface)
        elif hello.boot_id != self._me.boot_id:
            caller = Caller(hello.router, hello.interface, address, hello.stream_port)
            self.callers.heard(caller, self._config.multiplier * hello.interval_ms / 1000, now)

    def _is_taken(self, unproven: Hello, now: float) -> bool:
        """Whether we have a stream that this hello gives no reason to replace."""
        session, liveness = self._session, self._liveness
        if session is None or self._stream_until is None:
            return False
        if liveness and session.hears_us:
            return not (liveness.is_late or liveness.agent_is_silent(now))
        return session.opening.boot_id == unproven.boot_id

    def _seek_stream(self, hello: Hello, address: str, now: float) -> None:
        """The router with the lower name dials; the other makes sure that it has been heard."""
        if hello.router == self._me.router:
            looped = hello.boot_id == self._me.boot_id
            self.explain(
                "the link leads back to this router" if looped else "the neighbour has our router id"
            )
        elif now < self._dial_at:
            return
        elif self._me.router < hello.router:
            self._dial_at = NEVER
            self._actions.append(Dial(hello.router, hello.interface, address, hello.stream_port))
        else:
            self._hello_soon(now)
            if not self._reason:
                self.explain(f"waiting for {hello.router!r} to connect")

    def _is_other(self, opening: Open) -> bool:
        return self._peer is not None and self._peer[:2] != (opening.router, opening.interface)

    def _go_down(self, reason: str, now: float) -> None:
        if self._liveness:
            self._damping.flapped(now)
        self._liveness = None
        self._reason = reason
        if self._session:
            self._session.hears_us, self._session.heard_until = False, -NEVER
        self._close_stream()
        # If only one direction has failed, this tells the neighbour.
        self._hello_soon(now)

    def _close_stream(self) -> None:
        if self._stream_until is not None:
            self._stream_until = None
            self._actions.append(CloseStream())

    def _hello_soon(self, now: float) -> None:
        if self._carrier and now >= self._early_hellos.ready_at:
            self._early_hellos.spend(now)
            self._hello_at = now

    def _send_hello(self, now: float) -> None:
        session = self._session
        heard = session is not None and (self._liveness is not None or now < session.heard_until)
        is_probed = self._probed and self._liveness is not None and session is not None and session.probed
        is_relaxed = is_probed or (self._peer is None and now >= self._quiet_at)
        interval_ms = max(self._config.interval_ms, RELAXED_HELLO_MS if is_relaxed else 0)
        self._counter += 1
        hello = Hello(
            router=self._me.router,
            interface=self._interface,
            boot_id=self._me.boot_id,
            counter=self._counter,
            heard_boot_id=session.opening.boot_id if session and heard else 0,
            interval_ms=interval_ms,
            stream_port=self._me.stream_port,
            addresses=self._offered,
            mtu=self._mtu,
            probed=self._probed,
        )
        self._actions.append(SendHello(write_hello(hello, self._hello_key)))
        # On a grid, so that one wake-up serves every interface.
        interval = interval_ms / 1000
        self._hello_at = (int(now / interval + 1e-3) + 1) * interval

    def _show(self, now: float) -> None:
        reason = self._send_error or self._reason if self._carrier else "no carrier"
        if now < self._damping.held_until:
            state, reason = AdjacencyState.DAMPED, "held out because it flaps"
        elif self._liveness is None:
            connecting = self._carrier and (self._stream_until is not None or self._dial_at == NEVER)
            state = AdjacencyState.CONNECTING if connecting else AdjacencyState.DOWN
        elif self._liveness.agent_is_silent(now) or not (self._session and self._session.counter):
            state, reason = AdjacencyState.GRACE, "the neighbour's agent is silent"
        else:
            state = AdjacencyState.UP
            reason = "" if self._stream_until is not None else "no flooding stream"
        since = self._shown.since if state is self._shown.state and self._shown.since else now
        fault, caller = self.callers.fault(self._peer if state is AdjacencyState.UP else None, now)
        reason = fault or reason
        if not fault and state is AdjacencyState.GRACE and self._peer and now >= since + PATIENCE_SECONDS:
            fault = f"{self._peer.router} forwards, but the agent there is gone; start it again"
        boot_id, far_mtu = (self._session.opening.boot_id, self._session.mtu) if self._session else (0, 0)
        self._shown = Adjacency(
            state, self._peer, reason, since, self._damping.flaps, boot_id, fault, caller, far_mtu
        )
