"""The RIB on disk: a header, then batches of operations, each with its length and checksum.

A batch is one `write`, made before its operations are acknowledged, so it outlives the process.
It is not synced: a crash of the machine takes the FIB with it too, and clients then reconcile.
"""

import contextlib
import itertools
import os
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import structlog

from dsdn_core.proto.gribi_pb2 import ModifyRequest
from dsdn_router.alarms import unwritable
from dsdn_router.entries import ForwarderError, InvalidEntryError
from dsdn_router.memory import MemoryForwarder
from dsdn_router.rib import Rib

HEADER = b"dsdn-rib 1\n"
_RECORD = struct.Struct("<II")
_BATCH = 1024
# The file is rewritten once it holds this many more operations than twice the RIB's entries.
_SLACK = 20_000

log = structlog.get_logger()


class Journal:
    def __init__(self, path: Path, rib: Rib) -> None:
        self._path = path
        self._rib = rib
        # None while the file is behind the RIB.
        self._file: BinaryIO | None = None
        self._operations = 0

    def restore(self) -> None:
        """Fill the RIB from the file."""
        # History is replayed on the side, since the real forwarder may be carrying traffic.
        final = Rib(MemoryForwarder(self._rib.forwarder.config))
        batches, intact = _read(self._path)
        refused = self._replay(batches, final) + self._rib.copy_from(final)
        if refused:
            log.warning("stored entries no longer fit the config and were dropped", operations=refused)
        if refused or not intact:
            self.rewrite()
            return
        try:
            self._file = self._path.open("ab")
        except OSError as error:
            self._fall_behind(error)

    def record(self, applied: ModifyRequest) -> None:
        self._operations += len(applied.operation)
        if self._file is None:
            return
        try:
            self._file.write(_record(applied))
            self._file.flush()
        except OSError as error:
            self._fall_behind(error)

    def catch_up(self) -> None:
        """After a failed write, the file's removal, or much history. A repair must not wait for this."""
        too_long = self._operations > 2 * len(self._rib) + _SLACK
        if self._file is None or too_long or not os.access(self._path, os.F_OK):
            self.rewrite()

    def rewrite(self) -> None:
        self.close()
        fresh = self._path.with_suffix(".new")
        try:
            self._file = fresh.open("wb")
            self._file.write(HEADER)
            self._file.flush()
            operations = self._rib.operations()
            while batch := list(itertools.islice(operations, _BATCH)):
                self._file.write(_record(ModifyRequest(operation=batch)))
            self._file.flush()
            fresh.replace(self._path)
        except OSError as error:
            self._fall_behind(error)
            # Half a copy would only keep the disk full.
            with contextlib.suppress(OSError):
                fresh.unlink()
        else:
            self._rib.forwarder.alarms.report("journal", ())
        self._operations = len(self._rib)

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            with contextlib.suppress(OSError):
                file.close()

    def _replay(self, batches: list[bytes], rib: Rib) -> int:
        """Returns how many operations were refused."""
        refused = 0
        for batch in batches:
            for operation in ModifyRequest.FromString(batch).operation:
                self._operations += 1
                try:
                    rib.apply(operation)
                except (InvalidEntryError, ForwarderError):
                    refused += 1
        return refused

    def _fall_behind(self, error: OSError) -> None:
        # A full disk must not stop routing, nor slow each batch with another try.
        self._rib.forwarder.alarms.report("journal", [unwritable("rib", self._path, error)])
        self.close()


def _read(path: Path) -> tuple[list[bytes], bool]:
    """The batches that can be read, and whether more can be written after them."""
    if not path.exists():
        return [], False
    data = path.read_bytes()
    if not data.startswith(HEADER):
        kept = path
        with contextlib.suppress(OSError):
            kept = path.replace(path.with_suffix(".unread"))
        log.warning("the stored RIB is damaged or of a newer version; starting empty", kept=str(kept))
        return [], False
    batches = []
    offset = len(HEADER)
    while offset + _RECORD.size <= len(data):
        length, checksum = _RECORD.unpack_from(data, offset)
        body = data[offset + _RECORD.size : offset + _RECORD.size + length]
        if len(body) < length or zlib.crc32(body) != checksum:
            break
        batches.append(body)
        offset += _RECORD.size + length
    if offset < len(data):
        log.warning("the end of the stored RIB is damaged and was dropped", bytes=len(data) - offset)
    return batches, offset == len(data)


def _record(batch: ModifyRequest) -> bytes:
    body = batch.SerializeToString()
    return _RECORD.pack(len(body), zlib.crc32(body)) + body
