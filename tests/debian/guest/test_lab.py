"""`dsdn lab` itself, with real agents and solvers."""

import itertools

from dsdn_lab.lab.state import STATE_DIRECTORY_VARIABLE
from tests.network.support import cables, lab_of, pings, show, write_topology

# An emulated agent may be busy for seconds, and must not be taken for dead.
SETTINGS = (
    "hello.interval_ms=2000",
    "hello.multiplier=20",
    "probes.enabled=false",
    "link_probes.interval_ms=250",
    "link_probes.multiplier=100",
    "router.audit_interval_s=600",
)
PATIENCE = [word for each in SETTINGS for word in ("--set", each)]


def test_three_routers_carry_packets(tmp_path, monkeypatch):
    monkeypatch.setenv(STATE_DIRECTORY_VARIABLE, str(tmp_path))
    with lab_of(write_topology(tmp_path, cables(("a", "m", 10), ("m", "z", 10))), *PATIENCE) as lab:
        assert lab.forwarder == "ebpf"
        for source, target in itertools.permutations(lab.routers, 2):
            assert pings(source.host_namespace, target.host_ipv4, "-M", "do", "-s", "1472")
            assert pings(source.host_namespace, target.host_ipv6, "-M", "do", "-s", "1452")
            assert pings(source.namespace, target.loopback_ipv4, "-I", source.loopback_ipv4)
            assert pings(source.namespace, target.loopback_ipv6, "-I", source.loopback_ipv6)
        assert any(row.get("quality") for row in show("neighbors", "--router", "m")["neighbors"])
