"""The commands on a lab of real agents, solvers and in-memory routers. Each test leaves it as it was."""

import contextlib
import json
import select
import subprocess
from pathlib import Path

import grpc
import pytest
import yaml
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_core import rpc
from dsdn_core.proto import gribi_pb2 as gribi
from dsdn_core.proto.gribi_pb2_grpc import gRIBIStub
from dsdn_lab.lab.state import find_lab
from tests.dsdn_cli.browser import click_router, texts
from tests.support import DSDN, dsdn, wait_for

pytestmark = pytest.mark.lab

# West reaches East by NEAR or, at twice the metric, by FAR. Its demand needs both.
NEAR, FAR = "[bold]x", "<script>alert(1)</script>"
NETWORK = {
    "name": "diamond",
    "routers": [{"name": name} for name in ("West", NEAR, FAR, "East")],
    "links": [
        {"source": end, "target": middle, "capacity": "10M", "metric": metric}
        for middle, metric in ((NEAR, 10), (FAR, 20))
        for end in ("West", "East")
    ],
}


@pytest.fixture(scope="module", autouse=True)
def lab(tmp_path_factory):
    directory = tmp_path_factory.mktemp("operating")
    (directory / "network.yaml").write_text(yaml.safe_dump(NETWORK))
    (directory / "demands.csv").write_text("source,target,rate\nWest,East,12M\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DSDN_LAB_DIR", str(directory / "labs"))
        files = [directory / "network.yaml", "--demands", directory / "demands.csv"]
        # Slow hellos and no periodic audit: only what a test does may change anything.
        settings = ["--set", "hello.multiplier=20", "--set", "router.audit_interval_s=3600"]
        run("lab", "up", *files, "--forwarder", "memory", *settings)
        try:
            yield find_lab()
        finally:
            run("lab", "down")


def run(*arguments, status=0):
    result = dsdn(*arguments)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def ask(*arguments, status=0):
    return json.loads(run(*arguments, "--json", status=status).stdout)


def transit():
    """The routers that West's traffic to East crosses."""
    (route,) = ask("show", "paths", "--router", "West", "--to", "East", "--class", "default")["routes"]
    return {path["routers"][1] for path in route["paths"]}


@contextlib.contextmanager
def running(*arguments):
    """Yields a function that reads the command's next line."""
    with subprocess.Popen([*DSDN, *arguments], stdout=subprocess.PIPE, bufsize=0) as process:

        def next_line():
            assert select.select([process.stdout], [], [], 60)[0], "the command says nothing"
            return process.stdout.readline().decode()

        try:
            yield next_line
        finally:
            process.terminate()


async def delete_label(address, label):
    """As another gRIBI client would, which outbids the agent."""
    election = gribi.Uint128(high=1)
    parameters = gribi.SessionParameters(
        redundancy="SINGLE_PRIMARY", persistence="PRESERVE", ack_type="RIB_AND_FIB_ACK"
    )
    operation = gribi.AFTOperation(
        id=1, network_instance="DEFAULT", op="DELETE", mpls={"label_uint64": label}, election_id=election
    )
    async with rpc.open_channel(address) as channel:
        call = gRIBIStub(channel).Modify(timeout=60)
        for request in ({"params": parameters}, {"election_id": election}, {"operation": [operation]}):
            await call.write(gribi.ModifyRequest(**request))
            reply = await call.read()
        assert reply.result[0].status == gribi.AFTResult.FIB_PROGRAMMED


@pytest.mark.parametrize("table", ["status", "neighbors", "topology", "paths", "bypasses", "fib", "events"])
def test_every_table_shows_names_as_they_are(table):
    shown = run("show", table).stdout
    assert NEAR in shown
    assert FAR in shown
    assert "\x1b" not in shown


def test_json_is_the_reply_of_the_api():
    demand = {
        "router": "West",
        "source": "West",
        "target": "East",
        "trafficClass": "default",
        "bps": "12000000",
    }
    assert ask("show", "demands") == {"demands": [demand]}
    assert "did you mean 'West'?" in run("show", "demands", "--router", "Wset", status=2).stderr


