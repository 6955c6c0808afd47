"""Two ports on a wire that the test controls, on a virtual clock."""

import pytest

from dsdn_agent.config import HelloConfig
from dsdn_agent.exchange.hello import write_hello
from dsdn_agent.exchange.port import CloseStream, Dial, Identity, Port, SendEcho, SendHello
from dsdn_core.proto.exchange_pb2 import Hello

ADDRESS = "fe80::1"


class Wire:
    def __init__(self, names="AB", delay=0.001, **hello):
        self.now = 100.0
        self.config = HelloConfig(**hello)
        self.delay = delay
        self.names = names
        self.ports = [None, None]
        self.passes = [True, True]
        self.hellos = [[], []]
        self.history = [[], []]
        self.echoes = self.boots = 0
        self.in_flight = []
        self.boot(0)
        self.boot(1)

    def boot(self, side, restore=None):
        self.boots += 1
        me = Identity(self.names[side], self.boots, 9350)
        port = self.ports[side] = Port(me, "eth1", bytes([self.boots]) * 32, self.config)
        port.set_carrier(True, self.now)
        if restore:
            port.restore(restore, True, self.now)
        self.history[side] = []

    def kill(self, side):
        self.ports[side] = None
        self.ports[1 - side].stream_closed()

    @property
    def states(self):
        return [port and port.adjacency.state for port in self.ports]

    def run(self, seconds):
        end = self.now + seconds
        while True:
            due = [each for each in self.in_flight if each[0] <= self.now]
            self.in_flight = [each for each in self.in_flight if each[0] > self.now]
            for _, side, deliver in due:
                if self.ports[side]:
                    deliver(self.ports[side])
            for side in (0, 1, 0):
                self._drive(side)
            if self.now >= end:
                return self
            waits = [port.deadline for port in self.ports if port] + [each[0] for each in self.in_flight]
            self.now = min(end, max(min(waits, default=end), self.now + 1e-6))

    def _drive(self, side):
        port, other = self.ports[side], self.ports[1 - side]
        for action in port.poll(self.now) if port else ():
            if isinstance(action, SendHello):
                self.hellos[side].append(action.datagram)
                if self.passes[side]:
                    self._later(
                        1,
                        1 - side,
                        lambda to, sent=action: to.hello_received(sent.datagram, ADDRESS, self.now),
                    )
            elif isinstance(action, SendEcho):
                self.echoes += 1
                if all(self.passes):
                    self._later(2, side, lambda to, at=self.now: to.echo_returned(ADDRESS, at, self.now))
            elif isinstance(action, Dial):
                self._connect(port, other, action)
            elif isinstance(action, CloseStream) and other and self.passes[side]:
                other.stream_closed()
        if port and self.history[side][-1:] != [port.adjacency.state]:
            self.history[side].append(port.adjacency.state)

    def _later(self, crossings, side, deliver):
        self.in_flight.append((self.now + crossings * self.delay, side, deliver))

    def _connect(self, port, other, dial):
        if not other or not all(self.passes) or dial.address != ADDRESS or dial.router not in self.names:
            port.dial_failed("no answer", self.now)
        elif refusal := other.refusal(port.opening("eth1"), self.now):
            port.dial_failed(refusal, self.now)
        else:
            other.stream_opened(port.opening("eth1"), self.now)
            port.stream_opened(other.opening("eth1"), self.now)


def converged(**options):
    wire = Wire(**options).run(2)
    assert wire.states == ["up", "up"]
    wire.history = [["up"], ["up"]]
    return wire


def forged(router="B", **fields):
    hello = Hello(router=router, interface="eth1", boot_id=2, counter=10**9, interval_ms=100, stream_port=1)
    hello.MergeFrom(Hello(**fields))
    return write_hello(hello, b"not the key")


def test_an_adjacency_forms_without_waiting_for_the_next_hello():
    assert Wire(interval_ms=10_000).run(0.02).states == ["up", "up"]


def test_an_idle_link_costs_one_hello_an_interval_and_no_echoes():
    wire = converged()
    hellos, echoes = len(wire.hellos[0]), wire.echoes
    wire.run(60)
    assert (len(wire.hellos[0]) - hellos, wire.echoes - echoes) == (pytest.approx(600, abs=1), 0)
    assert wire.history == [["up"], ["up"]]


