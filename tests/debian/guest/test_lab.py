"""`dsdn lab` itself, with real agents and solvers."""

import itertools

from dsdn_lab.lab.state import STATE_DIRECTORY_VARIABLE
from tests.network.support import cables, lab_of, pings, write_topology

# An emulated agent may be busy for seconds, and must not be taken for dead.
PATIENCE = (
    "--set",
    "hello.interval_ms=2000",
    "--set",
    "hello.multiplier=20",
    "--set",
    "probes.enabled=false",
)


def test_three_routers_carry_packets(tmp_path, monkeypatch):
    monkeypatch.setenv(STATE_DIRECTORY_VARIABLE, str(tmp_path))
    with lab_of(write_topology(tmp_path, cables(("a", "m", 10), ("m", "z", 10))), *PATIENCE) as lab:
        assert lab.forwarder == "ebpf"
        for source, target in itertools.permutations(lab.routers, 2):
            assert pings(source.host_namespace, target.host_ipv4, "-M", "do", "-s", "1472")
            assert pings(source.host_namespace, target.host_ipv6, "-M", "do", "-s", "1452")
            assert pings(source.namespace, target.loopback_ipv4, "-I", source.loopback_ipv4)
            assert pings(source.namespace, target.loopback_ipv6, "-I", source.loopback_ipv6)
