"""Whose network-wide commands count, and for how long. L is the liar."""

import pytest

from dsdn_agent.exchange.command_book import MAX_REFUSED
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Intent
from dsdn_agent.model.trust import AUTHORITY, REVOKE, TE, TE_OFF, Command, TrustError
from dsdn_agent.statedb.advertisement import switch_body
from dsdn_agent.statedb.intents import switch_in_force
from dsdn_agent.trust.commands import signed
from dsdn_core.proto.exchange_pb2 import NodeCommands
from dsdn_ops import pki, signed_commands
from tests.dsdn_agent.signed_mesh import SignedMesh, forged
from tests.dsdn_agent.test_flooding import FUTURE_PART


@pytest.fixture
def line(tmp_path):
    return SignedMesh(tmp_path, "XA", "AB", "BL")


def switches(mesh, among="XAB"):
    def switch(router):
        records = router.flooder.database.records
        flooded = {origin: each.content for (origin, part), each in records.items() if part == nsu.SWITCH}
        return switch_in_force(router.name, flooded, mesh.routers, records, router.bus.orders.value)

    return {switch(mesh[name]) for name in among}


def operator(mesh):
    pki.issue_operator(mesh.authority, "alice", mesh.directory / "alice")
    return signed_commands.load_operator(mesh.directory / "alice")


def give(mesh, at, command):
    mesh[at].trust.give(command.raw, mesh.now)
    return mesh.run()


def carry(mesh, *commands):
    body = NodeCommands(commands=[each.raw for each in commands]).SerializeToString()
    mesh.send("L", forged("L", mesh["L"].credentials.key, part=nsu.COMMANDS, body=body))
    return mesh.run()


def test_a_command_names_its_author_and_outlives_it_and_every_restart(line):
    line["X"].bus.intent.publish(Intent(switch=nsu.Switch(1, "X", True)))
    assert [each.text for each in line.run()["L"].bus.news] == ["`te off` by router X"]
    line.stop("X").stop("B").stop("L").boot("A")
    del line.disks["B"], line.disks["L"]
    assert switches(line.boot("B").boot("L").run(), "ABL") == {(1, "X", True)}


def test_one_router_is_left_flooding_a_command_that_all_have_stored(line):
    give(line, "B", signed_commands.revoke(line.authority, "gone"))
    for name in "XABL":
        line.boot(name)
    records = line.run(5)["A"].flooder.database.commands
    assert [name for name, record in records.items() if record.content.raws] == ["A"]


@pytest.mark.parametrize(
    ("kind", "subject", "author", "why"),
    [
        (TE, "", "X", "not that of 'X'"),
        (TE, "", "operator:L", "not that of 'operator:L'"),
        (REVOKE, "X", AUTHORITY, "not that of a CA"),
        (REVOKE, "X", "L", "the CA signs revocations"),
    ],
)
def test_a_forged_command_changes_nothing_and_its_sender_is_named(line, kind, subject, author, why):
    command = signed(Command(kind, subject, 7, author, b""), line["L"].credentials.key)
    with pytest.raises(TrustError, match=why):
        give(line, "A", command)
    for name in "XAB":
        assert not carry(line, command)[name].bus.orders.value.in_force
        assert "'L' floods" in line[name].complaints and why in line[name].complaints


@pytest.mark.parametrize("refused", [1, MAX_REFUSED])
def test_a_few_refused_commands_hide_no_other_and_many_end_the_checking(line, refused):
    other_ca = pki.create_authority(line.directory / "other")
    foreign = [signed_commands.revocation(other_ca, f"r{number}", 1) for number in range(refused)]
    carry(line, *foreign, signed(Command(TE, "", 1, "L", TE_OFF), line["L"].credentials.key))
    assert switches(line) == {(1, "L", True) if refused == 1 else nsu.Switch()}


def test_an_altered_or_replayed_command_changes_nothing(line):
    author, key = operator(line)
    off, on = (signed(Command(TE, "", *each), key) for each in [(1, author, TE_OFF), (2, author, b"")])
    give(give(line, "A", off), "A", on).run(5)
    assert switches(carry(line, off)) == {(2, author, False)}
    assert "'L' floods an old `te off` by operator alice" in line["X"].complaints
    later = off._replace(raw=off.raw.replace(b"\x18\x01", b"\x18\x09", 1))
    assert switches(carry(line.boot("L").run(), later)) == {(2, author, False)}


def test_only_a_router_that_does_not_sign_is_believed_about_anothers_switch(tmp_path):
    mesh = SignedMesh(tmp_path, "XA", "AB", "BL", "BR", released="R")
    mesh["L"].says[nsu.SWITCH] = switch_body(nsu.Switch(5, "R", True))
    mesh["R"].says[nsu.SWITCH] = switch_body(nsu.Switch(5, "X", True))
    assert switches(mesh.run()) == {nsu.Switch()}
    mesh["R"].says[nsu.SWITCH] = switch_body(nsu.Switch(1, "R", True))
    assert switches(mesh.run()) == {(1, "R", True)}


def test_a_switch_from_before_the_upgrade_reaches_new_routers_though_its_author_is_gone(line):
    line["X"].bus.intent.publish(Intent(switch=nsu.Switch(3, "gone", True)))
    assert switches(line.run(15), "ABL") == {(3, "X", True)}


def test_a_key_limits_commands_to_operators(line):
    for name in "XAB":
        line[name].configure(commands="operators")
    line["L"].bus.intent.publish(Intent(switch=nsu.Switch(1, "L", True)))
    line["L"].says[nsu.SWITCH] = switch_body(nsu.Switch(1, "L", True))
    assert switches(line.run()) == {nsu.Switch()} and "allows only operators" in line["X"].complaints
    author, key = operator(line)
    assert switches(give(line, "A", signed(Command(TE, "", 2, author, TE_OFF), key))) == {(2, author, True)}
    give(line, "A", signed_commands.revoke(line.authority, author))
    with pytest.raises(TrustError, match="revoked"):
        give(line, "X", signed(Command(TE, "", 3, author, b""), key))


def test_a_counter_that_cannot_be_outbid_ends_with_its_authors_revocation(line):
    carry(line, signed(Command(TE, "", 1 << 62, "L", TE_OFF), line["L"].credentials.key))
    assert switches(line) == {(1 << 62, "L", True)} and not line.disks["X"].commands
    assert switches(give(line, "X", signed_commands.revoke(line.authority, "L"))) == {nsu.Switch()}


def test_a_revoked_router_stays_out_signed_or_not_until_it_has_a_new_key(line):
    stolen = line["L"].credentials.key
    line.send("L", forged("L", stolen, sequence=(1 << 64) - 2))
    give(line.run(), "X", signed_commands.revoke(line.authority, "L"))
    assert line.heard("L", among="XAB") == {None}
    for name in "XAB":
        line.boot(name)
    line.run(5).send("L", forged("L", stolen), forged("L"))
    assert line.run().heard("L", among="XAB") == {None} and line["A"].bus.orders.value.revoked == {"L"}

    line.boot("L", says=b"second").run().send("L", forged("L", stolen, line["L"].credentials.key.chain))
    assert line.run().heard("L") == {b"second"} and not line["A"].bus.orders.value.revoked
    assert line["A"].record("L", FUTURE_PART).signer
