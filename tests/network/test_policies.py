"""Policies on a real lab, by the commands that an operator gives.

The way from a to z by `sat` is the shortest, and its first link is tagged. The other is by m and n.
"""

import json
from dataclasses import replace

import pytest

from dsdn_lab.lab import links, traffic
from dsdn_lab.lab.traffic import Stream
from tests.network.support import (
    Capture,
    cables,
    lab_of,
    ok,
    pings,
    require_namespaces,
    run_in,
    show,
    write_topology,
)
from tests.support import dsdn, wait_for

pytestmark = [pytest.mark.lab, pytest.mark.slow]

BY_SAT, BY_LAND = ["a", "sat", "z"], ["a", "m", "n", "z"]
PAYMENTS = (
    "{name: payments, match: {from: a, to: z}, avoid: {tags: [satellite]}, symmetric: true, otherwise: drop}"
)
VOICE = "{name: voice, match: {class: realtime}, cost: {delay: 1}}"
EF = 46


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    folder = tmp_path_factory.mktemp("policies")
    network = cables(("a", "sat", 10), ("sat", "z", 10), ("a", "m", 10), ("m", "n", 10), ("n", "z", 10))
    tagged = (replace(link, tags=("satellite",)) for link in network.links[:2])
    topology = write_topology(folder, replace(network, links=(*tagged, *network.links[2:])))
    with lab_of(topology, "--policies", written(folder, PAYMENTS)) as lab:
        yield lab


def written(folder, *policies):
    path = folder / "policies.yaml"
    path.write_text(f"version: 1\npolicies: [{', '.join(policies)}]\n")
    return path


def traced(source, destination, traffic_class="default"):
    result = dsdn("trace", source, destination, "--class", traffic_class, "--json")
    (route,) = json.loads(result.stdout)["routes"]
    return route


def way(*flow):
    return [path["routers"] for path in traced(*flow)["paths"]]


async def carried(lab, stream):
    """Which of a's links the stream's packets cross."""
    with Capture(lab, "a", "sat") as by_sat, Capture(lab, "a", "m") as by_land:
        (outcome,) = await traffic.play(lab, [stream], 0.2)
    assert outcome.delivered() == 1
    return {name for name, capture in (("sat", by_sat), ("m", by_land)) if capture.packets}


async def test_a_lab_starts_under_its_policies_and_both_ways_take_the_same_links(lab):
    assert await carried(lab, Stream("a", "z")) == await carried(lab, Stream("z", "a")) == {"m"}
    assert "Policy payments is met" in ok("trace", "a", "z")
    assert "discard" in ok("show", "fib", "--router", "a")
    ok("check")


async def test_strict_traffic_is_dropped_rather_than_leak_to_a_default_route(lab, agents, tmp_path):
    ok("policy", "apply", written(tmp_path, PAYMENTS))
    a, cut = lab.router("a"), lab.links_between("m", "n")
    assert not run_in(a.namespace, "ip", "route", "add", "default", "dev", "eth1").returncode
    try:
        with Capture(lab, "a", "sat") as forbidden:
            async with traffic.playing(lab, [Stream("a", "z")]) as playback:
                await links.set_state(lab, cut, "down")
                await agents.converged()
                assert "dsdn0" in run_in(a.namespace, "ip", "route", "get", lab.router("z").host_ipv4).stdout
                assert traced("a", "z")["policy"]["state"] == "dropped"
                assert "policy 'payments' drops traffic to z" in " ".join(ok("check").split())
                assert "every path crosses something under `avoid`" in ok("show", "policies")
                await links.set_state(lab, cut, "up")
                await agents.converged()
        assert playback.outcomes[0].lost() > 0
        assert forbidden.packets == []
    finally:
        run_in(a.namespace, "ip", "route", "del", "default")
        await links.set_state(lab, cut, "up")
    assert pings(a.host_namespace, lab.router("z").host_ipv4)


