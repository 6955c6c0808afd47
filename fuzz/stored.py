"""What dSDN wrote earlier, and a disk or a person may have changed."""

import contextlib
import datetime
import io
import struct
import zipfile
import zlib

from dsdn_agent.debug.event_file import EventFile
from dsdn_core.errors import InputError
from dsdn_core.proto.debug_pb2 import Snapshot
from dsdn_core.proto.gribi_pb2 import ModifyRequest
from dsdn_ops.ledger import Entry, Ledger
from dsdn_ops.snapshot import encode_bundle, read_snapshot
from dsdn_router.config import RouterConfig
from dsdn_router.journal import HEADER, Journal
from dsdn_router.memory import MemoryForwarder
from dsdn_router.rib import Rib
from fuzz.inputs import SCRATCH, as_file, parse
from fuzz.servers import GRIBI
from fuzz.targets import Target

_ROUTER = RouterConfig.model_validate({"forwarder": "memory", "interfaces": {"eth1": {}}})


def _event_file(data: bytes) -> None:
    as_file("agent-events.jsonl", data)
    EventFile(SCRATCH).load()


def _rib_file(data: bytes) -> None:
    """Once as it is, and once as a batch with the right checksum."""
    batch = struct.pack("<II", len(data), zlib.crc32(data)) + data if parse(ModifyRequest, data) else b""
    for content in data, batch:
        rib = Rib(MemoryForwarder(_ROUTER))
        with contextlib.closing(Journal(as_file("router.rib", HEADER + content), rib)) as journal:
            journal.restore()


def _snapshot(data: bytes) -> None:
    """Once as the bundle, and once as each of its members."""
    bundles = [data]
    for replaced in _MEMBERS:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as bundle:
            for name, content in (_MEMBERS | {replaced: data}).items():
                bundle.writestr(name, content)
        bundles.append(buffer.getvalue())
    for each in bundles:
        with contextlib.suppress(InputError):
            read_snapshot(as_file("snapshot.zip", each))


def _ledger(data: bytes) -> None:
    """What is added to a file that can be read must be read again."""
    as_file("issued.jsonl", data)
    try:
        ledger = Ledger(SCRATCH)
    except InputError:
        return
    ledger.add(_ENTRY)
    assert Ledger(SCRATCH).entries == ledger.entries


_EVENT = b'{"number": 1, "time_unix": 5, "kind": "config", "text": "x", "origin": "A", "repair": 0.1}\n'
_SNAPSHOT = Snapshot(status={"router": "A"}, problem={"routers": [{"name": "A"}]})
_BUNDLE = encode_bundle([_SNAPSHOT], {"B": "down"}, datetime.datetime(2000, 1, 1))
with zipfile.ZipFile(io.BytesIO(_BUNDLE)) as _bundle:
    _MEMBERS = {name: _bundle.read(name) for name in _bundle.namelist()}
_ENTRY = Entry(event="issued", name="A", not_before=1, not_after=2, serial="f", prefixes=["10.0.0.0/8"])

EVENT_FILE = Target(_event_file, [_EVENT])
RIB_FILE = Target(_rib_file, GRIBI.seeds)
SNAPSHOT = Target(_snapshot, [_BUNDLE, *_MEMBERS.values()])
LEDGER = Target(_ledger, [_ENTRY.model_dump_json().encode() + b"\n"])
