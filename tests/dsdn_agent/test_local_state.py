"""LocalState's core, with a router's counters on a virtual clock."""

import random
from collections import Counter
from itertools import pairwise

import pytest

from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig
from dsdn_agent.local_state.core import LocalState
from dsdn_agent.local_state.counters import Sample
from dsdn_agent.model import nsu
from dsdn_agent.model.fib import FibStatus, NextHop, own_id
from dsdn_agent.pathing.schedule import SolveSchedule
from dsdn_agent.pathing.solve_rpc import solve_request
from dsdn_agent.statedb.views import build_view
from dsdn_core.proto.exchange_pb2 import NodeUtilisation
from dsdn_sim.clock import Clock
from dsdn_sim.dst.runtime import SimulatedRuntime
from tests.dsdn_sim.dst.static_network import StaticNetwork

GIGA = 10**9
FLOW = (1, "default")
HEADEND, TRANSIT = 1, 2


def triangle():
    """Its links have 10 Gbit/s."""
    settings = {"interfaces": {name: {"capacity_bps": 10 * GIGA} for name in ("eth1", "eth2")}}
    return StaticNetwork([(0, 1), (1, 2), (2, 0)], lambda *_: settings)


BOX = triangle().boxes["r0"]


class Router:
    """Sends on eth1. It is sampled each second, and refreshes its counters each `period`."""

    def __init__(self, period=1, phase=0, repeats=False, stored=({}, {}), **settings):
        self.clock, self.period, self.phase, self.repeats = Clock(0), period, phase, repeats
        self.bus = Bus(AgentConfig(router_id="r0", insecure=True, **settings), lambda: self.clock.now)
        self.bus.view.publish(BOX.view)
        self.core = LocalState(self.bus, SimulatedRuntime(self.clock, lambda: False), *stored)
        self.octets = Counter({"eth1": 10**12})
        self.shown, self.sent = dict(self.octets), {}
        self.also_counted = []
        self.install(HEADEND)
        self.core.counters_synced(0)

    def install(self, headend):
        self.headend = headend
        next_hops = dict.fromkeys((headend, TRANSIT), NextHop("eth1", "", "", False, ()))
        fib = FibStatus(programmed=BOX.routing, connected=True, next_hops=next_hops, flows={headend: FLOW})
        self.bus.fib.publish(fib)

    def run(self, seconds, own=0, transit=0, foreign=0, counts_transit=True, receives=False):
        """Returns the demand and the foreign traffic of each second."""
        advertised = []
        for _ in range(seconds):
            self.octets.update({self.headend: own // 8, TRANSIT: transit // 8})
            self.octets["eth1"] += (own + transit + foreign) // 8
            if round(self.clock.now) % self.period == self.phase:
                self.shown = dict(self.octets)
            values = {
                key: self.shown.get(key, 0) for key in ("eth1", self.headend, TRANSIT, *self.also_counted)
            }
            news = {key: each for key, each in values.items() if self.repeats or self.sent.get(key) != each}
            self.sent = values
            hops = [self.headend, TRANSIT, *self.also_counted] if counts_transit else [self.headend]
            sent, forwarded = ([(key, news[key]) for key in keys if key in news] for keys in (["eth1"], hops))
            self.core.counters_sampled(
                Sample(self.clock.now, sent, sent if receives else (), forwarded), self.clock.now
            )
            self.clock.run(1)
            advertised.append((self.bus.demand.value.get(FLOW, 0), self.bus.foreign.value.get("eth1", 0)))
        return tuple(zip(*advertised, strict=True))


@pytest.mark.parametrize("repeats", [False, True], ids=["suppressed", "repeated"])
@pytest.mark.parametrize(("period", "phase"), [(1, 0), (10, 4), (30, 1), (30, 17)])
@pytest.mark.parametrize("platform", ["linux", "srlinux"])
def test_a_steady_rate_is_advertised_however_slow_the_counters(platform, period, phase, repeats):
    profile = {"kernel_routing": platform == "linux"}
    router = Router(period, phase, repeats, router={"profile": profile})
    early, _ = router.run(2 * period + 30, own=GIGA)
    demand, foreign = router.run(100, own=GIGA)
    router.install(3)
    moved, foreign_after = router.run(200, own=GIGA)
    # `dsdn router` is taken to be prompt from the first sample on.
    assert platform == "linux" or max(early) <= 1.15 * GIGA
    assert all(0.85 * GIGA <= bps <= 1.15 * GIGA for bps in demand + moved)
    assert not any(foreign + foreign_after)
    assert router.run(200)[0][-1] == 0


def test_counters_that_the_router_lacks_correct_no_ipfix():
    router = Router()
    router.run(10, own=GIGA)
    assert router.bus.received_bps.value is None
    router.core.counters_sampled(Sample(router.clock.now, (), [("eth1", 0)]), router.clock.now)
    router.run(2)
    assert router.bus.received_bps.value == {}


def test_slow_counters_correct_ipfix_by_a_steady_figure():
    router, figures = Router(30, 17, router={"profile": {"kernel_routing": False}}), set()
    for _ in range(200):
        router.run(1, own=GIGA, receives=True)
        figures.add((router.bus.received_bps.value or {"eth1": None})["eth1"])
    assert figures == {None, GIGA}


def test_a_rare_packet_is_not_taken_for_slow_counters_on_linux():
    router = Router()
    for _ in range(3):
        router.run(1, own=800, foreign=8000)
        router.run(9, foreign=8000)
    assert router.run(5, foreign=4 * GIGA)[1][-1] == 4 * GIGA


def test_a_stored_estimate_stands_until_slow_counters_have_been_read():
    stored = {FLOW: GIGA}, {"eth1": 4 * GIGA}
    router = Router(30, 25, stored=stored, router={"profile": {"kernel_routing": False}})
    demand, foreign = router.run(500, own=GIGA, foreign=int(3.8 * GIGA))
    assert (set(demand), set(foreign)) == ({GIGA}, {4 * GIGA})


def test_foreign_traffic_is_advertised_once_it_lasts_and_withdrawn_when_it_has_gone():
    router = Router()
    router.run(5, own=GIGA)
    assert not any(router.run(2, own=GIGA, foreign=8 * GIGA)[1] + router.run(5, own=GIGA)[1])
    assert router.run(5, own=GIGA, foreign=int(3.8 * GIGA))[1][-1] == 4 * GIGA
    _, foreign = router.run(13, own=GIGA)
    assert (foreign[5], foreign[-1]) == (4 * GIGA, 0)


def test_noise_in_foreign_traffic_is_rarely_flooded():
    router, noise = Router(), random.Random(0)
    figures = [router.run(1, foreign=int(noise.uniform(3.6, 4.4) * GIGA))[1] for _ in range(300)]
    assert sum(one != other for one, other in pairwise(figures[10:])) <= 1


def test_our_own_traffic_is_never_foreign_though_its_path_changes_each_second():
    router = Router()
    router.run(5, own=4 * GIGA, transit=4 * GIGA)
    for index in range(3, 30):
        router.install(index)
        assert router.run(1, own=4 * GIGA, transit=4 * GIGA, foreign=200_000)[1] == (0,)


def test_our_own_traffic_is_not_foreign_while_the_fib_keeps_it_on_an_old_next_hop():
    router, old = Router(), own_id("old")
    router.install(old)
    router.run(5, own=4 * GIGA)
    router.install(own_id("new"))
    router.also_counted, router.headend = [router.headend], old
    assert not any(router.run(20, own=4 * GIGA)[1])


def test_nothing_is_foreign_where_our_transit_traffic_is_not_counted():
    assert not any(Router().run(20, transit=5 * GIGA, counts_transit=False)[1])
    assert not any(Router(demand={"foreign": False}).run(20, foreign=5 * GIGA)[1])


def view_with(**reports):
    records = {key: each for box in triangle().boxes.values() for key, each in box.records().items()}
    for name, report in reports.items():
        content = nsu.read_body(name, nsu.UTILISATION, NodeUtilisation(**report).SerializeToString())
        records[name, nsu.UTILISATION] = records[name, nsu.LINKS]._replace(content=content)
    return build_view("r0", records, BOX.view.own_links)


def test_te_plans_with_what_foreign_traffic_leaves_and_at_the_pace_of_demand():
    idle = view_with(r1={"bps": {"eth1": 5}, "reads_foreign": True})
    busy = view_with(r1={"foreign_bps": {"eth1": 4 * GIGA, "eth2": 2**64 - 1}, "reads_foreign": True})
    assert idle.digest == view_with().digest != busy.digest
    assert sorted(solve_request(busy).links.capacities_bps)[:3] == [GIGA // 10, 6 * GIGA, 10 * GIGA]
    schedule = SolveSchedule()
    assert schedule.should_solve(idle, 5, now=0)
    schedule.finished()
    assert [schedule.should_solve(busy, 5, now) for now in (1, 5)] == [False, True]


def test_no_router_plans_around_foreign_traffic_while_one_cannot():
    view = view_with(r1={"foreign_bps": {"eth1": 4 * GIGA}, "reads_foreign": True}, r2={})
    assert (view.digest, view.blind_to_foreign) == (view_with().digest, ("r2",))