def test_one_agent_tells_of_the_whole_network(lab):
    west = "--target", lab.router("West").debug_address
    report = ask("check", *west, "--wait", "60")
    assert set(report["flooded"]) == {each["router"] for each in report["unread"]} == {NEAR, FAR, "East"}
    (status,) = ask("show", "status", *west)["statuses"]
    assert {each["state"] for each in status["others"]} == {"reporting"}
    assert "sends no probes" in run("ping", "West", "East", status=1).stderr


def test_any_agent_can_trace_for_another(lab):
    (own,) = ask("trace", "West", lab.router("East").host_ipv4, "--class", "default")["routes"]
    (computed,) = ask(
        "trace", "West", "East", "--class", "default", "--target", lab.router(FAR).debug_address
    )["routes"]
    assert computed["paths"] == own["paths"]
    why = {path["routers"][1]: path["why_not_shortest"] for path in own["paths"]}
    assert why[NEAR] is None
    assert "is full" in why[FAR]
    (idle,) = ask("trace", "East", "West", "--target", lab.router(FAR).debug_address)["routes"]
    assert [(path["routers"], path["labels"]) for path in idle["paths"]] == [(["East", NEAR, "West"], None)]


async def test_check_names_a_deleted_label_and_the_agent_repairs_it(lab):
    (route,) = ask("trace", "West", "East", "--class", "default")["routes"]
    (label,) = next(path["labels"] for path in route["paths"] if NEAR in path["routers"])
    await delete_label(lab.router(NEAR).address("router"), label)
    findings = ask("check", status=1)["findings"]
    assert {(each["stage"], each["router"]) for each in findings} == {("fib", NEAR)}
    assert any(
        f"label {label} has no entry" in each["text"] and "West → East" in each["text"] for each in findings
    )
    assert run("check", "--wait", "60").stdout.splitlines()[-1].startswith("OK: 4 routers")


def test_a_drain_does_what_its_dry_run_says():
    effect = ask("drain", NEAR, "--dry-run")
    assert [(move["from"][1], move["to"][1]) for move in effect["moves"]] == [(NEAR, FAR)]
    assert effect["unplaced_bps"] == {"before": 0, "after": 2_000_000}
    assert transit() == {NEAR, FAR}
    assert len(ask("drain", NEAR)["confirmed"]) == 4
    assert transit() == {FAR}
    assert f"{NEAR} is drained" in run("trace", "West", "East").stdout
    run("undrain", NEAR)
    assert transit() == {NEAR, FAR}


def test_a_link_s_drain_is_lifted_from_either_end():
    run("drain", "West", NEAR)
    assert transit() == {FAR}
    assert "All demand would fit" in run("undrain", NEAR, "West", "--dry-run").stdout
    run("undrain", NEAR, "West")
    assert transit() == {NEAR, FAR}
    assert "has no link to" in run("drain", "West", "East", status=2).stderr


def test_a_metric_does_what_its_dry_run_says_and_survives_a_restart(lab):
    def metrics():
        (view,) = ask("show", "topology", "--router", "West")["views"]
        return [
            link["metric"] for link in view["links"] if {link["source"], link["target"]} == {"West", NEAR}
        ]

    effect = ask("metric", "set", "West", NEAR, "100", "--dry-run")
    assert [(move["from"][1], move["to"][1]) for move in effect["moves"]] == [(NEAR, FAR)]
    alone = "--target", lab.router("West").debug_address
    assert "--one-way" in run("metric", "set", "West", NEAR, "100", *alone, status=1).stderr
    assert metrics() == [10, 10]
    run("metric", "set", "West", NEAR, "100")
    wait_for(
        lambda: (
            "metric 100" in Path(lab.router("West").directory, "agent-state/agent-events.jsonl").read_text()
        ),
        "the write",
    )
    run("lab", "stop", "West", "agent")
    run("lab", "start", "West", "agent")
    assert f"Metrics set by command: West ↔ {NEAR}" in ask("check", "--wait", "60")["notes"]
    assert metrics() == [100, 100]
    assert "now has metric 100" in run("show", "events", "--router", "West", "--last", "1000").stdout
    run("metric", "unset", NEAR, "West")
    assert metrics() == [10, 10]


