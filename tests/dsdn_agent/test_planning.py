"""From the view to the FIB: when to solve, repair and plan, and what comes of each."""

import itertools
import random
from dataclasses import replace

import pytest

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.fib import GROUPS, NEXT_HOPS, FibStatus, NextHop, group_of
from dsdn_agent.model.local import Adjacency, AdjacencyState
from dsdn_agent.model.routing import FailedPaths
from dsdn_agent.model.view import Target
from dsdn_agent.pathing import path_finder, shortest
from dsdn_agent.pathing.labels import label_routes
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.planner import NONE_FAILED, Planner
from dsdn_agent.pathing.schedule import (
    FAR_END_PATIENCE,
    LONGEST_SYNC_WAIT,
    SOLVER_PATIENCE,
    SYNC_PATIENCE,
    Pass,
    PlanSchedule,
    SolveSchedule,
)
from dsdn_agent.programmer.entries import EntryBuilder
from dsdn_agent.programmer.reconciler import Reconciler
from dsdn_agent.statedb.changes import describe_changes
from dsdn_agent.statedb.own_links import OwnLinks
from dsdn_agent.statedb.views import build_view
from dsdn_core.ids import router_key
from tests.dsdn_sim.dst.static_network import StaticNetwork

COMPLETE = list(itertools.combinations(range(4), 2))


def network_of(edges, **settings):
    return StaticNetwork(edges, lambda *_: settings)


def test_a_restarted_agent_finds_the_same_bypass_for_a_dead_link():
    network = network_of(COMPLETE, te={"bypass": "k-shortest"})
    box = network.boxes["r0"]
    planned = box.routing.bypasses["eth1"]
    network.cut(network.cables[0])
    network.flood()
    box.repair()
    assert box.routing.bypasses["eth1"] == planned
    box.solve()
    assert box.routing.bypasses == Planner().plan(box.view, box.placement).bypasses


def test_no_label_depends_on_the_stale_nsu_of_a_router_that_is_cut_off():
    network = network_of([(0, 1), (1, 2)], labels={"encoding": "sublabel"})
    box = network.boxes["r0"]
    assert any(label.swap for label in label_routes(box.view))
    network.cut(network.cables[0])
    network.flood()
    restarted = build_view("r0", box.records(), box.view.own_links)
    assert list(label_routes(box.view)) == list(label_routes(restarted))


def test_an_entry_whose_answer_is_overtaken_by_a_refusal_is_still_cleared_up():
    reconciler = Reconciler(ack_timeout=5)
    operations = []
    for address in "fe80::1", "fe80::2":
        reconciler.want({NEXT_HOPS: {1: NextHop("eth1", address, "", True, ())}})
        operations += reconciler.next_batch(0)
    reconciler.finished(operations[1].id, "no room", 0)
    reconciler.finished(operations[0].id, None, 0)
    reconciler.want({})
    assert [(each.key, each.value) for each in reconciler.next_batch(0)] == [(1, None)]


def test_half_a_database_is_solved_only_if_the_rest_does_not_come():
    whole = network_of(COMPLETE).boxes["r0"].view
    half = replace(whole, missing=frozenset(["r9"]), digest="half")
    schedule = SolveSchedule()
    assert not schedule.should_solve(half, 1.0, now=0.0)
    assert schedule.deadline == SYNC_PATIENCE
    assert schedule.should_solve(half, 1.0, now=SYNC_PATIENCE)
    assert schedule.should_solve(whole, 1.0, now=SYNC_PATIENCE)


def test_a_database_that_keeps_arriving_is_waited_for_but_not_for_ever():
    whole, schedule = network_of(COMPLETE).boxes["r0"].view, SolveSchedule()

    def solves(second):
        prefixes = dict.fromkeys(map(str, range(second)))
        view = replace(whole, prefixes=prefixes, missing=frozenset(["r9"]), digest=str(second))
        return schedule.should_solve(view, 1.0, now=second)

    assert next(filter(solves, range(60))) == LONGEST_SYNC_WAIT


