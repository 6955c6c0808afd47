"""Runs a Port for each interface that may have a neighbour, and publishes the adjacencies."""

from collections.abc import Callable, Collection, Iterable
from typing import Protocol

from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig
from dsdn_agent.exchange.port import CloseStream, Dial, Identity, Port, SendEcho, SendHello
from dsdn_agent.model.local import Adjacency, AdjacencyState, Interface, OwnLink
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Runtime


class Datagrams(Protocol):
    """Hellos and echoes. Those that arrive go to `Neighbors.hello_received` and `echo_returned`."""

    def use(self, interfaces: Collection[str]) -> None:
        """These are the interfaces from now on. They, or the config, may have changed."""

    def new_key(self) -> bytes: ...

    def can_echo(self, interface: str) -> bool: ...

    def send_hello(self, interface: str, datagram: bytes) -> str | None:
        """Returns why it could not be sent."""

    def send_echo(self, interface: str, address: str, now: float) -> None: ...

    def deliver_waiting(self) -> None: ...


class Neighbors:
    def __init__(
        self,
        bus: Bus,
        runtime: Runtime,
        me: Identity,
        stored_links: Iterable[OwnLink],
        datagrams: Datagrams,
        act_on_stream: Callable[[str, Dial | CloseStream], None],
    ) -> None:
        self.ports: dict[str, Port] = {}
        self._bus = bus
        self._me = me
        self._stored = {link.interface: link for link in stored_links}
        self._datagrams = datagrams
        self._act_on_stream = act_on_stream
        self._deadlines: dict[str, float] = {}
        self._tick_at = NEVER
        self._follower = runtime.repeat(self._follow_interfaces, bus.interfaces, bus.config)
        self._failed: frozenset[tuple[str, str]] = frozenset()
        runtime.repeat(self._follow_failures, bus.failed_links)
        runtime.repeat(self._follow_probes, bus.probed_links, bus.interfaces)
        runtime.repeat(self._forget_retired, bus.retired_links)
        runtime.repeat(self._report_faults, bus.adjacencies)
        self._timer = runtime.repeat(self._tick)

    def hello_received(self, interface: str, datagram: bytes, address: str, now: float) -> None:
        if port := self.ports.get(interface):
            port.hello_received(datagram, address, now)
            self.drive(interface, now)

    def echo_returned(self, interface: str, address: str, sent_at: float, now: float) -> None:
        if port := self.ports.get(interface):
            port.echo_returned(address, sent_at, now)
            self.drive(interface, now)

    def drive(self, interface: str, now: float) -> None:
        """Carry out what the port wants. Call it after telling a port anything."""
        self._poll(interface, now)
        if self._deadlines[interface] < self._tick_at:
            self._tick_at = max(self._deadlines[interface], now)
            self._timer.wake()

    def _poll(self, interface: str, now: float) -> None:
        port = self.ports[interface]
        for action in port.poll(now):
            if isinstance(action, SendHello):
                port.send_failed(self._datagrams.send_hello(interface, action.datagram))
            elif isinstance(action, SendEcho):
                self._datagrams.send_echo(interface, action.address, now)
            else:
                self._act_on_stream(interface, action)
        self._deadlines[interface] = port.deadline
        shown = self._bus.adjacencies.value
        if shown is not None and interface in shown and port.adjacency != shown[interface]:
            self._announce(interface, shown[interface], port.adjacency)
            self._bus.adjacencies.publish({**shown, interface: port.adjacency})

    def _follow_interfaces(self, now: float) -> float:
        config, interfaces = self._bus.config.value, self._bus.interfaces.value
        if interfaces is None:
            return NEVER
        wanted = {name for name, each in interfaces.items() if _may_have_neighbor(config, name, each)}
        names = sorted(wanted | self.ports.keys() | self._stored.keys())
        self._datagrams.use(names)
        without_echo = config.hello.model_copy(update={"echo": False})
        next_hop_address = config.router.whole_profile.next_hop_address
        for name in names:
            interface = interfaces.get(name, Interface())
            if name not in self.ports:
                self.ports[name] = Port(self._me, name, self._datagrams.new_key(), config.hello)
            port = self.ports[name]
            port.set_addresses(interface.addresses, next_hop_address)
            port.set_link_layer(interface.mac, interface.mtu)
            port.configure(config.hello if self._datagrams.can_echo(name) else without_echo, now)
            port.set_carrier(interface.up and name in wanted, now)
            if stored := self._stored.pop(name, None):
                port.restore(stored.peer, stored.usable, now)
            self.drive(name, now)
            if name not in wanted and port.adjacency.peer is None:
                del self.ports[name], self._deadlines[name]
        if len(self.ports) < len(names):
            self._datagrams.use(self.ports.keys())
        self._bus.adjacencies.publish({name: port.adjacency for name, port in self.ports.items()})
        return NEVER

    def _follow_failures(self, now: float) -> float:
        """A new reason is a new failure: one BFD session may stay down while another guards the link."""
        before, self._failed = self._failed, frozenset(self._bus.failed_links.value.items())
        for name, reason in sorted(self._failed - before):
            if name in self.ports:
                self.ports[name].link_failed(reason, now)
                self.drive(name, now)
        return NEVER

    def _follow_probes(self, now: float) -> float:
        for name, port in self.ports.items():
            port.set_probed(name in self._bus.probed_links.value, now)
            self.drive(name, now)
        return NEVER

    def _forget_retired(self, now: float) -> float:
        for name in sorted(self._bus.retired_links.value & self.ports.keys()):
            self.ports[name].forget_neighbor()
            self.drive(name, now)
            self._follower.wake()
        return NEVER

    def _report_faults(self, _: float) -> float:
        adjacencies = self._bus.adjacencies.value or {}
        faults = [f"{name}: {each.fault}" for name, each in adjacencies.items() if each.fault]
        self._bus.report("neighbors", "adjacency", faults)
        return NEVER

    def _tick(self, now: float) -> float:
        if now < self._tick_at:
            return self._tick_at
        self._note_lag(now - self._tick_at)
        if any(port.is_late for port in self.ports.values()):
            # No link is declared dead while its sign of life waits to be read.
            self._datagrams.deliver_waiting()
            now = self._bus.clock()
        for name in [name for name, deadline in self._deadlines.items() if deadline <= now]:
            self._poll(name, now)
        self._tick_at = max(min(self._deadlines.values(), default=NEVER), now)
        return self._tick_at

    def _note_lag(self, lag: float) -> None:
        bus = self._bus
        bus.loop_lag.publish(lag)
        bus.max_loop_lag.publish(max(lag, bus.max_loop_lag.value))
        if lag * 1000 > bus.config.value.hello.interval_ms:
            bus.hellos_missed.publish(bus.hellos_missed.value + 1)

    def _announce(self, interface: str, old: Adjacency, new: Adjacency) -> None:
        passing = {AdjacencyState.DOWN, AdjacencyState.CONNECTING}
        if new.state is not old.state and new.peer and not {old.state, new.state} <= passing:
            why = f": {new.reason}" if new.reason else ""
            self._bus.note("adjacency", f"{new.peer.router} on {interface} is {_spoken(new.state)}{why}")


def _spoken(state: AdjacencyState) -> str:
    return "in its grace period" if state is AdjacencyState.GRACE else state.value


def _may_have_neighbor(config: AgentConfig, name: str, interface: Interface) -> bool:
    if config.ignores(name):
        return False
    # Hellos from an IPv4 or loopback listener cannot reach a link, so only listed neighbours count then.
    return config.interface(name).neighbor is not None or (
        config.listen.startswith("[::]:") and not interface.loopback
    )
