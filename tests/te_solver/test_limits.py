"""Problems that are small to state, and would be too large to answer."""

import numpy as np
import pytest

from te_solver import BypassPolicy, Demands, Links, Problem, RiskGroup, Routers, loading, plan_bypasses, solve
from te_solver.checks import TooLargeError
from tests.te_solver.networks import G, network


def test_paths_with_too_many_hops_in_all_are_refused(monkeypatch):
    problem = network([("AB", G, 1), ("BC", G, 1)], [("AC", 1), ("CA", 1)])
    monkeypatch.setattr(loading, "MAX_HOPS_IN_ALL", 4)
    assert len(solve(problem).flows.links) == 4
    monkeypatch.setattr(loading, "MAX_HOPS_IN_ALL", 3)
    with pytest.raises(TooLargeError, match="more than 3 hops"):
        solve(problem)


def test_too_many_shared_risks_are_refused():
    count = 5000
    links = Links.of(np.zeros(count, int), 1, G)
    everything = RiskGroup("earth", tuple(range(count)))
    problem = Problem(Routers.of("AB"), links, Demands.of([], [], []), risk_groups=(everything,))
    with pytest.raises(TooLargeError, match="share a risk group"):
        plan_bypasses(problem, np.zeros(count, int), BypassPolicy())