def test_idle_classes_share_next_hops_in_a_large_repair_until_the_plan(monkeypatch):
    monkeypatch.setattr("dsdn_agent.pathing.planner.LARGE_REPAIR", 2)
    network = network_of([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])
    box, builder = network.boxes["r0"], EntryBuilder()
    box.config = box.config.model_copy(
        update={"classes": AgentConfig(router_id="r0", insecure=True).classes[:2]}
    )
    classes = box.config.class_instances
    network.flood()
    routes = Planner()

    def build(routing):
        entries = builder.build(routing, classes)
        assert entries == EntryBuilder().build(routing, classes)
        groups = [entries.fib[GROUPS][group_of(("r1",), name)] for name in classes]
        return [[index in entries.flows for index, _ in each.members] for each in groups], len(
            {each.members for each in groups}
        )

    assert build(routes.plan(box.view, None)) == ([[True], [True]], 2)
    network.cut(network.cables[0])
    network.flood()
    assert build(routes.repair(box.view, None)) == ([[False], [False]], 1)
    assert build(routes.plan(box.view, None)) == ([[True], [True]], 2)


def test_only_news_that_breaks_something_is_repaired_ahead_of_the_plan():
    network, schedule = network_of(COMPLETE), PlanSchedule()
    box = network.boxes["r0"]

    def next_pass(now):
        network.flood()
        state = {"inherited_fib": False, "solver_failed": False, "grace": 0, "now": now}
        return schedule.next_pass(box.view, box.placement, NONE_FAILED, **state)

    assert next_pass(0) is Pass.PLAN
    one_end, other_end = network.cables[-1]
    network.cut([one_end])
    assert next_pass(0) is Pass.REPAIR
    network.cut([other_end])
    assert next_pass(0) is None
    assert next_pass(SOLVER_PATIENCE) is Pass.PLAN


def test_sublabel_pairs_for_a_neighbour_s_new_link_do_not_wait_for_the_solver():
    before = network_of([(0, 1), (1, 2)], labels={"encoding": "sublabel"}).boxes["r0"]
    after = network_of([(0, 1), (1, 2), (1, 3)], labels={"encoding": "sublabel"}).boxes["r0"]
    schedule, state = PlanSchedule(), {"inherited_fib": False, "solver_failed": False, "grace": 0, "now": 0}
    passes = [schedule.next_pass(box.view, before.placement, NONE_FAILED, **state) for box in (before, after)]
    assert passes == [Pass.PLAN, Pass.REPAIR]


def test_a_first_sync_is_one_event():
    box = network_of(COMPLETE).boxes["r0"]
    alone = build_view("r0", box.records(), box.view.own_links)
    assert [event.text for event in describe_changes(alone, box.view, {}, 0)] == ["3 routers appeared"]


@pytest.mark.parametrize("seed", range(5))
def test_the_quick_ways_give_what_the_slow_ones_do(seed):
    draw = random.Random(seed)
    edges = [*itertools.pairwise(range(8)), *(draw.sample(range(8), 2) for _ in range(5))]
    network = StaticNetwork(
        edges, lambda _, names: {"interfaces": {name: {"metric": draw.choice([1, 2, 9])} for name in names}}
    )
    box, builder = network.boxes["r0"], EntryBuilder()
    for cable in draw.sample(network.cables, 6):
        network.cut(cable)
        network.flood()
        box.repair()
        records = {key: record for each in network.boxes.values() for key, record in each.records().items()}
        topology, instances = box.view.topology, box.config.class_instances
        assert topology.leaving == build_view("r0", records, box.view.own_links).topology.leaving
        assert builder.build(box.routing, instances) == EntryBuilder().build(box.routing, instances)
        for limit in 2, 8:
            quick = shortest.shortest_paths(topology, "r0", limit)
            slow = shortest._bellman_ford(topology, "r0", limit, set(), set())
            assert [(name, cost, len(hops)) for name, (cost, hops) in sorted(quick.items())] == [
                (name, cost, len(hops)) for name, (cost, hops) in sorted(slow.items())
            ]


@pytest.mark.parametrize("seed", range(5))
def test_a_search_that_starts_from_what_is_left_finds_the_same_paths(seed):
    draw = random.Random(seed)
    edges = [*itertools.pairwise(range(12)), *(draw.sample(range(12), 2) for _ in range(9))]
    network = StaticNetwork(
        edges, lambda _, names: {"interfaces": {name: {"metric": draw.choice([1, 2, 3])} for name in names}}
    )
    box, resumed = network.boxes["r0"], 0
    earlier = PathFinder(box.view, FailedPaths())
    earlier.nearest(Target("r1", ("r1",)))
    for cable in draw.sample(network.cables, 5):
        network.cut(cable)
        network.flood()
        quick, slow = PathFinder(box.view, FailedPaths(), earlier), PathFinder(box.view, FailedPaths())
        avoided = frozenset(draw.sample(sorted(earlier.live), 2))
        for target in box.view.topology.targets.values():
            assert quick.nearest(target) == slow.nearest(target)
            assert quick.nearest(target, avoided=avoided) == slow.nearest(target, avoided=avoided)
        resumed += len(quick._still_shortest(avoided))
    assert resumed


