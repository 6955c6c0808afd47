"""What holds on any network: validity, determinism, priority and short paths."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from te_solver import Algorithm, Cancellation, CancelledError, Options, TreeCache, solve
from te_solver.solver import VERSIONS
from tests.te_solver.networks import assert_valid, drain, members, random_problem, shuffled, usable_graph

SEEDS = range(60)
ALGORITHMS = {
    "waterfill": Algorithm(),
    "headroom": Algorithm(headroom_ppm=150_000),
    "plain": Algorithm(improve=False),
    "shortest": Algorithm("shortest"),
}
each_algorithm = pytest.mark.parametrize("name", ALGORITHMS)

# Routers of one version must agree. If these change, raise the version in te_solver/solver.py.
RECORDED = {
    "waterfill": (2, "6cb7a11e5d59c64c4c7227b789abc18307a48db9491608a2"),
    "headroom": (2, "1bafa11ef23dc64c543589b0d885c18334edb82965204e47"),
    "plain": (2, "013518c39d5d5a00506558124d69a8956cec390d194e071d"),
    "shortest": (2, "264ea11e7007b5c9b8d08db29139c1836b8449722d678ce3"),
}


def large_problem():
    """Enough work for several threads, and more routers than a pass has batches."""
    problem = random_problem(2, most_routers=150)
    assert len(problem.routers) > 130
    return replace(problem, demands=problem.demands.take(np.arange(3000)))


@each_algorithm
def test_placements_are_valid(name):
    for seed in SEEDS:
        problem = random_problem(seed)
        assert_valid(problem, solve(problem, Options(ALGORITHMS[name])))


@each_algorithm
def test_neither_order_nor_cache_changes_the_placement(name):
    options, cache = Options(ALGORITHMS[name]), TreeCache()
    for seed in SEEDS:
        problem = random_problem(seed, most_routers=7)
        # The cache thus holds trees of other networks, of this one, and of this one with other links.
        for variant in problem, drain(problem, 0, 1, 2), problem:
            warm = solve(shuffled(variant, seed), options, cache=cache)
            assert warm.digest == solve(variant, options).digest


@pytest.mark.parametrize("name", ["headroom", "shortest"])
def test_threads_do_not_change_the_placement(name):
    problem, options = large_problem(), Options(ALGORITHMS[name])
    one, several = (solve(problem, options, threads=threads) for threads in (1, 3))
    assert list(one.flows) == list(several.flows) and one.digest == several.digest


@each_algorithm
def test_recorded_digests(name):
    algorithm = ALGORITHMS[name]
    problems = [random_problem(seed, most_routers=16) for seed in range(11)]
    problems.append(large_problem() if algorithm.improve else random_problem(11))
    digests = "".join(solve(problem, Options(algorithm)).digest[:4] for problem in problems)
    assert (VERSIONS[algorithm.name], digests) == RECORDED[name]


def test_the_digest_tells_placements_apart():
    problem = random_problem(5)
    used = int(solve(problem).loads_bps.argmax())
    more = replace(problem, demands=replace(problem.demands, bps=problem.demands.bps + 1))
    assert len({solve(each).digest for each in (problem, drain(problem, used), more)}) == 3


def test_a_headend_gets_its_part_of_the_same_placement():
    problem = random_problem(5)
    whole = solve(problem)
    for headend in range(len(problem.routers)):
        part = solve(problem, Options(headend=headend))
        assert list(part.flows) == [flow for flow in whole.flows if flow.source == headend]
        assert list(part.unreachable) == [flow for flow in whole.unreachable if flow.source == headend]
        assert (part.digest, part.loads_bps.tolist()) == (whole.digest, whole.loads_bps.tolist())


def test_lower_classes_do_not_disturb_the_highest():
    for seed in SEEDS:
        problem = random_problem(seed)
        alone = replace(problem, demands=problem.demands.take(problem.demands.classes == 0))
        assert [flow for flow in solve(problem).flows if flow.traffic_class == 0] == list(solve(alone).flows)


@pytest.mark.parametrize("name", ["waterfill", "shortest"])
def test_without_congestion_every_path_is_a_shortest(name):
    for seed in SEEDS:
        problem = random_problem(seed)
        problem = replace(
            problem,
            routers=replace(problem.routers, max_hops=0 * problem.routers.max_hops),
            links=replace(problem.links, capacity_bps=np.full(len(problem.links), 10**15)),
            demands=replace(problem.demands, bps=problem.demands.bps // 100),
        )
        for flow in solve(problem, Options(ALGORITHMS[name])).flows:
            graph = usable_graph(problem, flow.source)
            lengths = nx.single_source_dijkstra_path_length(graph, flow.source, weight="metric")
            least = min(lengths[router] for router in members(problem, flow.target) & lengths.keys())
            assert {problem.links.metrics[list(path.links)].sum() for path in flow.paths} == {least}
            assert flow.allocated_bps == flow.demand_bps


def test_a_cancelled_solve_raises_and_leaves_the_cache_sound():
    problem, cache, cancellation = large_problem(), TreeCache(), Cancellation()
    cancellation.cancel()
    with pytest.raises(CancelledError):
        solve(problem, threads=3, cache=cache, cancellation=cancellation)
    options = Options(ALGORITHMS["shortest"])
    assert solve(problem, options, cache=cache).digest == solve(problem, options).digest
