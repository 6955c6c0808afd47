"""Real agents, and the operator's commands: revocation, renewal and operators' certificates."""

import asyncio
import json

import grpc
import pytest

from dsdn_agent.model.local import EdgePort
from dsdn_core.proto import debug_pb2
from dsdn_ops import pki, signed_commands
from tests.support import dsdn, eventually, free_port


async def run(network, *args, at="A", status=0):
    targets = [each for name in at for each in ("--target", network[name].settings["debug"])]
    result = await asyncio.to_thread(dsdn, *args, *targets)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def home(network, name):
    return network[name].settings["state_dir"]


def adjacency(network, one, other):
    return (network[one].bus.adjacencies.value or {}).get(f"to-{other}")


def is_refused(network, one, other):
    found = adjacency(network, one, other)
    return found and not found.usable and "revoked" in found.reason


async def test_a_revoked_router_is_cut_off_across_restarts_until_it_has_a_new_key(network):
    await (await network.describe(["AB", "BC", "CD", "DA"]).up()).settled()
    ca = network.authority.directory
    assert "did you mean" in await run(network, "pki", "revoke", "b", "--dir", ca, status=2)
    assert "B is revoked" in await run(network, "pki", "revoke", "B", "--dir", ca, at="BD")
    # A dials B, and B dials C.
    await eventually(lambda: is_refused(network, "A", "B") and is_refused(network, "C", "B"), "the cut")
    await network.settled(3, among="ACD")
    assert network["A"].paths("C") == ["ADC"]
    assert "Revoked: B" in await run(network, "check", "--wait", 60, at="ABCD")

    for name in "ACD":
        await network.stop(name, "agent")
    network.start_agent("A")
    await eventually(lambda: is_refused(network, "A", "B"), "a router on its own to refuse B")
    for name in "CD":
        network.start_agent(name)
    pki.issue(pki.load_authority(ca), "B", home(network, "B"))
    await network.settled()


async def test_keys_and_the_ca_are_renewed_and_the_old_ones_revoked_with_no_write_to_a_fib(network):
    await (await network.describe(["AB", "BC"]).up()).settled()
    await eventually(
        lambda: all(len(each.bus.view.value.prefixes) == 3 for each in network.nodes.values()), "all"
    )
    ca, old = network.authority.directory, network["A"].bus.records.value["B", 1].signer
    authority = pki.renew_authority(ca, days=5000)
    pki.issue(authority, "B", network.directory / "not yet copied")
    assert "would be cut off" in await run(
        network, "pki", "revoke", "B", "--dir", ca, "--superseded", status=1
    )
    writes = [each.status.fib_writes for each in network.nodes.values()]

    def signs_with(name, issued):
        records = [each for node in network.nodes.values() for each in node.bus.records.value.values()]
        return {each.signer.not_before for each in records if each.origin == name} == {issued.not_before}

    async def reissue(authority):
        for name in "ABC":
            pki.issue(authority, name, home(network, name), new_key=True)
        await eventually(
            lambda: all(signs_with(n, authority.ledger.issued(n)[-1]) for n in "ABC"), "new keys"
        )

    await reissue(authority)
    await run(network, "pki", "revoke", "B", "--dir", ca, "--superseded", at="ABC")
    assert network["C"].bus.orders.value.in_force["revoke", "B"].counter >= old.not_before

    new = pki.create_authority(network.directory / "new")
    for name in "ABC":
        with (home(network, name) / "ca.crt").open("ab") as file:
            file.write((new.directory / "ca.crt").read_bytes())
    await reissue(new)
    await network.settled()
    assert [each.status.fib_writes for each in network.nodes.values()] == writes
    assert {
        each.flaps for node in network.nodes.values() for each in node.bus.adjacencies.value.values()
    } == {0}


async def test_where_only_operators_may_command_they_can_and_are_named(network):
    await (await network.describe(["AB", "BC"], signatures={"commands": "operators"}).up()).settled()
    alice = network.directory / "alice"
    pki.issue_operator(network.authority, "alice", alice)
    assert "allows only operators" in await run(network, "te", "off", status=1)
    assert (
        json.loads(await run(network, "te", "off", "--operator", alice, "--json", at="ABC"))["counter"] == 1
    )
    assert network["C"].bus.view.value.switch == (1, "operator:alice", True)

    network.set_link("B", "C", up=False)
    await network.settled(2, among="AB")
    await run(network, "forget", "C", "--operator", alice, "--wait", 60)
    texts = " | ".join(each.event.text for each in network["B"].bus.events.value)
    assert "`te off` by operator alice" in texts and "`dsdn forget` was given by operator alice" in texts

    network["B"].bus.edge_ports.publish({"gone": EdgePort(frozenset(["192.0.2.0/24"]), 1500)})
    await eventually(lambda: network["B"].problem("host"), "B to miss its port")
    await run(network, "forget", "B", "--port", "gone", "--operator", alice, "--wait", 60)
    assert "gone" not in network["B"].bus.edge_ports.value


async def test_the_debug_api_takes_no_change_from_a_revoked_certificate(network):
    network.describe(["AB"])
    local, remote = network["A"].settings["debug"], f"127.0.0.1:{free_port()}"
    own = pki.issue(network.authority, "A", home(network, "A"), hosts=["127.0.0.1"])
    network["A"].settings["debug"] = [local, {"address": remote, "tls": network["A"].settings["tls"]}]
    await (await network.up()).settled()
    tls = pki.issue_operator(network.authority, "alice", network.directory / "alice")._replace(ca=own.ca)
    alice = type(network.debug("B"))(network.channel(remote, tls))
    command = signed_commands.revoke(network.authority, "operator:alice")
    await alice.GiveCommand(debug_pb2.GiveCommandRequest(command=command.raw))
    with pytest.raises(grpc.aio.AioRpcError, match="your certificate is revoked"):
        await alice.Drain(debug_pb2.DrainRequest())
