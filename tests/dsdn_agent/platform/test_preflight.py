import asyncio
import json
import os

import pytest

from dsdn_agent.config import AgentConfig
from dsdn_agent.preflight import preflight
from dsdn_agent.preflight.counters import CounterWatcher, judge_period
from dsdn_agent.preflight.report import Report
from dsdn_core.proto import gribi_pb2 as gribi
from tests.dsdn_agent.platform.libyang import InvalidError
from tests.dsdn_agent.platform.stand_ins import FEATURES
from tests.dsdn_agent.platform.vendors import KINDS
from tests.support import dsdn


@pytest.fixture
def address(network):
    return f"unix:{network.directory}/target.sock"


def stand_in(platform, **options):
    return KINDS[platform]({KINDS[platform].port.format(1): {}}, **options)


async def report_of(target, platform, address, force=False, counter_wait=0, **router):
    router = {"platform": platform, "gnmi": address, "gribi": address, "password": target.password} | router
    async with target.serving(address):
        config = AgentConfig.model_validate({"router_id": "r", "insecure": True, "router": router})
        return await preflight(config, force, counter_wait)


async def findings_of(*arguments, **options):
    return {each.check.split(" at ")[0]: each for each in (await report_of(*arguments, **options)).findings}


def missing(findings):
    return {name: each for name, each in findings.items() if each.result == "missing"}


@pytest.mark.parametrize("platform", KINDS)
async def test_a_ready_router_passes_and_is_left_as_it_was(platform, address):
    target = stand_in(platform)
    findings = await findings_of(target, platform, address)
    assert missing(findings) == {}
    assert {findings[name].result for name in ("label entry", "label push", "read back", "removal")} == {"ok"}
    assert findings["next-hop counters"].result == "warning"
    assert (len(target.rib), target.sets) == (0, 4)


@pytest.mark.parametrize(
    ("platform", "lacking", "check", "line"),
    [
        ("eos", "gribi", "gRIBI", "management api gribi"),
        ("eos", "ipv6", "IPv6 route", "ipv6 unicast-routing"),
        ("eos", "mpls", "label push", "mpls ip"),
        ("eos", "mpls", "label entry", "mpls label range static 50000 50000"),
        ("srlinux", "gribi", "gRIBI", "set / system grpc-server dsdn services [ gnmi gribi ]"),
        ("srlinux", "openconfig", "interfaces", "set / system management openconfig admin-state enable"),
        ("srlinux", "mpls", "label push", "# MPLS needs a licensed chassis type, such as ixr-6e or ixr-10e"),
    ],
)
async def test_what_is_missing_comes_with_the_line_that_fixes_it(platform, lacking, check, line, address):
    target = stand_in(platform, features=FEATURES - {lacking})
    assert line in missing(await findings_of(target, platform, address))[check].router_fix.splitlines()
    assert len(target.rib) == 0


async def test_a_route_that_the_fib_never_confirms_may_lack_a_real_neighbour(address):
    target = stand_in("eos")
    target.resolves = True
    findings = await findings_of(target, "eos", address, ack_timeout_s=2)
    assert missing(findings)["IPv4 route"].router_fix == "hardware fec programmed all"
    assert findings["neighbour"].router_fix == "ipv6 neighbor fe80::d5d0 Ethernet1 02:00:00:00:d5:d0"
    assert len(target.rib) == 0
    target.neighbors = {"Ethernet1": ("fe80::7", "02:00:00:00:00:07")}
    assert missing(await findings_of(target, "eos", address)) == {}


@pytest.mark.parametrize(("address_of_link", "kind"), [("10.9.0.0/31", "ipv4"), ("2001:db8::1/64", "global")])
async def test_the_profile_that_follows_makes_a_lesser_router_pass(address_of_link, kind, address):
    target = KINDS["eos"]({"Ethernet1": {"addresses": [address_of_link]}}, FEATURES - {"stack", "link-local"})
    target.id_bits, target.lacks, target.payload_types = 32, {"routed-vlan"}, ("ipv4",)
    profile = (await report_of(target, "eos", address)).settings["router"]["profile"]
    assert profile == {
        "skip_paths": ["mpls-mtu", "programmed-index", "vlan-addresses"],
        "id_bits": 32,
        "next_hop_address": kind,
        "label_push": "encap-headers",
        "label_entries": "openconfig",
    }
    findings = await findings_of(target, "eos", address, profile=profile)
    assert (missing(findings), findings["optional paths"].result, len(target.rib)) == ({}, "ok", 0)


async def test_static_labels_that_cannot_be_read_are_not_blamed_on_gribi(address):
    target = stand_in("srlinux")
    target.lacks = {"mpls"}
    found = missing(await findings_of(target, "srlinux", address))
    assert found.keys() == {"label entry"} and found["label entry"].detail.startswith("gNMI: ")


async def test_trying_another_kind_of_label_overwrites_none(address):
    target = stand_in("eos")
    rules = target.lines = ["mpls static top-label 50000 Ethernet1 10.9.9.9 pop payload-type ipv4"]
    await report_of(target, "eos", address, profile={"label_entries": "gribi"})
    assert target.lines == rules


async def test_an_eos_that_pops_only_for_ipv4_is_named(address):
    target = stand_in("eos")
    target.payload_types, target.lacks = ("ipv4",), {"static-lsps"}
    findings = await findings_of(target, "eos", address)
    assert findings["label entry"].agent_fix == "router: {profile: {payload_type: ipv4}}"
    assert (findings["payload type"].result, target.lines) == ("warning", [])


