import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsdn_core.proto.gribi_pb2 import ModifyRequest
from dsdn_router.config import RouterConfig
from dsdn_router.entries import ForwarderError, InvalidEntryError
from dsdn_router.journal import HEADER, Journal
from dsdn_router.memory import MemoryForwarder
from dsdn_router.rib import Rib
from tests.dsdn_router.operations import ADD, DELETE, REPLACE, group, hop, label, operation, path, prefix


def new_rib(*operations, **config):
    rib = Rib(MemoryForwarder(RouterConfig(forwarder="memory", **config)))
    for each in operations:
        rib.apply(each)
    return rib


def contents(rib):
    return sorted(each.SerializeToString() for each in rib.operations())


def restored(file, **config):
    rib = new_rib(**config)
    journal = Journal(file, rib)
    journal.restore()
    return rib, journal


def write(rib, journal, *operations):
    for each in operations:
        rib.apply(each)
    journal.record(ModifyRequest(operation=operations))


REFUSALS = [
    (hop(0), InvalidEntryError, "cannot be 0"),
    (hop(5, op=REPLACE), InvalidEntryError, "no such next hop"),
    (hop(5, op=0), InvalidEntryError, "not ADD"),
    (hop(5, instance="blue"), InvalidEntryError, "no network instance 'blue'"),
    (hop(5, mac="02:00"), InvalidEntryError, "not a MAC"),
    (hop(5, address="10.0.0"), InvalidEntryError, "not an IP"),
    (hop(5, push=(1 << 20,)), InvalidEntryError, "past the last"),
    (hop(5, push=(16,) * 33), ForwarderError, "at most 32"),
    (hop(1, op=DELETE), InvalidEntryError, "in use"),
    (group(5), InvalidEntryError, "needs a next hop"),
    (group(1, {9: 1}), InvalidEntryError, "next hop 9 does not exist"),
    (group(5, {1: 1}, backup=9), InvalidEntryError, "group 9 does not exist"),
    (group(1, {1: 1}, backup=2), InvalidEntryError, "its own backup"),
    (group(5, {1: 1 << 24}), ForwarderError, "a weight"),
    (group(5, dict.fromkeys(range(1, 66), 1)), ForwarderError, "at most 64"),
    (group(1, op=DELETE), InvalidEntryError, "in use"),
    (group(2, op=DELETE), InvalidEntryError, "in use"),
    (prefix("10.0.0.0/8", 9), InvalidEntryError, "group 9 does not exist"),
    (prefix("10.0.0.0/8"), InvalidEntryError, "names no"),
    (prefix("10.0.0.1/8", 1), InvalidEntryError, "beyond its length"),
    *(
        (prefix(text, 1), InvalidEntryError, "not an IPv")
        for text in ("", "10.0.0.0", "10.0.0.0/33", "::/129", "\0/0", "10.0.0.0/-1", "10.0.0.0/٨")
    ),
    (prefix("11.0.0.0/8", 1), ForwarderError, "full at 1"),
    (label(100, 1, instance="realtime"), ForwarderError, "DEFAULT alone"),
    (operation(mpls={}), InvalidEntryError, "no label"),
    (operation(), InvalidEntryError, "not a prefix"),
]


@pytest.mark.parametrize(("refused", "kind", "text"), REFUSALS, ids=[row[2] for row in REFUSALS])
def test_a_refused_operation_says_why_and_changes_nothing(refused, kind, text):
    rib = new_rib(*path(1), group(2, {1: 1}, backup=1), prefix("10.0.0.0/8", 2), tables={"prefixes": 1})
    before = contents(rib)
    with pytest.raises(kind, match=text):
        rib.apply(refused)
    assert contents(rib) == before


def test_two_spellings_of_a_prefix_are_one_entry():
    rib = new_rib(*path(1), prefix("2001:db8::/32", 1), prefix("2001:0DB8:0::/32", op=DELETE))
    assert rib.prefixes.entries == {}


def test_a_next_hop_with_unknown_fields_is_kept_whole_and_never_used():
    tunnel = hop(1)
    tunnel.next_hop.next_hop.MergeFromString(b"\x08\x01")
    rib = new_rib(tunnel, interfaces={"eth1": {}})
    assert list(rib.operations()) == [tunnel]
    assert not rib.forwarder.usable(rib.next_hops.entries["DEFAULT", 1])


