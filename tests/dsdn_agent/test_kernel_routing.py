"""What the agent tells a Linux kernel, and what it learns from one."""

import re

import grpc
import pytest

from dsdn_agent.debug import tables
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.model.fib import GROUPS, Kind, group_of
from dsdn_agent.pathing.path_finder import DRAINED_METRIC
from dsdn_agent.programmer.entries import EntryBuilder
from dsdn_agent.subscription import changes
from dsdn_cli import terminal
from dsdn_cli.agent_options import AgentOptions
from dsdn_cli.agents import connect
from dsdn_cli.show import status as shown
from dsdn_cli.trace import to_lines
from dsdn_core.errors import InputError
from dsdn_core.proto import debug_pb2 as api
from dsdn_ops import trace
from tests.dsdn_agent.kernel import kernel_at
from tests.dsdn_agent.network import ALL
from tests.dsdn_sim.dst.static_network import StaticNetwork
from tests.support import eventually

ONE, TWO, THREE = "192.0.2.0/24", "198.51.100.0/24", "2001:db8::/32"


@pytest.fixture
async def kernel(network):
    """That of A, in the line A - B - C."""
    network.describe(["AB", "BC"])
    async with kernel_at(network, "A") as kernel:
        yield kernel


def advertised(network):
    """What B knows of A's prefixes, but for its edge's."""
    view = network["B"].bus.view.value
    texts = view.prefixes["A"].texts if view and "A" in view.prefixes else ()
    return set(texts) - {"10.0.1.0/24", "fd00:1::/64"}


async def advertises(network, *prefixes):
    await eventually(lambda: advertised(network) == set(prefixes), f"A to advertise {prefixes}")


async def start(network, *prefixes):
    network["A"].settings["prefixes"] = {"static": prefixes}
    await network.up()
    await network.settled()


async def metrics(network):
    """At A, by prefix and class, where there is one."""
    fib = (await network.debug("A").ListFib(ALL)).fibs[0]
    assert not fib.differences
    groups = {group.id: group.metric for group in fib.groups if group.metric}
    used = (each for each in fib.prefixes if each.group in groups and ":" not in each.prefix)
    return {(each.prefix, each.traffic_class): groups[each.group] for each in used}


async def test_the_default_class_carries_the_metric_and_a_drain_raises_it(network):
    await network.describe(["AB", "BC"]).up()
    await network.settled()
    assert await metrics(network) == {("10.0.2.0/24", "default"): 10, ("10.0.3.0/24", "default"): 20}
    writes = network["A"].status.fib_writes
    await network.debug("B").Drain(api.DrainRequest())
    await network.settled()
    assert list((await metrics(network)).values()) == [DRAINED_METRIC + 10, DRAINED_METRIC + 20]
    assert network["A"].status.fib_writes == writes + 2

    await network.stop("A", "agent")
    network.start_agent("A")
    await network.settled()
    assert network["A"].status.fib_writes == 0


async def test_other_routers_get_no_metric(network):
    await network.describe(["AB"], router={"profile": {"kernel_routing": False}}).up()
    await network.settled()
    assert await metrics(network) == {}


def test_a_repair_keeps_the_metric_and_the_plan_changes_no_prefix():
    network = StaticNetwork([(0, 1), (1, 2), (2, 0)], lambda *_: {})
    box, builder, fibs = network.boxes["r0"], EntryBuilder(), []

    def metric():
        fibs.append(builder.build(box.routing, box.config.class_instances).fib)
        return fibs[-1][GROUPS][group_of(("r1",), "default")].metric

    assert metric() == 10
    network.cut(network.cables[0])
    network.flood()
    box.repair()
    assert metric() == 10
    box.solve()
    assert metric() == 20
    (table,) = (each for each in fibs[0] if each.kind is Kind.PREFIX)
    assert fibs[0][table] == fibs[-1][table]


async def test_a_listed_prefix_follows_its_route(network, kernel):
    kernel.routed = {ONE: True, THREE: False}
    await start(network, ONE, TWO, THREE)
    assert advertised(network) == {ONE, TWO}
    kernel.route(ONE, False)
    await advertises(network, TWO)
    status = network["A"].status
    assert (list(status.withdrawn_prefixes), list(status.problems)) == ([ONE, THREE], [])
    assert f"{ONE}, {THREE}" in terminal.table_lines(shown.status([status])[-1])[-1]
    kernel.route(ONE, True)
    await advertises(network, ONE, TWO)
    texts = [row.text for row in tables.events(network["A"].bus, ALL).events]
    assert {f"withdrawing {ONE}: the router has no route", f"advertising {ONE} again"} <= set(texts)

    network["A"].reconfigure(prefixes={"static": [ONE, TWO, THREE], "follow_routes": False})
    await advertises(network, ONE, TWO, THREE)


