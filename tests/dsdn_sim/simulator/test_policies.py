"""`dsdn simulate --policies`, on networks small enough to work out by hand."""

import json
import re

import pytest
from pytest import approx

from dsdn_core.policies.model import PolicySet
from dsdn_sim.simulator import events
from dsdn_sim.simulator.run import Setup, Simulator
from dsdn_sim.simulator.scenario import read_scenario
from dsdn_topology.formats import read_network
from tests.dsdn_cli.test_policies import example  # noqa: F401
from tests.dsdn_cli.test_solve import run as dsdn
from tests.dsdn_sim.simulator.test_simulator import STEADY

# The shortest way round h–a and round a–z is by satellite. The long one is by c.
NETWORK = """
defaults: {capacity: 10G, delay_ms: 10, metric: 1}
routers: [h, a, z, b, c]
links:
  - [h, a]
  - [a, z]
  - [a, b]
  - {source: b, target: z, tags: satellite}
  - {source: h, target: b, tags: satellite, metric: 2}
  - {source: h, target: c, metric: 50}
  - [c, z]
demands:
  - [h, z, 1G]
"""


def simulator_of(tmp_path, **policy):
    (tmp_path / "net.yaml").write_text(NETWORK)
    rules = PolicySet.model_validate(
        {"policies": [{"name": "p", "avoid": {"tags": ["satellite"]}, **policy}]}
    )
    return Simulator(Setup(read_network(tmp_path / "net.yaml"), STEADY, policies=rules), threads=1)


def after_cuts(tmp_path, simulator, *cuts):
    lines = "".join(f"  - {{at_s: 0, action: fail, link: [{a}, {b}]}}\n" for a, b in cuts)
    (tmp_path / "scenario.yaml").write_text(f"events:\n{lines}")
    [outcome] = simulator.play(read_scenario(tmp_path / "scenario.yaml", simulator.setup.network))
    return outcome


def on_satellite(simulator, outcome, system, key):
    links, loads = simulator.setup.network.links, outcome["systems"][system][key]
    return max(load for link, load in zip(links, loads, strict=True) if link.tags)


def test_strict_traffic_never_takes_a_forbidden_link_though_the_igp_does(tmp_path):
    simulator = simulator_of(tmp_path, otherwise="drop")
    failures = events.single_failures(simulator.setup.network, ["link", "router"])
    outcomes = [outcome for each in failures for outcome in simulator.play(each)]
    assert max(on_satellite(simulator, each, "dsdn", "peaks") for each in outcomes) == 0
    assert max(each["systems"]["dsdn"]["lasting_loss"] for each in outcomes) == 0
    assert max(on_satellite(simulator, each, "igp", "loads") for each in outcomes) == approx(0.1)


def test_other_traffic_breaks_its_policy_on_a_bypass_and_loses_less(tmp_path):
    relaxed, strict = (simulator_of(tmp_path, otherwise=each) for each in ("relax", "drop"))
    bypassed, waited = (after_cuts(tmp_path, each, "az") for each in (relaxed, strict))
    assert [on_satellite(relaxed, bypassed, "dsdn", key) > 0 for key in ("peaks", "loads")] == [True, False]
    assert bypassed["systems"]["dsdn"]["lost_bits"] == approx(1e9 * 0.001)
    # Noticing, a hop of flooding and the headend's repair, with no wait for the solver.
    assert waited["systems"]["dsdn"]["lost_bits"] == approx(1e9 * (0.002 + 0.011 + 0.004))


def test_a_headends_backup_obeys(tmp_path):
    simulator = simulator_of(tmp_path, otherwise="drop")
    assert after_cuts(tmp_path, simulator, "ha")["systems"]["dsdn"]["lost_bits"] == approx(1e9 * 0.001)


@pytest.mark.parametrize(("otherwise", "dropped"), [("relax", 0), ("drop", 1)])
def test_with_no_path_that_obeys_the_policy_is_named(tmp_path, otherwise, dropped):
    outcome = after_cuts(tmp_path, simulator_of(tmp_path, otherwise=otherwise), "az", "cz")
    assert outcome["unmet_policies"] == [{"name": "p", "relaxed": 1 - dropped, "dropped": dropped}]
    assert outcome["systems"]["dsdn"]["lasting_loss"] == dropped


def test_the_command_says_which_failures_break_a_policy(example):  # noqa: F811
    report = json.loads(dsdn("simulate", *example, "--failures", "routers", "--json"))
    broken = {event["name"]: event["unmet_policies"] for event in report["events"] if event["unmet_policies"]}
    assert report["unmet_policies"] == []
    assert list(broken.values()) == [[{"name": "payments", "relaxed": 0, "dropped": 2}]]
    assert re.search(r"Dallas.* payments +0 +2", dsdn("simulate", *example, "--failures", "routers"))
