"""Small networks on which every figure can be worked out by hand."""

import json
import re

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from dsdn_agent.model.routing import FailedPaths, Flow
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_cli.simulation.findings import verdict
from dsdn_cli.simulation.page import report_page
from dsdn_core.errors import InputError
from dsdn_sim.simulator import batch, events, run
from dsdn_sim.simulator.delays import Delays, read_delays
from dsdn_sim.simulator.finder import Finder, Shared
from dsdn_sim.simulator.fleet import Fleet, Views
from dsdn_sim.simulator.forwarding import Subflows
from dsdn_sim.simulator.impact import Meter, integrate
from dsdn_sim.simulator.report import build_report
from dsdn_sim.simulator.run import Setup, Simulator
from dsdn_sim.simulator.scenario import read_scenario
from dsdn_sim.simulator.solutions import Staleness
from dsdn_topology.formats import read_network
from dsdn_topology.gravity import gravity_demands

# h sends to z through a. The way round a–z is by b, which is thin, or by c, which is long.
KITE = """
defaults: {capacity: 10G, delay_ms: 10}
routers: [h, a, z, b, c]
links:
  - [h, a]
  - {source: a, target: z, risk_groups: duct}
  - {source: a, target: b, capacity: 1G}
  - {source: b, target: z, risk_groups: duct}
  - {source: a, target: c, metric: 50, delay_ms: 30}
  - [c, z]
demands:
  - [h, z, 500M, realtime]
  - [h, z, 2G]
"""
STEADY = Delays(
    failover_ms=[1],
    detect_ms=[2],
    hop_ms=[1],
    repair_ms=[4],
    compute_ms=[20],
    program_ms=[5],
    igp_ms=[100],
    igp_hop_ms=[1],
)
UNDUCTED = KITE.replace(", risk_groups: duct", "")
CUT = "{at_s: 0, action: fail, link: [a, z]}"


@pytest.fixture
def network_of(tmp_path):
    def network_of(text):
        (tmp_path / "net.yaml").write_text(text)
        return read_network(tmp_path / "net.yaml")

    return network_of


@pytest.fixture
def play(tmp_path, network_of):
    def play(*lines, topology=KITE, **setup):
        network = network_of(topology)
        (tmp_path / "scenario.yaml").write_text("events:\n" + "".join(f"  - {line}\n" for line in lines))
        scenario = read_scenario(tmp_path / "scenario.yaml", network)
        return list(Simulator(Setup(network, STEADY, **setup), threads=1).play(scenario))

    return play


def test_the_papers_worked_example_gives_three_bad_seconds(network_of):
    """Of 100 flow groups, 50 violate their SLO for 5 seconds, and 10 of those for 5 more."""
    names = [f"r{n}" for n in range(101)]
    fleet = Fleet(
        network_of(json.dumps({"routers": names, "demands": [["r0", name, "1G"] for name in names[1:]]}))
    )
    off, none = np.array([10.0] * 10 + [5.0] * 40), np.zeros(50, np.int64)
    lost = Subflows(np.arange(50), np.ones(50), np.zeros(50), off, none == 0, none, none[:0])
    meter = Meter(fleet)
    series = meter.measure(lost, fleet.healthy, 0)
    blast_radius = series.violating.sum(axis=1) / meter.group_counts(fleet.healthy).sum()
    assert blast_radius.tolist() == [0.5, 0.1, 0]
    assert integrate(series.times, blast_radius, 10) == approx(3)


@pytest.mark.parametrize(("share", "violating"), [(0.04, 0), (0.06, 1)])
def test_a_group_tolerates_five_percent(network_of, share, violating):
    fleet = Fleet(network_of(KITE))
    zero = np.zeros(1, np.int64)
    lost = Subflows(zero, np.array([share]), np.zeros(1), np.array([np.inf]), zero == 0, zero, zero[:0])
    assert Meter(fleet).measure(lost, fleet.healthy, 0).violating.sum() == violating