@pytest.mark.parametrize("echo", [True, False])
def test_a_silent_link_is_down_after_three_intervals(echo):
    wire = converged(interval_ms=50, echo=echo)
    wire.passes = [False, False]
    assert wire.run(0.095).states == ["up", "up"]
    assert wire.run(0.058).states == ["down", "down"]
    wire.passes = [True, True]
    assert wire.run(0.2).states == ["up", "up"]


@pytest.mark.parametrize("passes", [[True, False], [False, True]])
def test_a_link_that_fails_one_way_is_down_both_ways(passes):
    wire = converged()
    wire.passes = passes
    assert not any(port.adjacency.usable for port in wire.run(0.31).ports)
    wire.passes = [True, True]
    assert wire.run(1.5).states == ["up", "up"]


@pytest.mark.parametrize("delay", [0.001, 0.12])
def test_a_dead_agent_keeps_its_link_for_the_grace_period(delay):
    wire = converged(delay=delay)
    wire.kill(1)
    assert wire.run(119).history[0] == ["up", "grace"]
    assert wire.run(2).states[0] == "down"


def test_a_link_that_fails_during_grace_is_noticed_as_quickly():
    wire = converged()
    wire.kill(1)
    wire.run(5).passes = [False, False]
    assert wire.run(0.31).states[0] == "down"


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("away", [0.01, 5])
@pytest.mark.parametrize("remembers", [True, False])
def test_a_restart_never_takes_the_link_down(side, away, remembers):
    wire = converged()
    peer = wire.ports[side].adjacency.peer
    wire.kill(side)
    wire.run(away).boot(side, restore=peer if remembers else None)
    assert wire.run(2).states == ["up", "up"]
    assert set(wire.history[1 - side]) <= {"up", "grace"}
    assert not remembers or set(wire.history[side]) <= {"up", "grace"}


@pytest.mark.parametrize("side", [0, 1])
def test_a_reboot_that_closed_no_stream_leaves_no_half_up_adjacency(side):
    wire = converged()
    wire.boot(side)
    assert wire.run(1).states == ["up", "up"]


def test_our_own_stall_is_not_blamed_on_the_link():
    wire = converged(echo=False)
    wire.now += 5
    assert wire.run(1).history == [["up"], ["up"]]


def test_forged_hellos_make_no_adjacency():
    wire = Wire()
    wire.ports[1] = None
    for _ in range(50):
        wire.ports[0].hello_received(forged(heard_boot_id=1), ADDRESS, wire.now)
        wire.run(0.1)
    assert wire.history[0][-1] == "down" and "up" not in wire.history[0]


def test_forged_and_replayed_hellos_break_no_adjacency():
    wire = converged()
    for datagram in [
        *wire.hellos[1][:3],
        forged(),
        forged(boot_id=99),
        forged("C"),
        forged("A"),
        b"",
        b"x" * 99,
    ]:
        wire.ports[0].hello_received(datagram, "fe80::bad", wire.now)
        wire.run(0.05)
    assert wire.history == [["up"], ["up"]]
    assert wire.ports[0].adjacency.peer.address == ADDRESS


def test_replayed_hellos_keep_no_dead_link_alive():
    wire = converged()
    last, wire.passes = wire.hellos[1][-2], [False, False]
    for _ in range(7):
        wire.ports[0].hello_received(last, ADDRESS, wire.now)
        wire.run(0.05)
    assert not wire.ports[0].adjacency.usable


def test_a_neighbour_with_our_own_id_is_named():
    wire = Wire(names="AA").run(1)
    assert [port.adjacency.reason for port in wire.ports] == ["the neighbour has our router id"] * 2


def test_a_second_router_on_the_segment_cannot_take_the_link():
    wire = converged()
    stranger = Port(Identity("C", 77, 1), "eth1", b"k" * 32, wire.config)
    assert (
        wire.ports[0].refusal(stranger.opening("eth1"), wire.now) == "the interface already has a neighbour"
    )


