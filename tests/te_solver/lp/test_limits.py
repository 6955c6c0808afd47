"""Paths beyond the first set, small trunks, rounding, fallbacks and bad input."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from dsdn_core.errors import InputError
from te_solver import Algorithm, Cancellation, CancelledError, ClassPolicy, Options, lp, solve
from te_solver.lp import fairness, glop, planner
from te_solver.lp.finders import Finders
from te_solver.lp.seeding import small_trunks
from te_solver.plan import Task
from tests.te_solver.lp.building import Placed, about, problem
from tests.te_solver.lp.random_problems import random_problem

LP = Options(Algorithm("lp"))
TWO_WAYS = [("AB", 100, 1), ("BD", 100, 1), ("AC", 100, 2), ("CD", 100, 2)]


def plan_directly(network, cancellation=None):
    flows, reserved = np.arange(len(network.demands)), np.zeros(len(network.links), dtype=np.int64)
    return lp.plan(Task(network, flows, LP.algorithm, reserved, 1, cancellation or Cancellation()))


def test_maximum_flow_finder_goes_round_a_shortest_path_that_blocks_the_flow():
    links = [("AB", 10, 1), ("BC", 10, 1), ("CD", 10, 1), ("AC", 10, 5), ("BD", 10, 6)]
    network = problem(links, [("AD", 1)])
    paths = Finders(network).maximum_flow(0, network.links.capacity_bps.astype(float))
    assert [path.indices.tolist() for path in paths] == [[3, 2], [0, 4]]


def test_the_duals_find_paths_that_the_finders_did_not(monkeypatch):
    monkeypatch.setattr(planner, "add_seed_paths", lambda *_: None)
    assert Placed(problem(TWO_WAYS, [("AD", 160)])).paths == about({"ABD": 100, "ACD": 60})


def test_te_chooses_among_the_routers_of_a_site():
    links = [("AB", 100, 1), ("AC", 100, 5), ("BC", 100, 1)]
    assert Placed(problem(links, [("AS", 80)], sites={"S": "BC"})).paths == about({"AB": 80})
    assert Placed(problem(links, [("AS", 160)], sites={"S": "BC"})).paths == about({"AB": 100, "AC": 60})


def test_a_small_trunk_stays_outside_the_program_and_is_carried():
    links = [("AX", 100, 1), ("EX", 100, 1), ("XD", 100, 1), ("AD", 100, 10), ("ED", 100, 3)]
    network = problem(links, [("AD", 150), ("ED", 0.05)], buckets=1024)
    shortest = Finders(network).cheapest(np.arange(2), network.links.metrics.astype(float))
    assert small_trunks(shortest, network.demands.bps, network.links.capacity_bps).tolist() == [False, True]
    assert Placed(network).rates == about({"AD": 150, "ED": 0.05})


def test_a_spare_bucket_goes_where_there_is_room():
    # The short path holds 20.6 of 32 buckets, and the nearest whole number would overload it.
    assert Placed(problem(TWO_WAYS, [("AD", 155)])).paths == about({"ABD": 96.875, "ACD": 58.125})


def test_rounding_drops_no_path_that_the_demand_needs():
    assert Placed(problem(TWO_WAYS, [("AD", 150)], buckets=2)).paths == about({"ABD": 75, "ACD": 75})


def test_traffic_of_routers_that_run_shortest_is_left_its_room():
    network = problem(TWO_WAYS, [("AD", 80), ("BD", 60)])
    placement = solve(network, Options(LP.algorithm, exceptions=((1, Algorithm("shortest")),)))
    assert (placement.loads_bps / 1e6).tolist() == about([40, 100, 40, 40])


@pytest.mark.parametrize(
    ("links", "demands", "expected"),
    [
        pytest.param(TWO_WAYS, [], {}, id="no demand"),
        pytest.param(TWO_WAYS, [("AD", 0)], {"AD": 0}, id="zero demand"),
        pytest.param(TWO_WAYS, [("DA", 5), ("AD", 5)], {"AD": 5}, id="no way back"),
        pytest.param([("AB", 0, 1)], [("AB", 5)], {"AB": 0}, id="no capacity"),
        pytest.param([("AB", 9, 0), ("AB", 9, 0)], [("AB", 20)], {"AB": 18}, id="parallel, metric zero"),
        pytest.param(
            [("AB", 0.064, 1), ("BC", 8e5, 2**32 - 1), ("BC", 8e5, 1)],
            [("AC", 1), ("BC", 1e9)],
            {"AC": 0.064, "BC": 1.6e6},
            id="64 kbit/s beside 800 Gbit/s",
        ),
    ],
)
@pytest.mark.parametrize("objective", ["cost", "utilisation"])
def test_odd_networks_solve(links, demands, expected, objective):
    policies = [ClassPolicy(chain=("fairness", objective, "diverse"))] * 3
    assert Placed(problem(links, demands), *policies).rates == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("module", "limit", "reason"),
    [
        (planner, "MAX_TRUNKS", "has 60 trunks with demand, and lp takes up to 1"),
        (planner, "MAX_LINKS", "has 44 links, and lp takes up to 1"),
        (fairness, "MAX_ROUNDS", "need more than 1 programs"),
        (glop, "MAX_ITERATIONS", "GLOP found no optimum within 1 iterations"),
    ],
)
def test_past_a_limit_waterfill_runs_and_the_placement_says_so(monkeypatch, module, limit, reason):
    monkeypatch.setattr(module, limit, 1)
    network = random_problem(0, routers=14, flows=60, plain=True)
    placement = solve(network, LP)
    [warning] = placement.warnings
    assert "fell back to waterfill" in warning and reason in warning
    assert (placement.algorithm, placement.digest) == ("waterfill", solve(network).digest)


def test_a_cancelled_solve_stops_before_its_next_program():
    checks = []

    def cancel_at_the_third():
        checks.append(None)
        if len(checks) == 3:
            raise CancelledError

    network = random_problem(0, routers=14, flows=60, plain=True)
    with pytest.raises(CancelledError):
        plan_directly(network, SimpleNamespace(check=cancel_at_the_third))


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        ({"objective": "speed"}, "objective is 'speed'"),
        ({"class_policies": (ClassPolicy(),)}, "1 class policies for 3 classes"),
        ({"class_policies": (ClassPolicy(400_000),) * 3}, "add up to more than 1"),
        ({"class_policies": (ClassPolicy(-1),) * 3}, "negative committed share"),
        ({"class_policies": (ClassPolicy(chain=("latency",)),) * 3}, "'high' has the step 'latency'"),
        ({"class_policies": (ClassPolicy(chain=("cost", "cost")),) * 3}, "'cost' twice"),
        ({"class_policies": (ClassPolicy(chain=("cost", "fairness")),) * 3}, "fairness first"),
        ({"class_policies": (ClassPolicy(max_backup_stretch_percent=50),) * 3}, "stretch below 1"),
    ],
)
def test_a_bad_policy_is_refused(algorithm, message):
    with pytest.raises(InputError, match=message):
        solve(problem(TWO_WAYS, [("AD", 1)]), Options(Algorithm("lp", **algorithm)))


def test_other_algorithms_do_not_load_or_tools():
    script = (
        "import sys; from te_solver import *; import te_solver.lp;"
        "solve(Problem(Routers.of('AB'), Links.of([0], [1], 9), Demands.of([0], [1], 99)));"
        "print(sorted({'ortools', 'scipy'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
