import json
import zipfile
from datetime import UTC, datetime

import pytest

from dsdn_core.errors import InputError
from dsdn_core.proto.debug_pb2 import Snapshot
from dsdn_ops import snapshot
from dsdn_ops.snapshot import encode_bundle, is_snapshot, read_snapshot

MANIFEST = {"format": "dsdn-snapshot", "version": 1, "routers": {"A": "a.json"}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bundle"


def solved(name):
    problem = {"routers": [{"name": name, "id": 2**64 - 1}], "demands": [{"bps": b"\xff" * 8}]}
    return Snapshot(status={"router": name}, problem=problem, placement_digest="abc")


def write(path, members):
    with zipfile.ZipFile(path, "w") as bundle:
        for name, content in members.items():
            bundle.writestr(name, content if isinstance(content, str) else json.dumps(content))


def test_a_bundle_reads_back_equal(path):
    parts = [Snapshot(status={"router": "starting"}), solved("../a/#"), solved("Zürich")]
    path.write_bytes(encode_bundle(parts, {"B": "down"}, datetime.now(UTC)))
    assert is_snapshot(path)
    assert read_snapshot(path) == parts[1]
    assert read_snapshot(path, "Zürich") == parts[2]
    with pytest.raises(InputError, match="no router 'B'"):
        read_snapshot(path, "B")


def test_fields_from_a_newer_release_are_ignored(path):
    write(path, {"manifest.json": MANIFEST, "a.json": {"problem": {"routers": [{"name": "A"}]}, "novel": 1}})
    assert read_snapshot(path).problem.routers[0].name == "A"


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"other": ""}, "manifest.json is missing"),
        ({"manifest.json": []}, "not a JSON object"),
        ({"manifest.json": "[" * 100_000}, "not JSON"),
        ({"manifest.json": MANIFEST | {"version": 2}}, "has version 2"),
        ({"manifest.json": MANIFEST | {"routers": {"A": 1}}}, "lists no routers"),
        ({"manifest.json": MANIFEST, "a.json": {"problem": 5}}, "a.json"),
        ({"manifest.json": MANIFEST, "a.json": " " * 200_001}, "a.json is larger"),
    ],
)
def test_a_bad_bundle_is_named(path, members, message, monkeypatch):
    monkeypatch.setattr(snapshot, "MAX_MEMBER_BYTES", 200_000)
    write(path, members)
    with pytest.raises(InputError, match=f"^{path}: .*{message}"):
        read_snapshot(path)


def test_no_damage_gives_a_traceback_or_another_problem(path):
    whole = encode_bundle([solved("A")], {}, datetime(2026, 1, 1, tzinfo=UTC))
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            try:
                assert read_snapshot(path) == solved("A")
            except InputError as error:
                assert str(error).startswith(str(path))
