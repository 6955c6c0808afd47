"""How editions of the policies spread, on whole agents and a virtual clock."""

import json

import pytest

from dsdn_agent.model.policy import next_command, read_edition
from dsdn_agent.policy.book import CARRIERS
from dsdn_agent.policy.stored import StoredPolicies
from dsdn_agent.trust.commands import signed
from dsdn_core.errors import OperationError
from dsdn_sim.clock import Clock
from dsdn_sim.dst import faults, keys
from dsdn_sim.dst.world import World

SETTLE_SECONDS = 15


@pytest.fixture
def world():
    world = World(Clock(1), 5, signs=True)
    for node in world.nodes:
        node.start_agent()
    world.clock.run(SETTLE_SECONDS)
    return world


def rules(name, **keys):
    return json.dumps({"policies": [{"name": name, "symmetric": True, **keys}]}).encode()


def apply(node, name):
    history = node.agent.bus.policies.value.history
    return node.agent.policies.apply(history[-1].label if history else "", rules(name), off=False)


def obeyed(world):
    world.clock.run(SETTLE_SECONDS)
    views = (node.agent.bus.view.value for node in world.nodes if node.agent)
    return {view.policies and view.policies.rules.policies[0].name for view in views}


def warnings(node):
    return " ".join(each.text for each in node.agent.bus.all_warnings())


def plant(node, command):
    """As on a router that was taken over, or is of a later release."""
    node.kill_agent()
    node.policy_disk = StoredPolicies(editions=[*node.policy_disk.editions, command.raw])
    node.start_agent()


def test_policies_reach_all_and_only_a_few_routers_flood_them(world):
    apply(world.nodes[-1], "first")
    assert obeyed(world) == {"first"}
    assert len(world.nodes[0].agent.bus.view.value.topology.policy_carriers) == CARRIERS


def test_policies_outlive_their_author_and_a_restart_of_every_agent(world):
    apply(world.nodes[0], "first")
    obeyed(world)
    for node in world.nodes:
        node.kill_agent(keep_state=node is world.nodes[-1])
    for node in world.nodes:
        node.start_agent()
    assert obeyed(world) == {"first"}


def test_a_stale_edit_is_refused(world):
    first = apply(world.nodes[0], "first")
    obeyed(world)
    apply(world.nodes[1], "second")
    obeyed(world)
    with pytest.raises(OperationError, match="stale: version 2 by router r1"):
        world.nodes[2].agent.policies.apply(first.label, rules("third"), off=False)
    assert obeyed(world) == {"second"}


def test_after_a_partition_one_edition_wins_and_the_other_is_kept_and_reported(world):
    alone, other = world.nodes[0], world.nodes[-1]
    partition = faults.isolation(world, alone)
    next(partition)
    world.clock.run(SETTLE_SECONDS)
    loser = apply(alone, "lesser")
    apply(other, "greater")
    assert {"lesser", "greater"} <= obeyed(world)
    next(partition, None)
    assert obeyed(world) == {"greater"}
    assert f"dsdn policy get {loser.label}" in warnings(alone)
    alone.kill_agent()
    alone.start_agent()
    assert obeyed(world) == {"greater"}
    assert loser in alone.agent.bus.policies.value.history
    apply(other, "merged")
    assert obeyed(world) == {"merged"}
    assert "overruled" not in warnings(alone)


def test_an_edition_in_another_routers_name_changes_nothing_and_its_carrier_is_named(world):
    first, liar = apply(world.nodes[1], "first"), world.nodes[0]
    obeyed(world)
    plant(
        liar, signed(next_command(first.lineage, 2, "r1", rules("forged"), False, 0), keys.signing_key("r0"))
    )
    obeyed(world)
    for node in world.nodes[1:]:
        assert node.agent.bus.policies.value.in_force == first
        assert "'r0' floods policies that are ignored" in warnings(node)


def test_a_set_with_a_key_of_a_later_release_is_kept_whole_and_not_applied(world):
    first, later = apply(world.nodes[1], "first"), world.nodes[0]
    obeyed(world)
    command = next_command(first.lineage, 2, "r0", rules("later", colour="red"), False, 0)
    plant(later, command := signed(command, keys.signing_key("r0")))
    assert obeyed(world) == {"first"}
    for node in world.nodes:
        assert node.policy_disk.read_editions()[-1] == read_edition(command.raw)
        assert "upgrade its agent" in node.agent.bus.all_problems()[0].text
