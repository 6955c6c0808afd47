"""What goes first and what waits, with the cores on a virtual clock."""

import pytest

from dsdn_agent.bus import Bus
from dsdn_agent.model import nsu
from dsdn_agent.model.fib import LABELS, FibStatus
from dsdn_agent.model.local import Adjacency, AdjacencyState, Intent, Interface
from dsdn_agent.pathing.core import REPAIR_HEAD_START, Pathing
from dsdn_agent.programmer.core import Programmer
from dsdn_agent.statedb.core import LOCAL_REPAIR_HEAD_START, StateDb
from dsdn_agent.statedb.saver import DEMAND_SAVE_BURST, DEMAND_SAVE_SECONDS
from dsdn_agent.statedb.state_file import StoredState
from dsdn_core.proto.gribi_pb2 import AFTResult
from dsdn_sim.clock import Clock
from dsdn_sim.dst.runtime import SimulatedRuntime
from tests.dsdn_sim.dst.static_network import StaticNetwork

MOMENT = 0.001


class Rig:
    """r0 of a triangle. Steps and work take no time."""

    def __init__(self):
        self.network = StaticNetwork([(0, 1), (1, 2), (2, 0)], lambda *_: {})
        self.box, self.clock = self.network.boxes["r0"], Clock(0)
        self.bus = Bus(self.box.config, lambda: self.clock.now)
        self.runtime = SimulatedRuntime(self.clock, lambda: False)
        self.runtime.wait = lambda: 0.0
        self.saved, self.requests = [], []
        programmed = FibStatus(frozenset(self.box.peers), programmed=self.box.routing, connected=True)
        self.bus.fib.publish(programmed)

    def publish(self, topic, value, seconds=MOMENT):
        getattr(self.bus, topic).publish(value)
        self.clock.run(seconds)

    def start_statedb(self):
        stored = StoredState(router_id="r0").updated(list(self.box.view.own_links.values()), {}, Intent(), 0)
        StateDb(self.bus, self.runtime, stored, self.saved.append)
        self.publish("interfaces", dict.fromkeys(self.box.peers, Interface(up=True)))
        up = {name: Adjacency(AdjacencyState.UP, peer) for name, peer in self.box.peers.items()}
        self.publish("adjacencies", up)

    def lose_hellos(self):
        self.publish("adjacencies", self.bus.adjacencies.value | {"eth1": Adjacency(AdjacencyState.DOWN)})

    def advertises_eth1(self):
        return nsu.read_body("r0", nsu.LINKS, self.bus.advertisement.value[nsu.LINKS]).links[0].up

    def cut(self):
        self.network.cut(self.network.cables[0])
        self.network.flood()

    def program_the_repair(self):
        self.box.repair()
        self.publish("fib", self.bus.fib.value._replace(programmed=self.box.routing))

    def ask(self, request, answered):
        self.requests.append(request)

    def cancel(self):
        pass

    def wake(self):
        pass


@pytest.fixture
def rig():
    return Rig()


@pytest.mark.parametrize("repaired", [True, False])
def test_news_of_a_silent_failure_waits_briefly_for_the_local_repair(rig, repaired):
    rig.start_statedb()
    rig.lose_hellos()
    assert rig.advertises_eth1()
    rig.cut()
    if repaired:
        rig.program_the_repair()
    else:
        rig.clock.run(LOCAL_REPAIR_HEAD_START)
    assert not rig.advertises_eth1()


def test_news_of_a_lost_carrier_does_not_wait(rig):
    rig.start_statedb()
    rig.publish("interfaces", rig.bus.interfaces.value | {"eth1": Interface(up=False)})
    rig.lose_hellos()
    assert not rig.advertises_eth1()


@pytest.mark.parametrize("repaired", [True, False])
def test_a_solve_waits_briefly_for_the_repair(rig, repaired):
    Pathing(rig.bus, rig.runtime, rig)
    rig.publish("view", rig.box.view)
    assert len(rig.requests) == 1
    rig.cut()
    rig.publish("view", rig.box.view)
    assert len(rig.requests) == 1
    if repaired:
        rig.program_the_repair()
    else:
        rig.clock.run(REPAIR_HEAD_START)
    assert len(rig.requests) == 2


def test_the_bypass_starts_with_one_write_a_label_and_no_new_routing(rig):
    programmer, links = Programmer(rig.bus, rig.runtime, rig), rig.box.view.own_links
    programmer.connected({}, ())
    rig.publish("routing", rig.box.routing)
    programmer.answered(
        [AFTResult(id=each.id, status="FIB_PROGRAMMED") for each in programmer.poll(0).batch], 0
    )
    label = links["eth1"].protected_label
    direct = programmer.wanted[LABELS]
    rig.publish("own_links", links | {"eth1": links["eth1"]._replace(usable=False)})
    written = {(each.table, each.key): each.value for each in programmer.poll(0).batch}
    round_the_router = [
        each.key for bypass in rig.box.routing.node_bypasses["eth1"] for each in bypass.labels
    ]
    assert round_the_router and written.keys() == {(LABELS, key) for key in (label, *round_the_router)}
    assert all(group not in (None, direct[key]) for (_, key), group in written.items())


def test_demand_that_never_rests_is_saved_once_a_minute_and_a_drain_at_once(rig):
    rig.start_statedb()
    for second in range(3600):
        rig.publish("demand", {(1, "default"): second + 1}, seconds=1)
    assert len(rig.saved) <= 1 + DEMAND_SAVE_BURST + 3600 / DEMAND_SAVE_SECONDS
    rig.clock.run(DEMAND_SAVE_SECONDS)
    assert rig.saved[-1].rates() == {(1, "default"): 3600}
    rig.publish("requested_intent", Intent(drained=True))
    assert rig.saved[-1].drained and rig.bus.stored_intent.value.drained