def test_a_search_starts_afresh_when_a_link_has_returned():
    network = network_of([(0, 1), (1, 2), (2, 3), (0, 3)])
    box, target = network.boxes["r0"], Target("r3", ("r3",))
    whole = box.view
    network.cut(network.cables[-1])
    network.flood()
    earlier = PathFinder(box.view, FailedPaths())
    assert len(earlier.nearest(target).hops) == 3
    assert len(PathFinder(whole, FailedPaths(), earlier).nearest(target).hops) == 1


def heard_from_one_end(box, network, router):
    """The view after the network's first cable is cut, with `router`'s old NSUs still standing."""
    stale = dict(network.boxes[router].records())
    network.cut(network.cables[0])
    network.flood()
    fresh = {key: record for each in network.boxes.values() for key, record in each.records().items()}
    return build_view("r0", fresh | stale, box.view.own_links)


# r0 reaches r3 through r1 and r2. The next best way, through r4, also crosses r2; the last does not.
PAST_A_ROUTER = [(1, 2), (0, 1), (2, 3), (0, 4), (4, 2), (0, 5), (5, 6), (6, 7), (7, 3)]


def test_a_repair_avoids_a_router_that_has_not_reported_its_lost_link():
    network = network_of(PAST_A_ROUTER)
    box, planner = network.boxes["r0"], Planner()

    def crossed(routing):
        [path] = routing.routes[router_key("r3"), "default"].paths
        return [routing.view.topology.links[key].target for key in path.hops]

    assert crossed(planner.plan(box.view, None)) == ["r1", "r2", "r3"]
    one_sided = heard_from_one_end(box, network, "r2")
    assert crossed(planner.repair(one_sided, None)) == ["r5", "r6", "r7", "r3"]
    assert crossed(planner.plan(one_sided, None)) == ["r4", "r2", "r3"]


def test_a_solve_waits_briefly_for_the_far_end_of_a_lost_link():
    network = network_of(PAST_A_ROUTER)
    box, schedules = network.boxes["r0"], [SolveSchedule(), SolveSchedule()]
    assert all(schedule.should_solve(box.view, 1.0, now=0.0) for schedule in schedules)
    one_sided = heard_from_one_end(box, network, "r2")
    assert not any(schedule.should_solve(one_sided, 1.0, now=5.0) for schedule in schedules)
    assert schedules[0].should_solve(one_sided, 1.0, now=5.0 + FAR_END_PATIENCE)
    assert schedules[1].should_solve(box.view, 1.0, now=5.001)


def test_a_link_waits_until_a_restarted_neighbour_has_replaced_its_old_nsu():
    box, neighbor = network_of([(0, 1)]).boxes.values()
    adjacencies = {"eth1": Adjacency(AdjacencyState.UP, box.peers["eth1"], boot_id=2)}
    own, fib = OwnLinks("r0"), FibStatus(inherited=frozenset(), ready=frozenset(["eth1"]))
    for boot_id, advertised in (1, False), (2, True):
        records = {key: record._replace(boot_id=boot_id) for key, record in neighbor.records().items()}
        own.update(box.config.labels, {}, adjacencies, fib, 0, records)
        assert own.links["eth1"].advertised == advertised


def test_few_searches_are_kept_and_none_is_made_for_each_route(monkeypatch):
    box = network_of([(0, n) for n in range(1, 7)] + [(n, n % 6 + 1) for n in range(1, 7)]).boxes["r0"]
    expected, searches = Planner().plan(box.view, None).routes, []
    monkeypatch.setattr(path_finder, "REACHES_REMEMBERED", 2 * 7)
    monkeypatch.setattr(
        path_finder, "shortest_paths", lambda *args: searches.append(1) or shortest.shortest_paths(*args)
    )
    planner = Planner(bypasses=False)
    assert planner.plan(box.view, None).routes == expected
    assert len(planner._finder._trees) <= 2 and len(searches) == 7
