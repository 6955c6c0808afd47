import json

import numpy as np

from dsdn_lab.bench.backbone import backbone
from te_solver import Algorithm, Options, solve
from tests.support import dsdn


def test_the_backbone_is_connected_and_too_tight_for_shortest_paths():
    problem = backbone(routers=300, flows=80_000)
    placement = solve(problem, Options(Algorithm("shortest")))
    assert len(placement.flows) == 80_000
    assert np.any(placement.flows.allocated_bps < placement.flows.demand_bps)


def test_the_benchmark_reports_time_memory_and_quality():
    result = dsdn("bench", "solver", "--routers", 30, "--flows", 500, "--trials", 1, "--no-ngraph", "--json")
    assert result.returncode == 0, result.stderr
    figures = json.loads(result.stdout)["figures"]
    assert {"ratio_x1", "ratio_x2", "ratio_warm", "rpc", "memory"} <= figures.keys()
    assert figures["ratio_agent"]["dsdn"]["median"] > 0 and figures["memory_10x"]["dsdn"]["median"] > 0
    assert figures["churn_one"]["met"] and figures["churn_all"]["met"]
    assert figures["carried_x1"]["met"] and figures["starved_x2"]["met"] and figures["fairness"]["met"]