async def test_a_class_follows_the_measured_delay(lab, tmp_path):
    ok("lab", "link", "a", "sat", "delay", 20)
    try:
        ok("policy", "apply", written(tmp_path, VOICE))
        wait_for(lambda: way("a", "z", "realtime") == [BY_LAND], "voice to take the quick way")
        ok("check")
        assert await carried(lab, Stream("a", "z", dscp=EF)) == {"m"}
        assert await carried(lab, Stream("a", "z")) == {"sat"}
        ok("lab", "link", "m", "n", "delay", 40)
        wait_for(lambda: way("a", "z", "realtime") == [BY_SAT], "voice to leave it")
    finally:
        ok("lab", "link", "a", "sat", "up")
        ok("lab", "link", "m", "n", "up")


async def test_a_part_of_a_prefix_takes_a_way_of_its_own(lab, agents, tmp_path):
    z = lab.router("z")
    part = f"{{name: one-host, match: {{prefix: {z.host_ipv4}/32}}, avoid: {{routers: [sat]}}}}"
    ok("policy", "apply", written(tmp_path, part))
    assert way("a", z.host_ipv4) == [BY_LAND]
    assert way("a", "z") == [BY_SAT]
    assert await carried(lab, Stream("a", "z")) == {"m"}
    assert f"{z.host_ipv4}/32" in ok("show", "paths", "--router", "a")
    ok("check")
    ok(
        "policy",
        "apply",
        written(tmp_path, f"{{name: no, match: {{prefix: {z.host_ipv4}/32}}, action: drop}}"),
    )
    assert not pings(lab.router("a").host_namespace, z.host_ipv4, "-W", "0.3")
    assert pings(lab.router("a").host_namespace, z.host_ipv6)
    assert "Policies that drop traffic: no" in ok("check")


def test_a_dry_run_names_what_would_break_and_changes_nothing(lab, tmp_path):
    ok("policy", "apply", written(tmp_path, PAYMENTS))
    before = show("policies")
    stricter = PAYMENTS.replace("tags: [satellite]", "tags: [satellite], routers: [m, nowhere]")
    result = dsdn("policy", "apply", written(tmp_path, stricter), "--dry-run", "--json")
    changes = json.loads(result.stdout)["policies"]
    assert {(row["source"], row["before"], row["after"]) for row in changes} == {
        ("a", "met", "dropped"),
        ("z", "met", "dropped"),
    }
    assert "'nowhere'" in result.stderr
    assert show("policies") == before

    ok("policy", "apply", written(tmp_path, "{name: by-m, match: {from: a, to: z}, via: [m]}"))
    changes = json.loads(ok("drain", "m", "--dry-run", "--json"))["policies"]
    assert {(row["policy"], row["before"], row["after"]) for row in changes} == {("by-m", "met", "relaxed")}


def test_edits_are_versioned_and_a_stale_one_is_refused(lab, tmp_path):
    ok("policy", "apply", written(tmp_path, PAYMENTS))
    mine = tmp_path / "mine.yaml"
    mine.write_text(ok("policy", "get"))
    assert "No difference" in ok("policy", "diff", mine)
    ok("policy", "apply", written(tmp_path, VOICE), "--router", "n")
    stale = dsdn("policy", "apply", mine)
    assert stale.returncode == 1
    assert "stale" in stale.stderr and "router n" in stale.stderr
    assert "+- name: payments" in ok("policy", "diff", mine)
    assert way("a", "z") == [BY_SAT]
    ok("policy", "rollback")
    assert way("a", "z") == [BY_LAND]
    ok("policy", "off")
    assert way("a", "z") == [BY_SAT]
    assert "suspended" in ok("check")
    ok("policy", "on")
    ok("te", "off")
    assert way("a", "z") == [BY_LAND]
    ok("te", "on")


def test_an_operator_signs_policies_and_another_agent_can_trace_them(lab, tmp_path):
    ok("pki", "issue", "--operator", "noc", "--dir", lab.path("ca"), "--out", tmp_path / "noc")
    ok("policy", "apply", written(tmp_path, PAYMENTS), "--operator", tmp_path / "noc")
    assert "`policy apply` by operator noc" in ok("show", "events", "--kind", "command", "--router", "z")
    result = ok(
        "trace", "a", "z", "--class", "default", "--target", lab.router("sat").debug_address, "--json"
    )
    (computed,), own = json.loads(result)["routes"], traced("a", "z")
    assert computed["policy"] == own["policy"]
    assert computed["paths"][0]["labels"] == own["paths"][0]["labels"]