def test_without_bypasses_each_system_loses_until_its_headend_acts(play):
    (outcome,) = play(CUT, bypasses=False)
    dsdn, central, igp, omniscient = outcome["systems"].values()
    # h hears at 2 + 10 + 1 ms, and waits another 22 ms for z's report, which comes by b and a.
    assert (dsdn["t_prop_s"], dsdn["t_comp_s"], dsdn["t_prog_s"]) == approx((0.013, 0.022 + 0.020, 0.005))
    assert dsdn["convergence_s"] == approx(0.060)
    # Repair at 17 ms takes the thin way, on which only realtime fits, until TE at 60 ms.
    assert dsdn["classes"]["realtime"]["bad_seconds"] == approx(0.017)
    assert dsdn["classes"]["default"]["bad_seconds"] == approx(0.060)
    assert dsdn["classes"]["default"]["lost_bits"] == approx(2e9 * 0.017 + 1.5e9 * 0.043)
    # Its ratios multiply the default delays, of which a hop's is drawn from 0.5 to 2 ms.
    assert (central["t_comp_s"], central["t_prog_s"]) == approx((0.74 * 0.013, 1000 * 0.016))
    assert igp["classes"]["default"]["bad_seconds"] == approx(outcome["window_s"]) == 60
    assert central["classes"]["default"]["bad_seconds"] > 0.26
    assert igp["classes"]["realtime"]["bad_seconds"] == approx(0.113)
    assert igp["classes"]["default"]["lasting_loss"] == approx(0.75)
    assert (omniscient["bad_seconds"], dsdn["lasting_loss"], central["lasting_loss"]) == (0, 0, 0)


def test_bypass_strategies(play):
    (outcome,) = play(CUT, topology=UNDUCTED)
    shortest, widest = outcome["bypasses"]["shortest"], outcome["bypasses"]["capacity"]
    assert (shortest["classes"]["realtime"]["loss"], shortest["classes"]["default"]["loss"]) == approx(
        (0, 0.75)
    )
    assert (shortest["blast_radius"], shortest["latency_inflation"]) == approx((0.5, 30 / 20))
    assert (widest["loss"], widest["latency_inflation"]) == approx((0, 50 / 20))
    assert outcome["systems"]["dsdn"]["classes"]["realtime"]["bad_seconds"] == approx(0.001)


def test_a_silent_failure_waits_for_the_hellos(play):
    (outcome,) = play(CUT.replace("}", ", silent: true}"), settings=("hello.interval_ms=50",))
    assert outcome["systems"]["dsdn"]["classes"]["realtime"]["bad_seconds"] == approx(0.152)
    # h hears last, after 2 ms, the link's 10 ms and a hop. Only those are multiplied.
    assert 0.150 + 20 * 0.0125 <= outcome["systems"]["central"]["t_prop_s"] <= 0.150 + 20 * 0.0141


def test_a_headend_falls_back_on_its_backup(play):
    (outcome,) = play(CUT, topology=KITE.replace("[h, z, 500M", "[a, z, 500M"))
    for system in "dsdn", "central", "igp":
        assert outcome["systems"][system]["classes"]["realtime"]["bad_seconds"] == approx(0.001)


def test_a_dead_routers_own_traffic_is_shown_apart(play):
    topology = KITE + "  - [b, z, 100M]\n  - [z, b, 200M]\n"
    (b,), (a,) = (play(f"{{at_s: 0, action: fail, router: {name}}}", topology=topology) for name in "ba")
    assert (b["own_traffic_bps"], b["cut_off_bps"], b["systems"]["dsdn"]["bad_seconds"]) == (3e8, 0, 0)
    assert (a["own_traffic_bps"], a["cut_off_bps"], a["cut_off_routers"]) == (0, 25e8, ["h"])
    assert a["systems"]["dsdn"]["lasting_loss"] == approx(25 / 28)


def test_each_links_worst_load_and_its_cause(network_of):
    simulator = Simulator(Setup(network := network_of(UNDUCTED), STEADY), threads=1)
    outcomes = list(batch.play_all(simulator, events.single_failures(network, ["link"]), jobs=1))
    report = build_report(simulator, outcomes, "the defaults")
    thin = report["links"][4]
    assert (thin["source"], thin["target"], thin["capacity_is_assumed"]) == ("a", "b", False)
    assert [thin["igp"][key] for key in ("healthy", "worst", "worst_event")] == [0, 2.5, "link a – z fails"]
    assert thin["dsdn"]["worst"] <= 1 < thin["dsdn"]["peak"]
    assert [line.text for line in verdict(report)[:2]] == [
        "Traffic stays lost after 1 of 6 events: 1 for lack of a path, and 0 for lack of capacity.",
        "The worst is when link h – a fails: 2.5 Gbit/s is lost, 100.0% of the traffic.",
    ]


