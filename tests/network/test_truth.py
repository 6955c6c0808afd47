"""Faults of hosts on a real lab, A - B - C, as A's agent alone tells of them."""

import contextlib
import json

import pytest

from dsdn_lab.lab import links
from tests.network.support import cables, lab_of, ok, pings, require_namespaces, run_in, write_topology
from tests.support import dsdn, require_program, wait_for

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    topology = write_topology(tmp_path_factory.mktemp("truth"), cables(("A", "B", 10), ("B", "C", 10)))
    with lab_of(topology, "--set", "hello.interval_ms=300") as lab:
        yield lab


def on(lab, router, *command):
    result = run_in(lab.router(router).namespace, *command)
    assert result.returncode == 0, result.stderr


def findings(lab):
    report = json.loads(
        dsdn("check", "--target", lab.router("A").debug_address, "--wait", "0", "--json").stdout
    )
    return [f"{each['router']}: {each['text']}" for each in report["findings"]]


def is_named(lab, words):
    return wait_for(lambda: any(words in each for each in findings(lab)), f"check to say {words!r}")


def passes(lab):
    ok("check", "--target", lab.router("A").debug_address, "--wait", "60")


@contextlib.contextmanager
def firewall(lab, router, chain):
    on(lab, router, require_program("nft"), f"table {chain}")
    try:
        yield
    finally:
        on(lab, router, "nft", "flush ruleset")


def test_every_probe_returns_through_a_firewall_that_opens_only_what_the_manual_lists(lab):
    rules = (
        "meta l4proto ipv6-icmp accept; udp dport 9350 accept; tcp dport 9350 accept; tcp sport 9350 accept"
    )
    chain = f"inet t {{ chain c {{ type filter hook input priority 0; policy drop; {rules}; }}; }}"
    with firewall(lab, "A", chain), firewall(lab, "C", chain):
        wait_for(
            lambda: len(json.loads(dsdn("ping", "A", "C", "--json").stdout)["exits"]) == 2, "both families"
        )
        result = json.loads(ok("ping", "A", lab.router("C").host_ipv4, "--json"))
    (path,) = result["paths"]
    assert [(hop["to"], hop["returned"]) for hop in path["hops"]] == [("B", 3), ("C", 3)]


async def test_ping_names_the_hop_that_drops_labels_and_check_fails(lab):
    link = lab.links_between("B", "C")
    await links.set_state(lab, link, "drop", only_from="C", only_labelled=True)
    try:
        is_named(lab, "A: probes do not return on A > B > C")
        result = dsdn("ping", "A", "C")
        assert result.returncode == 1 and "probes die between B (eth2) and C" in result.stdout
    finally:
        await links.set_state(lab, link, "up")
    passes(lab)


def test_an_egress_whose_kernel_loses_one_family_fails_check(lab):
    rule = "type filter hook prerouting priority 0; iifname eth1 drop"
    with firewall(lab, "C", f"ip t {{ chain c {{ {rule}; }}; }}"):
        result = dsdn("ping", "A", "C")
        assert result.returncode == 1 and "the paths are sound, but echoes to 10." in result.stdout
        is_named(lab, "B: echoes get no answer from C at 10.")
    passes(lab)


def test_a_stream_that_a_firewall_cuts_in_silence_is_named(lab):
    rule = "type filter hook input priority 0; tcp dport 9350 drop"
    with firewall(lab, "C", f"inet t {{ chain c {{ {rule}; }}; }}"):
        is_named(lab, "B: eth2: hellos arrive from C, but its TCP port 9350 cannot be reached")
    passes(lab)


def test_traffic_follows_a_new_mac_address_at_either_end(lab):
    on(lab, "B", "ip", "link", "set", "eth1", "address", "02:00:00:00:0b:01")
    on(lab, "B", "ip", "link", "set", "eth2", "address", "02:00:00:00:0b:02")
    wait_for(lambda: dsdn("ping", "A", "C").returncode == 0, "the new addresses to be used")
    assert pings(lab.router("A").host_namespace, lab.router("C").host_ipv4)


def test_a_router_that_is_cut_off_fails_check_until_its_port_has_another_use(lab):
    ok("lab", "stop", "C", "agent")
    on(lab, "C", "sysctl", "-qw", "net.ipv6.conf.eth1.disable_ipv6=1")
    is_named(lab, "C: it cannot be reached")
    on(lab, "B", "ip", "address", "add", "10.77.0.1/24", "dev", "eth2")
    on(lab, "C", "ip", "address", "add", "10.77.0.2/24", "dev", "eth1")
    passes(lab)
    wait_for(lambda: dsdn("trace", "A", "10.77.0.2").returncode == 0, "the subnet to be advertised")
    assert "C on eth2 is forgotten: the interface now serves 10.77.0.0/24" in ok(
        "show", "events", "--router", "B"
    )
