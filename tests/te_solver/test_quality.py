"""Against the optimum, on real networks with gravity matrices."""

from dataclasses import replace

import numpy as np
import pytest

from dsdn_topology.formats import read_network
from dsdn_topology.gravity import gravity_demands
from dsdn_topology.solving import problem_of
from te_solver import Algorithm, Options, solve

each_instance = pytest.mark.parametrize(("name", "seed"), [("abilene", 1), ("abilene", 2), ("geant2012", 3)])


def instance(name, seed, utilisation):
    """Scaled so that the best routing would load the busiest link to `utilisation`."""
    network = read_network(name)
    problem = problem_of(network.with_demands(gravity_demands(network, seed=seed)))
    loads = solve(problem, Options(Algorithm("lp", objective="utilisation"))).loads_bps
    scale = utilisation / (loads / problem.links.capacity_bps).max()
    return replace(
        problem, demands=replace(problem.demands, bps=(problem.demands.bps * scale).astype(np.int64))
    )


@each_instance
def test_everything_is_carried_where_it_can_be(name, seed):
    problem = instance(name, seed, 0.95)
    shortest = solve(problem, Options(Algorithm("shortest"))).flows
    assert (shortest.allocated_bps < shortest.demand_bps).any()
    flows = solve(problem).flows
    assert (flows.allocated_bps == flows.demand_bps).all()


@each_instance
def test_an_overload_is_shared_nearly_as_the_optimum_does(name, seed):
    problem = instance(name, seed, 2)
    ours, best = (
        solve(problem, Options(Algorithm(each))).flows.allocated_bps for each in ("waterfill", "lp")
    )
    assert np.exp(-np.abs(np.log(ours / best)).mean()) > 0.995
    assert ours.sum() > 0.99 * best.sum()