def test_a_broken_bypass_drops_until_its_router_mends_it(play):
    cuts = CUT, CUT.replace("a, z", "b, z")
    (outcome,) = play(*cuts, topology=UNDUCTED, settings=("te.bypass=shortest",))
    # a hears of b–z at 13 ms, and has its new bypass 4 ms later. A central controller mends nothing.
    assert outcome["systems"]["dsdn"]["classes"]["realtime"]["bad_seconds"] == approx(0.017)
    assert outcome["systems"]["central"]["classes"]["realtime"]["bad_seconds"] > 0.26


def test_a_scenario(play):
    outcomes = play(
        "{at_s: 0, action: fail, risk_group: duct}",
        "{at_s: 100, action: degrade, link: [c, z], to: 0.15}",
        "{at_s: 200, action: demand, scale: 0.25, class: default}",
        "{at_s: 300, action: FAIL, router: c}",
        "{at_s: 400, action: repair, risk_group: duct}",
        paths=True,
    )
    assert [each["name"] for each in outcomes] == [
        "risk group duct fails",
        "link c – z falls to 15%",
        "demand of class default ×0.25",
        "router c fails",
        "risk group duct is repaired",
    ]
    for system in ("dsdn", "central", "omniscient"):
        assert [each["systems"][system]["lasting_loss"] for each in outcomes] == approx([0, 0.4, 0, 1, 0])
    realtime = [[path["links"] for path in each["paths"][0]["paths"]] for each in outcomes]
    assert realtime == [[[0, 8, 10]]] * 3 + [[], [[0, 2]]]


def test_an_event_during_convergence_ends_the_window(play):
    first, second = play(CUT, "{at_s: 0.01, action: repair, link: [z, a]}", bypasses=False)
    assert (first["window_s"], first["systems"]["dsdn"]["convergence_s"]) == (0.01, None)
    assert first["systems"]["dsdn"]["bad_seconds"] == approx(0.01)
    assert [figures["lasting_loss"] for figures in second["systems"].values()] == [0] * 4


@pytest.fixture(scope="module")
def abilene():
    network = read_network("abilene")
    return network.with_demands(gravity_demands(network, 1.0, mixed=True))


@pytest.mark.parametrize("interval_s", [0.02, 30])
def test_after_churn_every_router_is_back_on_its_first_paths(abilene, interval_s):
    simulator = Simulator(Setup(abilene, Delays(), paths=True), threads=1)
    outcomes = list(simulator.play(events.churn(abilene, 12, interval_s, seed=3)))
    first = simulator.healthy_routes["dsdn"].as_lists()
    last = [
        tuple((tuple(path["links"]), path["weight"]) for path in flow["paths"])
        for flow in outcomes[-1]["paths"]
    ]
    assert last == first
    assert any(each["paths"] != outcomes[-1]["paths"] for each in outcomes)


@pytest.mark.parametrize(
    ("owner", "slower"),
    [
        ("dsdn", {"hop_ms": [9], "repair_ms": [90], "compute_ms": [900], "program_ms": [90]}),
        ("central", {"central": {"propagate": 500, "program": 9000}}),
        ("igp", {"igp_ms": [5000], "igp_hop_ms": [9, 20]}),
    ],
)
def test_no_score_depends_on_another_systems_delays(abilene, owner, slower):
    one, other = events.elements(abilene)[4:10:5]
    overlapping = [
        events.Event(0, "fail", one),
        events.Event(0.3, "fail", other),
        events.Event(9, "repair", one),
    ]
    before, after = (
        list(Simulator(Setup(abilene, delays), threads=1).play(overlapping))
        for delays in (Delays(), Delays(**slower))
    )
    for system in before[0]["systems"]:
        same = [each["systems"][system] for each in before] == [each["systems"][system] for each in after]
        assert same == (system != owner), system


def test_news_takes_the_quickest_way(abilene):
    simulator = Simulator(Setup(abilene, STEADY), threads=1)
    for (event,) in events.single_failures(abilene, ["link"])[:4]:
        alive = (link for n, link in enumerate(abilene.links) if n not in event.element.links)
        graph = nx.Graph((link.source, link.target, {"weight": link.delay_ms + 1}) for link in alive)
        ends = {abilene.links[n].source for n in event.element.links}
        slowest = max(nx.multi_source_dijkstra_path_length(graph, ends).values())
        (outcome,) = simulator.play([event])
        for system in "dsdn", "igp":
            assert outcome["systems"][system]["t_prop_s"] == approx((2 + slowest) / 1000)