async def test_counters_are_found_by_their_programmed_index(address):
    target = stand_in("srlinux")
    state = "network-instances/network-instance[name=default]/afts/next-hops/next-hop[index={}]/state"

    def leaves(usual=target.leaves):
        yield from usual()
        for key, (_, index) in enumerate(list(target.rib.next_hops.entries), start=1):
            yield f"{state.format(key)}/programmed-index", str(index)
            yield f"{state.format(key)}/counters/octets-forwarded", "0"

    target.leaves = leaves
    assert (await report_of(target, "srlinux", address)).settings["demand"] == {"counters": True}


@pytest.mark.parametrize(("period", "result"), [(None, "warning"), (1, "ok"), (30, "ok"), (120, "warning")])
def test_how_often_counters_change_is_measured(period, result):
    watcher, report = CounterWatcher(), Report(AgentConfig(router_id="r", insecure=True))
    for second in range(400):
        if watcher.period is None:
            watcher.take([("Ethernet1", (second + 7) // period if period else 0)], second)
    judge_period(watcher.period, 1, 400, report)
    assert (watcher.period, report.findings[0].result) == (period, result)


async def test_a_saved_report_has_no_login_or_address(address, tmp_path):
    target = stand_in("eos")
    target.password = "correct horse"

    def refuse(_):
        raise InvalidError("admin with correct horse from 198.51.100.7:4242 and 2001:db8::7 may not")

    target.configure, saved = refuse, tmp_path / "report.json"
    flags = [
        "--platform",
        "eos",
        "--gnmi",
        address,
        "--gribi",
        address,
        "--username",
        "admin",
        "--save",
        saved,
    ]
    async with target.serving(address):
        environment = os.environ | {"DSDN_PASSWORD": target.password}
        done = await asyncio.to_thread(dsdn, "preflight", *flags, "--counter-wait", 0.1, env=environment)
    assert done.returncode == 1 and "The profile that follows" in done.stdout and "horse" not in done.stdout
    text = saved.read_text()
    assert "*** with *** from ADDRESS and ADDRESS may not" in text and address not in text
    assert json.loads(text)["profile"]["label_entries"] == "eos-cli" and "none changed twice" in text


async def test_the_depth_that_works_and_the_absent_instances_are_named(address):
    target = stand_in("eos", depth=3, instances={"realtime": {"dscp": [46]}})
    found = missing(await findings_of(target, "eos", address))
    assert found.keys() == {"label push", "class critical", "class assured", "class scavenger"}
    assert found["label push"].agent_fix == "labels: {max_depth: 3}"
    assert found["class assured"].router_fix.startswith("vrf instance assured\n")


async def test_a_wrong_password_is_named_and_not_shown(address):
    findings = await findings_of(stand_in("eos"), "eos", address, password="hunter2")
    assert "username admin" in missing(findings)["gNMI"].router_fix
    assert "hunter2" not in str(findings)


async def test_a_rate_limit_is_named(address):
    target = stand_in("srlinux")
    target.calls_a_minute = 1
    assert "rate-limit" in missing(await findings_of(target, "srlinux", address))["interfaces"].router_fix


@pytest.mark.parametrize(
    ("platform", "key", "value", "check"),
    [
        ("eos", "encoding", "PROTO", "encoding"),
        ("eos", "default_instance", "DEFAULT", "IPv4 route"),
        ("eos", "label_entries", "gribi", "label entry"),
        ("srlinux", "label_entries", "openconfig", "label entry"),
        ("srlinux", "origin", "", "interfaces"),
        ("srlinux", "subinterfaces", False, "IPv4 route"),
    ],
)
async def test_each_value_of_a_profile_is_needed(platform, key, value, check, address):
    assert check in missing(await findings_of(stand_in(platform), platform, address, profile={key: value}))


@pytest.mark.parametrize(
    ("prefix", "force", "tried"),
    [("10.0.0.0/8", False, False), ("10.0.0.0/8", True, True), ("192.0.2.213/32", True, False)],
)
async def test_another_clients_entries_are_never_touched(prefix, force, tried, address):
    target = stand_in("eos")
    for entry in (
        {"next_hop": {"index": 1, "next_hop": {"ip_address": {"value": "10.1.1.1"}}}},
        {"next_hop_group": {"id": 1, "next_hop_group": {"next_hop": [{"index": 1}]}}},
        {"ipv4": {"prefix": prefix, "ipv4_entry": {"next_hop_group": {"value": 1}}}},
    ):
        target.rib.apply(gribi.AFTOperation(network_instance="DEFAULT", op="ADD", **entry))
    before = list(target.rib.operations())
    findings = await findings_of(target, "eos", address, force)
    assert ("removal" in findings, "trial entries" in findings) == (tried, not tried)
    assert list(target.rib.operations()) == before


async def test_the_command_against_our_own_router(network):
    await network.describe(["AB"]).start_router("A")
    address = network["A"].router_settings["listen"]
    done = await asyncio.to_thread(dsdn, "preflight", "--gnmi", address, "--gribi", address, "--json")
    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"]) == (0, True)
    assert {
        "check": "label push",
        "result": "ok",
        "detail": "12 labels",
        "router_fix": "",
        "agent_fix": "",
    } in report["checks"]
    assert len(network["A"].rib) == 0


def test_the_command_with_no_router(tmp_path):
    absent = f"unix:{tmp_path}/none"
    done = dsdn("preflight", "--platform", "eos", "--gnmi", absent, "--gribi", absent)
    assert done.returncode == 1
    assert "    management api gnmi\n" in done.stdout and "not ready" in done.stdout
