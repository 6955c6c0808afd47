import json

import pytest

from dsdn_ops.compare import compare, protected_share
from te_solver import Algorithm, Options, solve
from te_solver.lp import planner
from tests.support import dsdn
from tests.te_solver.lp.building import problem

TWO_WAYS = [("AB", 100, 1), ("BD", 100, 1), ("AC", 100, 2), ("CD", 100, 2)]


def figures(network, options=None):
    return {each.algorithm: each for each in compare(network, options or Options())}


def test_figures_of_a_flow_that_needs_both_paths():
    results = figures(problem(TWO_WAYS, [("AD", 400)]))
    shortest, lp = results["shortest"], results["lp"]
    assert (shortest.carried, shortest.fairness, shortest.stretch) == pytest.approx((0.25, 0.5, 1), rel=1e-6)
    assert (lp.carried, lp.fairness, lp.stretch) == pytest.approx((0.5, 1, 1.5), rel=1e-6)
    assert (shortest.protected, lp.protected) == (0, 1)


def test_lp_is_judged_against_the_optimum_and_not_against_itself():
    assert figures(problem(TWO_WAYS, [("AD", 400)], max_paths=1))["lp"].fairness == pytest.approx(
        0.5, rel=1e-6
    )


def test_the_objective_reaches_lp():
    results = figures(problem(TWO_WAYS, [("AD", 80)]), Options(Algorithm(objective="utilisation")))
    assert [each.max_utilisation for each in results.values()] == pytest.approx([0.8, 0.8, 0.4])


def test_unreachable_demand_is_not_carried():
    assert figures(problem(TWO_WAYS, [("AD", 10), ("DA", 30)]))["lp"].carried == 0.25


def test_no_demand_compares():
    assert {(each.carried, each.fairness) for each in figures(problem(TWO_WAYS, [])).values()} == {(1, 1)}


def test_fairness_is_unknown_where_lp_falls_back(monkeypatch):
    monkeypatch.setattr(planner, "MAX_LINKS", 1)
    results = figures(problem(TWO_WAYS, [("AD", 400)]))
    assert results["lp"].ran == "waterfill" and results["lp"].warnings
    assert {each.fairness for each in results.values()} == {None}


@pytest.mark.parametrize(("risks", "expected"), [((), 1), (("AB BD",), 1), (("AB CD",), 0)])
def test_two_paths_protect_unless_one_risk_group_hits_both(risks, expected):
    network = problem(TWO_WAYS, [("AD", 200)], risks=risks)
    assert protected_share(network, solve(network)) == expected


def test_the_command_prints_a_table_or_json():
    arguments = "solve", "abilene", "--scale", 3, "--compare"
    rows = json.loads(dsdn(*arguments, "--json").stdout)["algorithms"]
    assert [row["ran"] for row in rows] == ["shortest", "waterfill", "lp"]
    assert rows[0]["fairness"] < 0.99 < rows[2]["fairness"]
    heading, *lines = dsdn(*arguments).stdout.splitlines()
    assert heading.split()[:3] == ["ALGORITHM", "CARRIED", "FAIRNESS"]
    assert lines[2].split()[:3] == ["lp", f"{rows[2]['carried']:.2%}", f"{rows[2]['fairness']:.4f}"]