def test_the_igp_reroutes_as_if_every_flow_were_solved_anew(network_of, monkeypatch):
    grid = nx.relabel_nodes(nx.grid_2d_graph(4, 3), lambda at: f"r{at[0]}{at[1]}")
    network = network_of(json.dumps({"routers": list(grid), "links": list(grid.edges)}))
    simulator = Simulator(Setup(network.with_demands(gravity_demands(network)), STEADY), threads=1)
    one, other = events.elements(network)[2:9:6]
    cuts = [events.Event(0, "fail", one), events.Event(5, "fail", other), events.Event(9, "repair", one)]
    sparing = list(simulator.play(cuts))
    monkeypatch.setattr(run._Run, "_may_move_on_igp", lambda *_: None)
    for ours, whole in zip(sparing, simulator.play(cuts), strict=True):
        assert ours["systems"]["igp"]["loads"] == approx(whole["systems"]["igp"]["loads"])


def test_processes_change_no_outcome(abilene, monkeypatch):
    monkeypatch.setattr(batch, "_WORTH_SHARING", 0)
    simulator, runs = (
        Simulator(Setup(abilene, Delays())),
        events.single_failures(abilene, ["link", "router"])[::6],
    )
    alone = list(batch.play_all(simulator, runs, jobs=1))
    assert list(batch.play_all(simulator, runs, jobs=2)) == alone
    assert list(batch.play_all(Simulator(Setup(abilene, Delays(), seed=2)), runs, jobs=1)) != alone


def test_a_long_network_gets_deeper_labels(network_of):
    names = [f"r{n}" for n in range(20)]
    chain = {
        "routers": names,
        "links": [names[n : n + 2] for n in range(19)],
        "demands": [["r0", "r19", "1G"]],
    }
    network = network_of(json.dumps(chain))
    deep, shallow = (
        Simulator(Setup(network, Delays(), settings=each)) for each in ((), ("labels.max_depth=12",))
    )
    assert "19 hops across" in deep.fleet.notes[0]
    assert (deep.baseline()["dsdn"]["loss"], shallow.baseline()["dsdn"]["loss"]) == (0, 1)
    assert len(Views(deep.fleet, deep.fleet.healthy).islands()) == 1


def test_delays_from_a_labs_events(tmp_path, network_of):
    down = {
        "kind": "topology",
        "text": "link z to a (eth1) down",
        "origin": "z",
        "programMs": 7,
        "computeMs": 30,
    }
    rows = [
        down | {"router": "h", "propagateMs": 5, "repairMs": 2},
        down | {"router": "z", "propagateMs": -1},
    ]
    rows += [
        down | {"router": "h", "text": "z appeared", "computeMs": 900},
        {"kind": "demand", "computeMs": 1},
    ]
    (path := tmp_path / "events.json").write_text(json.dumps({"events": rows}), encoding="utf-16")
    delays = read_delays(path, network_of(KITE))
    assert (delays.hop_ms, delays.repair_ms, delays.compute_ms) == ((2.5,), (2,), (30, 30))
    path.write_text("compute_ms: 40\ncentral: {program: 10}")
    assert read_delays(path, network_of(KITE)).sized(10**6).compute_ms == (40,)
    path.write_text('{"events": []}')
    with pytest.raises(InputError, match="no change of topology was timed"):
        read_delays(path, network_of(KITE))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{at_s: 0, action: fale, router: a}", "did you mean 'fail'"),
        ("{at_s: -1, action: fail, router: a}", "negative"),
        ("{at_s: 0, action: fail, router: q}", "unknown router 'q'"),
        ("{at_s: 0, action: fail, link: [h, z]}", "no link between 'h' and 'z'"),
        ("{at_s: 0, action: fail}", "expected one of"),
        ("{at_s: 0, action: degrade, router: a, to: 2}", "out of range"),
        ("{at_s: 0, action: demand, scale: 2, link: [a, z]}", "does not go with"),
    ],
)
def test_a_bad_scenario(play, line, message):
    with pytest.raises(InputError, match=rf"scenario\.yaml, line 3: .*{re.escape(message)}"):
        play(CUT, line)