def test_a_hello_that_cannot_be_sent_shows_why_and_is_tried_again():
    wire = Wire()
    wire.passes = [False, False]
    wire.ports[0].send_failed("Invalid argument")
    assert wire.run(1).ports[0].adjacency.reason == "cannot send hellos: Invalid argument"
    wire.passes = [True, True]
    wire.ports[0].send_failed(None)
    assert wire.run(0.2).states == ["up", "up"]


def flap(wire, down, up):
    for carrier, seconds in ((False, down), (True, up)):
        for port in wire.ports:
            port.set_carrier(carrier, wire.now)
        wire.run(seconds)


@pytest.mark.parametrize("period", [0.002, 0.1, 0.25])
def test_a_burst_of_flaps_is_held_out_and_released_within_ten_seconds(period):
    wire = converged()
    for _ in range(10):
        flap(wire, period, period)
    assert wire.states == ["damped", "damped"]
    assert wire.history[0].count("up") <= 4
    assert wire.run(9).states == ["up", "up"]


def test_failures_that_are_seconds_apart_are_not_damped():
    wire = converged()
    for _ in range(10):
        flap(wire, 1, 1)
    assert "damped" not in wire.history[0]


def faults(wire):
    return [port.adjacency.fault for port in wire.ports if port]


def hear(wire, side, seconds, *names):
    for _ in range(round(10 * seconds)):
        for name in names:
            wire.ports[side].hello_received(forged(name, boot_id=99), "fe80::9", wire.now)
        wire.run(0.1)


def test_a_third_router_is_named_once_it_has_lasted_and_disturbs_nothing():
    wire = converged()
    hear(wire, 0, 1, "C")
    assert faults(wire) == ["", ""]
    hear(wire, 0, 2, "C")
    assert faults(wire)[0].startswith("too many routers share this segment: B (eth1), C (eth1);")
    assert faults(wire.run(1)) == ["", ""] and wire.history == [["up"], ["up"]]


def test_hellos_under_ever_new_names_take_no_room_and_raise_no_alarm():
    wire = converged()
    for number in range(50):
        hear(wire, 0, 0.1, *(f"{number}-{each}" for each in range(20)))
    assert faults(wire) == ["", ""] and len(wire.ports[0].callers._heard) <= 4


def test_a_neighbour_with_our_id_is_named_at_both_ends():
    assert [fault.partition(":")[0] for fault in faults(Wire("AA").run(3))] == ["duplicate router id"] * 2


def test_a_failed_handshake_is_named_during_grace_in_place_of_a_silent_agent():
    wire = converged()
    wire.kill(1)
    assert faults(wire.run(3)) == ["B forwards, but the agent there is gone; start it again"]
    hear(wire, 0, 3, "B")
    wire.ports[0].callers.diagnosis = "its certificate has expired"
    shown = wire.run(0.01).ports[0].adjacency
    assert (shown.state, shown.caller.router) == ("grace", "B")
    assert shown.fault == shown.reason == "hellos arrive from B, but its certificate has expired"


@pytest.mark.parametrize("side", [0, 1])
def test_a_new_mac_address_reaches_the_neighbour_and_the_link_stays_in_use(side):
    wire = converged()
    wire.ports[side].set_link_layer("02:00:00:00:0b:01", 9000)
    seen = wire.run(1).ports[1 - side].adjacency
    assert (seen.peer.mac, seen.far_mtu, seen.state) == ("02:00:00:00:0b:01", 9000, "up")
    assert {state for history in wire.history for state in history} <= {"up", "grace"}


def test_hellos_slow_down_only_while_both_ends_probe_the_link():
    wire = converged()

    def hellos_in_three_seconds():
        before = len(wire.run(1).hellos[0])
        return len(wire.run(3).hellos[0]) - before

    wire.ports[0].set_probed(True, wire.now)
    assert hellos_in_three_seconds() == pytest.approx(30, abs=1)
    wire.ports[1].set_probed(True, wire.now)
    assert hellos_in_three_seconds() == pytest.approx(10, abs=1)
    wire.ports[1].set_probed(False, wire.now)
    assert hellos_in_three_seconds() == pytest.approx(30, abs=1)
    assert wire.history == [["up"], ["up"]]
