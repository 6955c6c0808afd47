"""Link probes on a real triangle, where hellos are too slow to find anything."""

import contextlib
import json
import os
import signal

import pytest

from dsdn_core import rpc
from dsdn_core.proto.gribi_pb2 import FlushRequest
from dsdn_core.proto.gribi_pb2_grpc import gRIBIStub
from dsdn_lab.lab import links, processes, wires
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.ports import packets
from tests.network.support import cables, lab_of, ok, pings, require_namespaces, run_in, show, write_topology
from tests.support import eventually, wait_for

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    network = cables(("A", "B", 10), ("B", "C", 10), ("A", "C", 10))
    slow_hellos = "--set", "hello.multiplier=100", "--set", "hello.interval_ms=1000"
    topology = write_topology(tmp_path_factory.mktemp("probes"), network)
    with lab_of(topology, *slow_hellos, "--set", "probes.enabled=false") as lab:
        yield lab


def neighbor(router, other):
    return next(row for row in show("neighbors", "--router", router)["neighbors"] if row["neighbor"] == other)


def is_measured(router, other):
    row = neighbor(router, other)
    return row["state"] == "up" and row.get("quality", {}).get("delayUs")


def reaches(lab, source, target, *flags):
    return pings(lab.router(source).host_namespace, lab.router(target).host_ipv4, *flags)


@contextlib.contextmanager
def stalled(lab, routers, daemons):
    pids = [processes.running_pid(lab.router(each).path(daemon)) for each in routers for daemon in daemons]
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


@pytest.fixture(autouse=True)
def measured(lab):
    wait_for(lambda: is_measured("A", "B") and is_measured("B", "A"), "the link to be probed")


def test_no_stalled_or_dead_process_raises_an_alarm(lab):
    def let_probes_pass(router):
        enough = packets(lab.router(router).namespace, "eth1").sent + 30
        wait_for(lambda: packets(lab.router(router).namespace, "eth1").sent > enough, "thirty probes")

    for frozen, awake in ("AB", "BA"):
        with stalled(lab, frozen, ["agent", "router"]):
            let_probes_pass(awake)
        let_probes_pass(awake)
    ok("lab", "stop", "B", "router")
    let_probes_pass("A")
    ok("lab", "start", "B", "router")
    wait_for(lambda: is_measured("B", "A"), "the router to probe again")
    assert {row["flaps"] for row in show("neighbors")["neighbors"]} == {0}


@pytest.mark.parametrize("only_from", [None, "A"])
async def test_the_forwarder_takes_the_backup_with_no_agent_and_the_agent_hears_of_it(lab, only_from):
    link = lab.links_between("A", "B")
    try:
        with stalled(lab, "ABC", ["agent"]):
            await links.set_state(lab, link, "drop", only_from)
            wait_for(lambda: reaches(lab, "A", "B", "-W", "0.2"), "the forwarders to go round")
        wait_for(lambda: neighbor("A", "B")["state"] != "up", "the agent")
    finally:
        await links.set_state(lab, link, "up")


def test_a_link_that_passes_less_than_its_mtu_is_named_and_its_senders_are_told(lab):
    def set_mtu(mtu):
        assert not run_in(lab.router("B").namespace, "ip", "link", "set", "eth1", "mtu", str(mtu)).returncode

    usual = neighbor("B", "A")["mtu"]
    set_mtu(1400)
    try:
        # A veth takes four bytes more than its MTU, for a VLAN tag.
        wait_for(lambda: neighbor("A", "B")["quality"]["mtu"] == 1404, "the real MTU")
        assert reaches(lab, "A", "B", "-M", "dont", "-s", "1472")
        ping = "ping", "-c1", "-W5", "-M", "do", "-s", "1472", lab.router("B").host_ipv4
        assert "mtu = 1404" in run_in(lab.router("A").host_namespace, *ping).stdout
        (route,) = json.loads(ok("trace", "A", "B", "--json"))["routes"]
        assert route["paths"][0]["mtu"] == 1404
        wait_for(lambda: "passes only 1404 bytes" in ok("show", "status"), "the warning")
    finally:
        set_mtu(usual)
    wait_for(lambda: not neighbor("A", "B")["quality"]["mtu"], "the full MTU")


async def test_a_delay_is_measured_with_no_flap_and_a_lossy_link_is_avoided(lab):
    [link] = lab.links_between("A", "C")
    async with Agents(lab) as agents:

        async def towards_c():
            return next(
                row for row in (await agents.call("A", "ListNeighbors")).neighbors if row.neighbor == "C"
            )

        async def has_the_delay():
            return 90_000 < (await towards_c()).quality.delay_us < 110_000

        async def is_avoided():
            paths = (await agents.route("A", "C")).paths
            is_named = "loses" in str((await agents.call("A", "GetStatus")).problems)
            return is_named and [list(path.routers) for path in paths] == [["A", "B", "C"]]

        flaps = (await towards_c()).flaps
        try:
            await wires.change(lab, link.ends, delay_ms=100)
            await eventually(has_the_delay, "the delay to be measured")
            assert (await towards_c()).flaps == flaps
            await wires.change(lab, link.ends, loss_percent=5)
            await eventually(is_avoided, "the link to be named and avoided")
        finally:
            await links.set_state(lab, [link], "up")


async def test_a_router_that_has_lost_its_labels_stops_returning_probes(lab):
    wait_for(lambda: is_measured("C", "B"), "the link to be probed")
    flaps = neighbor("C", "B")["flaps"]
    with stalled(lab, "B", ["agent"]):
        async with rpc.open_channel(lab.router("B").address("router")) as channel:
            await gRIBIStub(channel).Flush(FlushRequest(override={}, all={}), timeout=60)
        wait_for(lambda: neighbor("C", "B")["flaps"] > flaps, "the neighbour to notice")
