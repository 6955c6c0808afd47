"""Planning a lab and writing its files, with no process started."""

import dataclasses
import json

import pytest

from dsdn_agent.config import AgentConfig
from dsdn_core.config import load_config
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto.debug_pb2 import Status
from dsdn_lab.bench.figures import small_network
from dsdn_lab.lab import configs, links, plan, state
from dsdn_lab.lab.plan import LabOptions
from dsdn_ops.converge import why_apart
from dsdn_router.config import RouterConfig
from dsdn_topology.network import Demands, Link, Network, Router

PAIR = small_network([("NO", "010", 7)], 8_000_000)


def lay_out(network, directory, **options):
    return plan.lay_out(plan.prepare(network), LabOptions(**options), directory)


def written(network, directory, **options):
    lab = lay_out(network, directory, **options)
    configs.write_all(lab, plan.prepare(network), LabOptions(**options))
    router = lab.routers[0]
    return load_config(router.path("agent.yaml"), AgentConfig), load_config(
        router.path("router.yaml"), RouterConfig
    )


def test_interfaces_get_names_that_linux_accepts(tmp_path):
    names = ["Ethernet1/1", "Ethernet1_1", "lo", "a-name-far-too-long-for-linux", "eth1"]
    network = Network("n", PAIR.routers, tuple(Link(0, 1, 1, interface=name) for name in names))
    lab = lay_out(network, tmp_path)
    assert [link.a.interface for link in lab.links] == ["Ethernet1_1", "eth2", "eth3", "eth4", "eth1"]
    assert "5 of the links run one way" in plan.prepare(network).notes[0]


@pytest.mark.parametrize(
    ("name", "expected"), [("Géant 2012/v2", "geant-2012-v2"), ("../..", "lab"), ("網", "lab")]
)
def test_a_labs_name_is_safe_as_a_files(name, expected):
    assert plan.lab_name(dataclasses.replace(PAIR, name=name), LabOptions()) == expected


def test_a_network_too_large_for_one_machine_is_refused():
    with pytest.raises(InputError, match="251 routers"):
        plan.prepare(Network("n", tuple(Router(str(number)) for number in range(251)), ()))


@pytest.mark.parametrize("forwarder", ["ebpf", "memory"])
def test_configs_hold_the_network_and_the_overrides(tmp_path, forwarder):
    agent, router = written(PAIR, tmp_path, forwarder=forwarder, settings=["hello.interval_ms=50"])
    assert (agent.router_id, agent.interface("eth1").metric, agent.hello.interval_ms) == ("NO", 7, 50)
    assert agent.hello.echo == (forwarder == "ebpf")
    assert agent.tls.cert.exists()
    assert router.interface("eth1").speed_bps == 8_000_000
    assert router.instances == RouterConfig().instances


@pytest.mark.parametrize("configured", [True, False])
def test_a_topologys_own_demands_are_configured_only_when_asked(tmp_path, configured):
    agent, _ = written(
        PAIR.with_demands(Demands.of([0], [1], [3], [5000])), tmp_path, configured_demand=configured
    )
    assert [(each.target, each.bps) for each in agent.demand.static] == [("010", 5000)] * configured


def test_the_router_follows_the_agents_classes(tmp_path):
    agent, router = written(
        PAIR, tmp_path, settings=["classes=[{name: gold, dscp: [46]}, {name: rest}]", "insecure=true"]
    )
    assert agent.tls is None
    assert [router.classify(dscp) for dscp in (46, 40)] == [("gold", 7), ("DEFAULT", 0)]


def test_a_lab_has_converged_when_each_island_agrees_with_the_wiring(tmp_path):
    lab = lay_out(small_network([("a", "b", 1), ("b", "c", 1)], 1), tmp_path)
    links.fault_file(lab, lab.links[1]).write_text("drop")
    pair = {"settled": True, "routers": 2, "links": 2, "view_digest": "x"}
    alone = Status(settled=True, routers=1, view_digest="y")

    def obstacle(**changes):
        return why_apart(links.islands(lab), {"a": Status(**pair), "b": Status(**pair | changes), "c": alone})

    assert obstacle() == ""
    assert "4 of 2 links" in obstacle(links=4)
    assert "not programmed" in obstacle(settled=False)
    assert "differ" in obstacle(view_digest="z")


def test_labs_are_found_by_name(tmp_path, monkeypatch):
    monkeypatch.setenv(state.STATE_DIRECTORY_VARIABLE, str(tmp_path))
    with pytest.raises(state.NoLabError):
        state.find_lab()
    one, two = (lay_out(PAIR, tmp_path, name=name) for name in ("v1.0", "v1.1"))
    state.register(one)
    assert state.find_lab() == one
    state.register(two)
    assert state.find_lab("v1.1") == two
    with pytest.raises(InputError, match="--lab"):
        state.find_lab()
    with pytest.raises(OperationError, match="already up"):
        state.register(one)
    (tmp_path / "v1.0.lab").write_text(json.dumps({"version": 2}))
    with pytest.raises(OperationError, match="another release"):
        state.find_lab("v1.0")
