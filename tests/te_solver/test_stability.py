"""A small change of the problem moves little traffic, and equal paths share the load."""

from dataclasses import replace

import numpy as np
import pytest

from dsdn_lab.bench.solver_churn import measure, percent_moved, splits
from dsdn_topology.formats import read_network
from dsdn_topology.gravity import gravity_demands
from dsdn_topology.solving import problem_of
from te_solver import Algorithm, Demands, Links, Options, Problem, Routers, solve
from tests.te_solver import networks
from tests.te_solver.networks import G, network

each_algorithm = pytest.mark.parametrize("name", ["waterfill", "lp"])


def example(name, utilisation):
    """Shortest paths would load the busiest link to `utilisation`."""
    topology = read_network(name)
    return problem_of(topology.with_demands(gravity_demands(topology, utilisation)))


def agents_options(name):
    return Options(Algorithm(name, headroom_ppm=150_000))


@each_algorithm
def test_small_changes_of_demand_move_little(name):
    churn = measure(example("abilene", 2.5), agents_options(name), trials=3)
    assert np.median(churn.one_flow) < 0.5 and max(churn.all_flows) < 2


@each_algorithm
def test_small_changes_of_capacity_move_little(name):
    problem, options = example("geant2012", 2.5), agents_options(name)
    factors = np.random.default_rng(1).uniform(0.995, 1, len(problem.links))
    links = replace(problem.links, capacity_bps=(problem.links.capacity_bps * factors).astype(np.int64))
    assert percent_moved(splits(problem, options), splits(replace(problem, links=links), options)) < 2


def test_nothing_jumps_where_demand_stops_fitting():
    """From what shortest paths carry, past the headroom, to what no routing can."""
    options, fits, last = agents_options("waterfill"), [], None
    problem = example("abilene", 0.8)
    for step in range(56):
        scaled = replace(problem.demands, bps=(problem.demands.bps * 1.02**step).astype(np.int64))
        present = splits(replace(problem, demands=scaled), options)
        assert percent_moved(last or present, present) < 5
        last = present
        if step in (0, 55):
            fits.append(solve(replace(problem, demands=scaled)).flows.allocated_bps.sum() == scaled.bps.sum())
    assert fits == [True, False]


@each_algorithm
def test_a_new_router_that_renumbers_all_moves_nothing(name):
    problem, options = example("abilene", 2.5), agents_options(name)
    links, count = problem.links, len(problem.routers)
    columns = (
        (links.sources, [count, 0]),
        (links.targets, [0, count]),
        (links.capacity_bps, links.capacity_bps[:2]),
        (links.metrics, [int(np.median(links.metrics))] * 2),
    )
    grown = Problem(
        Routers.of([*problem.routers.names, "A stub that sorts first"]),
        Links.of(*map(np.concatenate, columns), ids=np.arange(len(links) + 2)[::-1]),
        problem.demands,
    )
    assert percent_moved(splits(problem, options), splits(grown, options)) < 0.1


@each_algorithm
def test_two_equal_ways_carry_half_each(name):
    problem = network(
        [("WN", 10 * G, 10), ("NE", 10 * G, 10), ("WS", 10 * G, 10), ("SE", 10 * G, 10)], [("WE", 9 * G)]
    )
    [flow] = solve(problem, Options(Algorithm(name))).flows
    assert networks.splits(problem, flow) == {"WNE": 16, "WSE": 16}


@each_algorithm
@pytest.mark.parametrize("headroom_ppm", [0, 150_000])
def test_where_shortest_paths_fit_no_link_is_fuller_than_their_fullest(name, headroom_ppm):
    problem = example("geant2012", 0.9)
    ours, shortest = (
        (solve(problem, Options(Algorithm(each, headroom_ppm))).loads_bps / problem.links.capacity_bps).max()
        for each in (name, "shortest")
    )
    assert ours <= shortest * (1 + 1e-6) < 1


def test_the_worked_example_of_the_manual():
    cables = [("AB", 10 * G, 10), ("BD", 10 * G, 10), ("AC", 20 * G, 10), ("CD", 20 * G, 20)]
    problem = network(cables, [("AD", 8 * G), ("BD", 6 * G)])
    pairs = problem.demands.sources, problem.demands.targets

    def placed(*gigabits):
        changed = replace(problem, demands=Demands.of(*pairs, [int(each * G) for each in gigabits]))
        return [
            (round(flow.allocated_bps / G, 1), networks.splits(problem, flow))
            for flow in solve(changed).flows
        ]

    assert placed(3, 6) == [(3, {"ABD": 32}), (6, {"BD": 32})]
    assert placed(8, 6) == [(8, {"ABD": 15, "ACD": 17}), (6, {"BD": 32})]
    assert placed(8, 6.3) == [(8, {"ABD": 14, "ACD": 18}), (6.3, {"BD": 32})]
    assert placed(30, 30) == [(14.9, {"ACD": 32}), (15, {"BD": 20, "BACD": 10})]