@st.composite
def odd_networks(draw):
    """Small, and perhaps split, drained, one-way, of no capacity, or with no traffic."""
    names, rarely = list("abcde"), st.sampled_from([False] * 5 + [True])
    router = st.sampled_from(names)
    link = st.fixed_dictionaries(
        {
            "source": router,
            "target": router,
            "capacity": st.sampled_from(["1G", "2G", "1G", "0"]),
            "metric": st.integers(1, 3),
            "risk_groups": st.sampled_from([[], ["duct"]]),
            "drained": rarely,
            "directed": rarely,
        }
    )
    targets, classes = st.sampled_from([*names, "site:west"]), st.sampled_from(["realtime", "default"])
    return {
        "routers": [
            {"name": name, "drained": draw(rarely), "site": "west" if name < "c" else None} for name in names
        ],
        "links": [["a", "c"], *draw(st.lists(link, min_size=3, max_size=9))],
        "demands": draw(st.lists(st.tuples(router, targets, st.just("700M"), classes), max_size=10)),
    }


@settings(max_examples=20)
@given(odd_networks(), st.sampled_from([0.01, 0.3, 100]), st.integers(0, 99))
def test_once_converged_dsdn_loses_what_the_omniscient_does(tmp_path_factory, document, interval_s, seed):
    (path := tmp_path_factory.getbasetemp() / "odd.json").write_text(json.dumps(document))
    network = read_network(path)
    simulator = Simulator(Setup(network, Delays()), threads=1)
    outcomes = list(simulator.play(events.churn(network, 4, interval_s, seed)))
    for outcome in outcomes:
        dsdn, *_, omniscient = outcome["systems"].values()
        if dsdn["convergence_s"] is not None:
            assert dsdn["lasting_loss"] == approx(omniscient["lasting_loss"])
        assert all(
            0 <= each["bad_seconds"] <= each["window_s"] + 1e-9 for each in outcome["systems"].values()
        )
    report = build_report(simulator, outcomes, "the defaults")
    assert "<svg" in report_page(json.loads(json.dumps(report, allow_nan=False)))


def test_a_flow_that_keeps_a_path_is_repaired_as_the_planner_would(abilene):
    simulator = Simulator(Setup(abilene.with_demands(abilene.demands.scaled(2)), Delays()), threads=1)
    fleet, solution = simulator.fleet, simulator.solver.solve(simulator.views.of(0))
    solved, compared = solution.routes.in_order().as_lists(fleet.link_keys), 0
    for cut in events.single_failures(abilene, ["link"]):
        views = Views(fleet, next(events.steps(fleet, cut)).condition)
        thinned = Staleness(fleet, solution, views.of(0)).thinned
        for flow, paths in zip(thinned.flows, thinned.as_lists(fleet.link_keys), strict=True):
            view = views.of(fleet.flows.sources[flow])
            target = view.topology.targets[fleet.target_keys[fleet.flows.targets[flow]]]
            route = PathFinder(view, FailedPaths()).route(target, Flow(solved[flow], (), 0, 0))
            assert paths == tuple((path.hops, path.weight) for path in route.paths)
            compared += 1
    assert compared


def test_the_shared_table_of_repairs_is_what_the_planner_gives(abilene):
    simulator = Simulator(Setup(abilene, STEADY))
    fleet, solution = simulator.fleet, simulator.solver.solve(simulator.views.of(0))
    counts = set()
    for cut in events.single_failures(abilene, ["link", "router"]):
        views = Views(fleet, next(events.steps(fleet, cut)).condition)
        for island in views.islands():
            stale = Staleness(fleet, solution, island)
            for router in stale.headends:
                if (table := stale.rerouted(router, views.of(router))) is not None:
                    own = table.take(np.flatnonzero(fleet.flows.sources[table.flows] == router))
                    shared = dict(zip(own.flows.tolist(), own.as_lists(), strict=True))
                    assert shared == stale.repaired(router, views.of(router))
                    counts |= set(own.path_counts.tolist())
    assert counts == {0, 1}


@settings(max_examples=10)
@given(odd_networks())
def test_the_shared_search_finds_the_agents_own_paths(tmp_path_factory, document):
    (path := tmp_path_factory.getbasetemp() / "ties.json").write_text(json.dumps(document))
    for network in read_network(path), read_network("abilene"):
        views = Views(fleet := Fleet(network), fleet.healthy)
        for router in range(5):
            view = views.of(router)
            ours, theirs = Finder(view, Shared(view.topology)), PathFinder(view, FailedPaths())
            for avoided in frozenset(), frozenset(list(view.topology.links)[::3]):
                for target in view.topology.targets.values():
                    assert ours.nearest(target, avoided=avoided) == theirs.nearest(target, avoided=avoided)