@pytest.mark.parametrize(("kind", "push"), [(4, (30, 20, 10)), (7, ())], ids=["MPLS", "UDP"])
def test_encap_headers_push_labels_from_the_innermost(kind, push):
    operation = hop(1)
    for index, labels in (2, [30]), (1, [10, 20]):
        stack = [{"mpls_label_stack_uint64": label} for label in labels]
        header = {"type": kind, "mpls": {"mpls_label_stack": stack}}
        operation.next_hop.next_hop.encap_header.add(index=index, encap_header=header)
    rib = new_rib(operation, interfaces={"eth1": {}})
    found = rib.next_hops.entries["DEFAULT", 1]
    assert (found.push, found.interface is not None) == (push, bool(push))


def test_flush_leaves_what_another_instance_uses():
    rib = new_rib(
        *path(1), *path(2), group(3, {1: 1}, backup=1), prefix("10.0.0.0/8", 3, instance="realtime")
    )
    assert not rib.flush(["DEFAULT"])
    assert {identifier for _, identifier in rib.groups.entries} == {1, 3}
    assert rib.flush(["DEFAULT", "realtime"])
    assert len(rib) == 0


small = st.integers(1, 3)
verbs = st.sampled_from([ADD, ADD, ADD, REPLACE, DELETE])
any_operation = st.one_of(
    st.builds(hop, small, op=verbs),
    st.builds(group, small, st.dictionaries(small, small, min_size=1), st.none() | small, op=verbs),
    st.builds(prefix, st.sampled_from(["10.0.0.0/8", "::/0"]), small, op=verbs),
    st.builds(label, small, small, op=verbs),
)


@given(st.lists(any_operation, min_size=10, max_size=40))
def test_any_history_is_restored_and_can_be_flushed(tmp_path_factory, history):
    file = tmp_path_factory.mktemp("rib") / "rib"
    rib, journal = restored(file)
    for each in [hop(1), hop(2), *history]:
        with contextlib.suppress(InvalidEntryError):
            write(rib, journal, each)
    journal.close()
    again, journal = restored(file)
    journal.close()
    assert contents(again) == contents(rib)
    assert rib.flush(["DEFAULT"])
    assert not rib.groups.users


def test_a_torn_write_loses_only_its_own_batch(tmp_path):
    file = tmp_path / "rib"
    rib, journal = restored(file)
    write(rib, journal, *path(1))
    whole, expected = file.stat().st_size, contents(rib)
    write(rib, journal, *path(2))
    data = file.read_bytes()
    for damaged in [*(data[:size] for size in range(whole, len(data), 7)), data[:-1] + b"\xff"]:
        file.write_bytes(damaged)
        assert contents(restored(file)[0]) == expected


def test_a_file_of_a_newer_version_is_set_aside(tmp_path):
    file = tmp_path / "rib"
    file.write_bytes(b"dsdn-rib 2\nnew things")
    assert len(restored(file)[0]) == 0
    assert (file.with_suffix(".unread").read_bytes(), file.read_bytes()) == (
        b"dsdn-rib 2\nnew things",
        HEADER,
    )


def test_the_file_does_not_grow_with_history(tmp_path):
    rib, journal = restored(tmp_path / "rib")
    write(rib, journal, *path(1))
    write(rib, journal, *[prefix("10.0.0.0/8", 1)] * 21_000)
    journal.catch_up()
    assert (tmp_path / "rib").stat().st_size < 1000
    assert len(restored(tmp_path / "rib")[0]) == 3


def test_routing_goes_on_without_a_disk_and_the_file_catches_up(tmp_path):
    file = tmp_path / "later" / "rib"
    rib, journal = restored(file)
    write(rib, journal, *path(1))
    assert list(rib.forwarder.alarms.active) == ["rib-not-stored"]
    file.parent.mkdir()
    journal.catch_up()
    write(rib, journal, *path(2))
    assert (len(restored(file)[0]), rib.forwarder.alarms.active) == (4, {})
    file.unlink()
    journal.catch_up()
    assert len(restored(file)[0]) == 4


def test_entries_of_an_instance_that_left_the_config_are_dropped(tmp_path):
    write(*restored(tmp_path / "rib"), *path(1), prefix("10.0.0.0/8", 1, instance="realtime"))
    assert len(restored(tmp_path / "rib", instances={})[0]) == 2