async def test_a_restart_changes_no_prefix_while_the_router_scans_and_links_do_not_wait(network, kernel):
    kernel.routed = {ONE: True, TWO: False}
    await start(network, ONE, TWO)
    before = network["B"].bus.view.value.prefixes["A"]
    kernel.scanned.clear()
    await network.stop("A", "agent")
    network["A"].settings["interfaces"]["to-B"]["metric"] = 77
    network.start_agent("A")
    view = network["B"].bus.view
    await eventually(lambda: view.value.topology.known["A"].links[0].metric == 77, "the links of A")
    assert network["B"].bus.view.value.prefixes["A"] is before
    kernel.scanned.set()
    await network.settled()
    assert network["B"].bus.view.value.prefixes["A"] is before


async def test_a_new_list_replaces_the_old_in_one_step_once_it_is_answered(network, kernel):
    await start(network, ONE)
    kernel.scanned.clear()
    kernel.routed = {THREE: False}
    network["A"].reconfigure(prefixes={"static": [TWO, THREE]})
    await eventually(lambda: kernel.asked[-1] == [TWO, THREE], "the new subscription")
    assert list(network["A"].bus.listed_prefixes.value.networks) == [ONE]
    kernel.scanned.set()
    async for _ in changes(network["B"].bus.view):
        if advertised(network) != {ONE}:
            break
    assert advertised(network) == {TWO}


async def test_while_the_router_is_away_its_last_answer_stands(network, kernel):
    kernel.routed = {TWO: False}
    await start(network, ONE, TWO, THREE)
    kernel.refusal = grpc.StatusCode.UNAVAILABLE
    kernel.end_streams()
    await eventually(lambda: "prefixes.static" in network["A"].problem("gnmi"), "the problem")
    assert advertised(network) == {ONE, THREE}
    network["A"].reconfigure(prefixes={"static": [ONE, TWO, "203.0.113.0/24"]})
    await advertises(network, ONE)
    kernel.refusal = None
    await advertises(network, ONE, "203.0.113.0/24")
    assert not network["A"].problem("gnmi")


async def test_a_long_list_arrives_whole_and_a_refusal_counts_as_routed(network, kernel):
    prefixes = [f"172.16.{number // 256}.{number % 256}/32" for number in range(2 * gnmi.PATHS_AT_ONCE + 1)]
    kernel.refusal = grpc.StatusCode.RESOURCE_EXHAUSTED
    await start(network, *prefixes)
    assert kernel.asked == [prefixes] and advertised(network) == set(prefixes)
    assert not network["A"].status.problems


async def test_a_router_that_never_answers_does_not_hold_prefixes_back_for_ever(network, kernel, monkeypatch):
    monkeypatch.setattr(gnmi, "SYNC_SECONDS", 0.5)
    kernel.scanned.clear()
    await start(network, ONE)
    assert advertised(network) == {ONE}


@pytest.mark.parametrize(
    ("connected", "expected"),
    [
        ({}, {"10.0.1.0/24", "fd00:1::/64"}),
        ({"edge": ""}, set()),
        ({"edge": "10.9.9.9/32 nonsense fe80::/64 fd00:9::/48", "to-B": ONE}, {"10.9.9.9/32", "fd00:9::/48"}),
    ],
)
async def test_connected_prefixes_are_the_kernel_s(network, kernel, connected, expected):
    kernel.connected = connected
    await start(network)
    await eventually(lambda: set(network["B"].bus.view.value.prefixes["A"].texts) == expected, "the prefixes")


async def traced(network, address):
    async with connect(AgentOptions(target=[network["A"].settings["debug"]])) as agents:
        result = await trace.trace(agents, "A", address, "default")
    return result, re.sub(r"\x1b\[\d+m", "", to_lines(result)[0])


async def test_trace_follows_the_kernel_s_route(network, kernel):
    kernel.lookups = {"203.0.113.9": ("10.0.3.0/24", ""), "10.0.2.5": ("", "mgmt"), "10.0.1.5": ("", "edge")}
    await start(network)
    result, line = await traced(network, "203.0.113.9")
    assert line == "203.0.113.9 is routed through 10.0.3.0/24"
    assert (result["lookup"]["target"], result["routes"][0]["paths"][0]["routers"]) == ("C", ["A", "B", "C"])
    result, line = await traced(network, "10.0.2.5")
    assert line == "A sends 10.0.2.5 out of mgmt, by a route that is not dSDN's." and not trace.has_path(
        result
    )
    result, line = await traced(network, "10.0.3.5")
    assert line.startswith("A has no route to 10.0.3.5") and not trace.has_path(result)
    with pytest.raises(InputError, match="at 'A' itself"):
        await traced(network, "10.0.1.5")


async def test_with_no_kernel_trace_names_the_egress_that_the_agent_chose(network):
    network.describe(["AB", "AC"])["A"].settings["interfaces"]["to-C"]["metric"] = 50
    network["B"].settings["prefixes"] = {"static": [THREE, "::/0"]}
    network["C"].settings["prefixes"] = {"static": [THREE]}
    await network.up()
    await network.settled()
    await network.debug("B").Drain(api.DrainRequest())
    await network.settled()
    result, _ = await traced(network, "2001:db8::1")
    assert (result["lookup"]["prefix"], [route["target"] for route in result["routes"]]) == (THREE, ["C"])
    with pytest.raises(grpc.aio.AioRpcError, match="not an IP address"):
        await network.debug("A").Lookup(api.LookupRequest(address="B"))
