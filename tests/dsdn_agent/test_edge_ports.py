"""Ports that have served hosts and no longer do, on a virtual clock."""

from dataclasses import replace

import pytest

from dsdn_agent.health.core import HealthMonitor
from dsdn_agent.health.edge_ports import TRIAL_SECONDS
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Interface
from dsdn_agent.model.nsu import Forget, Health
from dsdn_agent.statedb.state_file import StoredState
from tests.dsdn_agent.test_cores import Rig
from tests.dsdn_agent.test_health import flooded, record

LAN = Interface(up=True, mtu=1500, addresses=("10.1.0.1/24", "fd00::1/64", "fe80::1/64"))
DOWN = replace(LAN, up=False)
MORE = replace(LAN, addresses=(*LAN.addresses, "10.2.0.1/24"))


class Router(Rig):
    def __init__(self, stored_ports=None):
        super().__init__()
        HealthMonitor(self.bus, self.runtime, "1.0", stored_ports or {})
        self.publish("view", self.box.view)

    def named(self, seconds=3, **ports):
        """What is flooded of its edge ports, once these are all that it has."""
        self.publish("interfaces", ports, seconds)
        return [each.text for each in flooded(self).problems if "edge port" in each.text]

    def hears(self, request):
        self.publish("records", record("r2", nsu.HEALTH, Health("1.0", forget=(request,))), seconds=1)


@pytest.mark.parametrize(
    ("ports", "text"),
    [
        ({}, "is gone"),
        ({"lan": DOWN}, "is down, so its hosts in 10.1.0.0/24"),
        ({"lan": replace(LAN, addresses=("10.1.0.1/24",))}, "has lost its address in fd00::/64"),
        (
            {"lan": replace(LAN, addresses=("10.7.0.1/24", "fd00::1/64"))},
            "has lost its address in 10.1.0.0/24",
        ),
        ({"lan": replace(LAN, mtu=1400)}, "has an MTU of 1400"),
    ],
)
def test_a_port_that_fails_its_hosts_is_named_until_it_is_mended_or_forgotten(ports, text):
    router = Router()
    router.named(lan=replace(LAN, addresses=("10.1.0.1/24",)))
    assert not router.named(lan=LAN)
    [problem] = router.named(2 * TRIAL_SECONDS, **ports)
    assert problem.startswith(f"edge port lan {text}") and "`dsdn forget r0 --port lan`" in problem
    for other in Forget(1, "r1", port="lan"), Forget(2, "r0", port="wan"), Forget(3, "r0"):
        router.hears(other)
        assert router.named(**ports)
    router.hears(Forget(4, "r0", port="lan"))
    assert not router.named(**ports)


def test_a_port_that_comes_back_is_watched_again_though_the_request_is_still_flooded():
    router = Router()
    router.named(lan=LAN)
    assert router.named(lan=DOWN)
    assert not router.named(lan=LAN)
    router.named(lan=DOWN)
    router.hears(Forget(1, "r0", port="lan"))
    assert not router.named(lan=LAN)
    assert router.named(lan=DOWN)


@pytest.mark.parametrize("port", [DOWN, replace(LAN, addresses=("fe80::1/64",)), replace(LAN, loopback=True)])
def test_a_port_that_never_served_hosts_is_not_missed(port):
    router = Router()
    assert not router.named(lan=port)
    assert not router.named()


def test_a_port_that_turns_core_or_is_ignored_is_not_missed():
    router = Router()
    router.named(eth1=LAN, mgmt=replace(LAN, addresses=("10.9.0.1/24",)))
    assert len(router.named()) == 2
    router.publish("own_links", router.box.view.own_links)
    router.publish("config", router.box.config.model_copy(update={"ignore_interfaces": ("mgmt",)}))
    assert not router.named()


def test_subnets_may_move_to_another_port():
    router = Router()
    router.named(lan=LAN)
    assert not router.named(lan=replace(LAN, addresses=()), bridge=LAN)
    assert [text.split()[2] for text in router.named()] == ["bridge"]


@pytest.mark.parametrize("gain", [MORE, replace(LAN, mtu=9000)])
@pytest.mark.parametrize("has_lasted", [False, True])
def test_a_gain_may_be_taken_back_until_it_has_lasted(gain, has_lasted):
    router = Router()
    router.named(TRIAL_SECONDS, lan=LAN)
    assert not router.named(TRIAL_SECONDS + (5 if has_lasted else -5), lan=gain)
    assert bool(router.named(lan=LAN)) == has_lasted


def test_a_restarted_agent_still_misses_the_port():
    before = Router()
    before.start_statedb()
    before.named(lan=LAN)
    stored = StoredState.model_validate_json(before.saved[-1].model_dump_json())
    assert Router(stored.edge_ports).named(lan=DOWN)