def test_a_router_that_is_cut_off_fails_check_until_it_is_forgotten_from_afar(lab):
    west = "--target", lab.router("West").debug_address
    assert "can still be reached" in run("forget", "East", status=2).stderr
    try:
        for middle in NEAR, FAR:
            run("lab", "link", "East", middle, "down")
        wait_for(lambda: "it cannot be reached" in dsdn("check", *west, "--wait", "0").stdout, "the finding")
        assert {link["router"] for link in ask("forget", "East", *west, "--wait", "60")["links"]} == {
            NEAR,
            FAR,
        }
        assert "East" not in ask("check", *west, "--wait", "60")["flooded"]
    finally:
        for middle in NEAR, FAR:
            run("lab", "link", "East", middle, "up")
    run("check", "--wait", "60")


def test_an_edge_port_that_is_shut_fails_check_until_it_is_forgotten_from_afar(lab):
    def set_enabled(enabled):
        request = gnmi_pb2.SetRequest()
        path = gnmi_path("interfaces/interface[name=host0]/config/enabled")
        request.update.add(path=path, val={"bool_val": enabled})
        with grpc.insecure_channel(lab.router("East").address("router")) as channel:
            gnmi_pb2_grpc.gNMIStub(channel).Set(request, timeout=60)

    west = "--target", lab.router("West").debug_address
    assert "nothing wrong" in run("forget", "East", "--port", "host0", "--wait", "0", status=2).stderr
    set_enabled(False)
    try:
        wait_for(lambda: "host0" in str(ask("show", "status", *west)), "the problem")
        assert "host0 is down" in " ".join(run("check", *west, "--wait", "0", status=1).stdout.split())
        run("forget", "East", "--port", "host0", *west, "--wait", "60")
        run("check", *west, "--wait", "60")
    finally:
        set_enabled(True)
    run("check", "--wait", "60")


def test_the_red_button_as_a_watcher_sees_it():
    with running("show", "topology", "--router", "East", "--json", "--watch") as next_line:
        assert not json.loads(next_line())["views"][0]["teOff"]
        run("te", "off", "--router", FAR)
        assert transit() == {NEAR}
        wait_for(lambda: json.loads(next_line())["views"][0]["teOff"], "the watcher to see it")
    run("te", "on")
    assert transit() == {NEAR, FAR}


def test_a_snapshot_solves_to_the_routers_digest(tmp_path):
    (status,) = ask("show", "status", "--router", "West")["statuses"]
    run("snapshot", tmp_path / "bundle.zip")
    assert ask("solve", tmp_path / "bundle.zip")["digest"] == status["placementDigest"]
    (tmp_path / "notes.txt").write_text("keep me")
    run("snapshot", tmp_path / "notes.txt", status=2)
    assert (tmp_path / "notes.txt").read_text() == "keep me"


def test_the_live_map_follows_a_failure_that_check_accepts(lab, browser):
    with running("web", "--listen", "127.0.0.1:0", "--target", lab.router(FAR).debug_address) as next_line:
        browser.get(next_line().split()[-1])
        assert set(wait_for(lambda: texts(browser, ".label"), "the map")) == {"West", NEAR, FAR, "East"}
        click_router(browser, "West")
        wait_for(lambda: texts(browser, "h3") == ["West"], "the source")
        click_router(browser, "East")
        wait_for(lambda: f"West → {NEAR} → East" in texts(browser, ".hops"), "the paths")
        run("lab", "link", "West", NEAR, "down")
        try:
            wait_for(lambda: set(texts(browser, ".hops")) == {f"West → {FAR} → East"}, "the new path")
            wait_for(lambda: len(texts(browser, ".link.down")) == 2, "the link to be marked")
            wait_for(lambda: "Demand does not fit" in texts(browser, ".badge"), "West's health")
            assert any(NEAR in event for event in texts(browser, ".event"))
            assert f"Links down: West ↔ {NEAR}" in ask("check", "--wait", "60")["notes"]
        finally:
            run("lab", "link", "West", NEAR, "up")
        wait_for(lambda: not texts(browser, ".link.down"), "the link to return")
        assert browser.get_log("browser") == []
    wait_for(lambda: texts(browser, ".stale .badge.bad"), "the page to say that it is out of date")
