"""A planner's questions, on a square whose answers can be worked out by hand."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import pytest
from pytest import approx

from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import solver_pb2_grpc
from te_solver import Options, solve, wire
from tests.dsdn_cli.test_solve import run, solved

# From w to e by n, which is short, or by s. =tail hangs off e.
SQUARE = """
routers: [w, n, s, e, =tail]
links: [[w, n, 10G, 1], [n, e, 10G, 1], [w, s, 30G, 5], [s, e, 30G, 5], [e, =tail, 100G, 1]]
demands: [[w, e, 16G], [n, w, 1G], [=tail, e, 1G]]
"""


@pytest.fixture
def square(tmp_path):
    (path := tmp_path / "square.yaml").write_text(SQUARE)
    return path


def test_failed_links_keep_their_places(square):
    placement = solved(square, "--fail-link", "s", "w", "--fail-link", "e", "=tail")
    assert [n for n, link in enumerate(placement["links"]) if link.get("failed")] == [4, 5, 8, 9]
    assert [link["load_bps"] for link in placement["links"][4:]] == [0] * 6
    assert placement["summary"]["carried"] == approx(11 / 18)
    assert [flow["source"] for flow in placement["unreachable"]] == ["=tail"]
    with pytest.raises(InputError, match="--fail-link: there is no link between 'w' and 'e'"):
        solved(square, "--fail-link", "w", "e")


def test_failures_come_after_the_gravity_model():
    healthy, failed = (solved("abilene", "--summary", *flags) for flags in ([], ["--fail-router", "denver"]))
    assert (
        healthy["summary"]["demand_bps"]
        == failed["summary"]["demand_bps"]
        > failed["summary"]["allocated_bps"]
    )
    assert not {"links", "flows", "unreachable"} & set(failed)


def test_a_dead_routers_own_traffic_is_shown_apart(square):
    text = run("solve", square, "--fail-router", "n")
    assert "1 Gbit/s starts or ends at a dead router; 100% of the rest" in text and "No path" not in text


def test_the_overload_of_shortest_paths_is_shown_in_full(square):
    placement = solved(square, "--algorithm", "shortest")
    assert (placement["summary"]["max_utilisation"], placement["summary"]["max_offered_utilisation"]) == (
        1,
        1.6,
    )
    assert (placement["links"][0]["load_bps"], placement["links"][0]["offered_bps"]) == (10e9, 16e9)
    assert "offered 160.0%" in run("solve", square, "--algorithm", "shortest")


def test_growth(square):
    growth = solved(square, "--growth", "--summary")["growth"]
    assert (growth["healthy"], growth["worst"]) == approx((40 / 16, 10 / 16), rel=0.01)
    assert growth["worst_failure"] in ("link w – s", "link s – e", "router s")
    assert (growth["shortest"]["healthy"], growth["shortest"]["worst"]) == approx((10 / 16, 10 / 16))
    assert (growth["failures"], growth["cutting"]) == (10, ["link e – =tail"])
    assert solved(square, "--scale", growth["healthy"])["summary"]["carried"] == approx(1)
    assert "×0.625" in run("solve", square, "--growth")


@pytest.mark.parametrize("command", ["solve", "simulate"])
def test_a_name_stays_text_in_a_spreadsheet(square, tmp_path, command):
    run(command, square, "--csv", tmp_path / "links.csv", "--html", tmp_path / "page.html")
    rows = list(csv.DictReader((tmp_path / "links.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[9]["source"], rows[9]["capacity_bps"]) == ("'=tail", "100000000000")
    assert "assumed 1 ms (--delay-ms)" in (tmp_path / "page.html").read_text("utf-8")


class Longest(solver_pb2_grpc.SolverServicer):
    """Prefers what has the highest metric, and knows nothing of policies."""

    def spoil(self, flows):
        return flows

    def Solve(self, request, context):
        problem, options = wire.from_request(request)
        links = replace(problem.links, metrics=10 - problem.links.metrics)
        ours = replace(problem, links=links, policies=None)
        placement = solve(ours, Options(replace(options.algorithm, name="shortest")))
        return wire.to_response(replace(placement, algorithm="longest", flows=self.spoil(placement.flows)))


@pytest.fixture
def own_solver(tmp_path_factory):
    address, solver = f"unix:{tmp_path_factory.mktemp('s')}/sock", Longest()
    server = grpc.server(ThreadPoolExecutor(1))
    solver_pb2_grpc.add_SolverServicer_to_server(solver, server)
    server.add_insecure_port(address)
    server.start()
    yield address, solver
    server.stop(None)


def test_a_solver_of_ones_own(square, own_solver):
    address, solver = own_solver
    placement = solved(square, "--solver", address, "--scale", 0.5)
    assert (placement["algorithm"], placement["links"][4]["load_bps"]) == ("longest", 8e9)
    report = json.loads(
        run("simulate", square, "--set", f"te.solver={address}", "--failures", "links", "--json")
    )
    assert report["links"][0]["dsdn"]["healthy"] == 0 < report["links"][0]["igp"]["healthy"]
    solver.spoil = lambda flows: replace(flows, links=flows.links[::-1])
    for command in "solve", "simulate":
        with pytest.raises(OperationError, match="does not lead from its source"):
            run(command, square, "--solver", address)
        with pytest.raises(OperationError, match=r"solver at unix:.*absent: cannot connect"):
            run(command, square, "--solver", address + "absent")
