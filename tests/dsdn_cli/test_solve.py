"""`dsdn solve`, `dsdn convert` and `dsdn simulate`, as a user runs them."""

import json
from collections import Counter
from datetime import UTC, datetime
from html.parser import HTMLParser

import pytest
from pytest import approx
from typer.testing import CliRunner

import te_solver
from dsdn_cli.main import build_app
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto.debug_pb2 import Snapshot
from dsdn_ops.snapshot import encode_bundle
from dsdn_topology.formats import read_network
from dsdn_topology.solving import problem_of
from te_solver.wire import to_request
from tests.support import dsdn

HOSTILE = "<script>alert(1)</script>\x1b[2J"
NETWORK = {
    "routers": ["a", "z", HOSTILE, "alone"],
    "links": [["a", "z", "1G"], ["a", HOSTILE, "1G"], [HOSTILE, "z", "1G"]],
    "demands": [["a", "z", "1.5G"], ["a", "alone", "500M", "critical"]],
}


@pytest.fixture
def topology(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(NETWORK))
    return tmp_path / "net.json"


def run(*arguments):
    result = CliRunner().invoke(build_app(arguments[0]), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def solved(*arguments):
    return json.loads(run("solve", *arguments, "--json"))


def test_the_contracts_json(topology):
    result = dsdn("solve", topology, "--json")
    placement = json.loads(result.stdout)
    assert "--metric" in result.stderr
    assert (placement["algorithm"], placement["routers"]) == ("waterfill", NETWORK["routers"])
    assert placement["links"][1] == {
        "source": "z",
        "target": "a",
        "capacity_bps": 10**9,
        "metric": 10,
        "load_bps": 0,
        "offered_bps": 0,
    }
    (flow,), (lost,) = placement["flows"], placement["unreachable"]
    assert (flow["source"], flow["class"], flow["demand_bps"], flow["allocated_bps"]) == (
        "a",
        "default",
        15e8,
        15e8,
    )
    assert sorted(path["links"] for path in flow["paths"]) == [[0], [2, 4]]
    assert (lost["target"], lost["class"], lost["paths"]) == ("alone", "critical", [])
    assert placement["summary"]["carried"] == 0.75
    assert (
        placement["summary"]["max_utilisation"] == max(link["load_bps"] for link in placement["links"]) / 1e9
    )


@pytest.mark.parametrize(
    ("flags", "carried_bps"),
    [
        (["--algorithm", "shortest"], 1e9),
        (["--max-hops", 1], 1e9),
        (["--scale", 2], 2e9),
        (["--algorithm", "lp", "--objective", "utilisation"], 15e8),
    ],
)
def test_flags_reach_the_solver(topology, flags, carried_bps):
    assert solved(topology, *flags)["flows"][0]["allocated_bps"] == approx(carried_bps, rel=1e-6)


def test_headroom_is_kept_only_when_asked(topology):
    plain, roomy = (solved(topology, "--scale", 0.6, *flags) for flags in ([], ["--headroom", 0.4]))
    assert plain["summary"]["max_utilisation"] == 0.9
    assert roomy["summary"]["max_utilisation"] <= 0.6


def test_backups_stay_out_of_the_paths(topology):
    placement = solved(
        topology, "--scale", 0.1, "--algorithm", "lp", "--chain", "default=fairness,cost,diverse"
    )
    (flow,) = placement["flows"]
    assert ([path["links"] for path in flow["paths"]], flow["backups"]) == (
        [[0]],
        [{"links": [2, 4], "weight": 0}],
    )


def test_the_gravity_model_is_seeded_and_scaled():
    first, again, other = (solved("abilene", "--algorithm", "shortest", "--seed", seed) for seed in (1, 1, 2))
    assert first["digest"] == again["digest"] != other["digest"]
    assert (len(first["flows"]), first["summary"]["max_utilisation"]) == (110, approx(0.7, rel=1e-3))
    demand = {(flow["source"], flow["target"]): flow["demand_bps"] for flow in first["flows"]}
    ratios = [demand[source, "Denver"] / demand[source, "Houston"] for source in ("Seattle", "Chicago")]
    assert ratios[0] == approx(ratios[1], rel=1e-4)


def test_a_converted_file_solves_alike(tmp_path):
    run("convert", "geant2012", "--utilisation", 1.2, "-o", tmp_path / "geant.yaml")
    assert solved(tmp_path / "geant.yaml")["digest"] == solved("geant2012", "--utilisation", 1.2)["digest"]
    assert run("convert", tmp_path / "geant.yaml") == (tmp_path / "geant.yaml").read_text()
    with pytest.raises(InputError, match="would be overwritten"):
        run("convert", tmp_path / "geant.yaml", "-o", tmp_path / "geant.yaml")


def test_a_snapshot_gives_the_routers_digest(topology, tmp_path):
    problem = problem_of(read_network(topology), max_hops=13)
    options = te_solver.Options(te_solver.Algorithm(headroom_ppm=300_000), headend=1)
    snapshot = Snapshot(
        problem=to_request(problem, options), placement_digest=te_solver.solve(problem, options).digest
    )
    (bundle := tmp_path / "bundle").write_bytes(encode_bundle([snapshot], {}, datetime.now(UTC)))
    assert f"digest {snapshot.placement_digest}, as the router had" in run("solve", bundle)
    assert solved(bundle, "--algorithm", "shortest")["digest"] != snapshot.placement_digest
    snapshot.placement_digest = "0123"
    bundle.write_bytes(encode_bundle([snapshot], {}, datetime.now(UTC)))
    with pytest.raises(OperationError, match="the router had 0123"):
        run("solve", bundle)


def tags_of(path):
    tags, parser = Counter(), HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.update([tag])
    parser.feed(path.read_text(encoding="utf-8"))
    return tags


def test_names_stay_text_in_the_summary_and_the_map(topology, tmp_path):
    summary = run("solve", topology, "--html", tmp_path / "map.html")
    assert "carries 75.0% of 2 Gbit/s" in summary and "No path for 1 flow" in summary
    assert "</script>\\x1b[2J" in summary and "\x1b" not in summary
    assert "<script>alert" not in (tmp_path / "map.html").read_text(encoding="utf-8")


def test_simulate_writes_tables_json_and_a_page(topology, tmp_path):
    tables = run("simulate", topology, "--html", tmp_path / "report.html")
    assert "modelled" in tables and "dSDN loses 25.0%" in tables and "\x1b" not in tables
    tags = tags_of(tmp_path / "report.html")
    assert (tags["svg"], tags["table"], tags["script"], tags["img"]) == (4, 9, 0, 0)
    text = run("simulate", topology, "--json")
    assert text == run("simulate", topology, "--json")
    report = json.loads(text)
    assert Counter(event["kind"] for event in report["events"]) == {"link": 3, "router": 3}
    harm = [report["events"][index]["systems"]["dsdn"]["bad_seconds"] for index in report["ranking"]]
    assert harm == sorted(harm, reverse=True)
    assert report["systems"]["dsdn"]["bad_seconds"] == approx(sum(harm), rel=1e-4)
    assert list(report["bypasses"]) == ["shortest", "capacity", "k-shortest", "k-capacity"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "nowhere.gml"], "nowhere.gml: no such file"),
        (["solve", "abilene", "--scale", "nan"], "finite"),
        (["simulate", "abilene", "--capacity", "fast"], "--capacity: "),
    ],
)
def test_bad_input_exits_2(arguments, message):
    result = dsdn(*arguments, "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr and "Traceback" not in result.stderr
