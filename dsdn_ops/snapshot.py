"""The support bundle: a zip file with `manifest.json` and, for each router, its Snapshot as JSON."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from dsdn_core.errors import InputError
from dsdn_core.proto.debug_pb2 import Snapshot

FORMAT = "dsdn-snapshot"
VERSION = 1
MANIFEST = "manifest.json"
MAX_MEMBER_BYTES = 256 << 20

# What zipfile raises for a file that is cut short, altered, encrypted or packed in an unknown way.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError)


def encode_bundle(snapshots: Sequence[Snapshot], unread: Mapping[str, str], taken: datetime) -> bytes:
    """`unread` says why each router that is not in the bundle is not."""
    # Members are numbered, because a router's name can be any text.
    files = {f"routers/{number}.json": each for number, each in enumerate(snapshots, 1)}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "taken": taken.isoformat(timespec="seconds"),
        "routers": {each.status.router: file for file, each in files.items()},
        "unread": dict(unread),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as bundle:
        bundle.writestr(MANIFEST, json.dumps(manifest, indent=2))
        for file, each in files.items():
            bundle.writestr(file, json.dumps(json_format.MessageToDict(each)))
    return buffer.getvalue()


def is_snapshot(path: Path) -> bool:
    """Whether the file starts as a bundle does. It may still be damaged."""
    try:
        if not path.is_file():  # Reading from a pipe would take bytes from the next reader.
            return False
        with path.open("rb") as file:
            start = file.read(64)
    except OSError:
        return False
    return start.startswith(b"PK\x03\x04") and MANIFEST.encode() in start


def read_snapshot(path: Path, router: str | None = None) -> Snapshot:
    """One router's part of a bundle: by default, the first that holds a problem to solve."""
    try:
        with zipfile.ZipFile(path) as bundle:
            files = _listed_files(_read_member(bundle, MANIFEST))
            if router is not None and router not in files:
                raise InputError(f"it has no router {router!r}, only {', '.join(map(repr, files))}")
            for file in files.values() if router is None else [files[router]]:
                snapshot = _parse(_read_member(bundle, file), file)
                if snapshot.problem.routers:
                    return snapshot
            raise InputError("it was taken before the router had asked its solver anything")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path}: cannot be read as a snapshot: {error}") from None


def _read_member(bundle: zipfile.ZipFile, name: str) -> dict[str, Any]:
    if name not in bundle.namelist():
        raise InputError(f"{name} is missing")
    if bundle.getinfo(name).file_size > MAX_MEMBER_BYTES:
        raise InputError(f"{name} is larger than {MAX_MEMBER_BYTES >> 20} MiB")
    with bundle.open(name) as member:
        content = member.read(MAX_MEMBER_BYTES)
    try:
        value = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not JSON: {error}") from None
    if not isinstance(value, dict):
        raise InputError(f"{name} is not a JSON object")
    return value


def _listed_files(manifest: dict[str, Any]) -> dict[str, str]:
    if manifest.get("format") != FORMAT:
        raise InputError(f"{MANIFEST} is not from `dsdn snapshot`")
    if (version := manifest.get("version")) != VERSION:
        raise InputError(f"the snapshot has version {version!r}, and this dsdn reads version {VERSION}")
    files = manifest.get("routers")
    if not isinstance(files, dict) or not files or not all(isinstance(each, str) for each in files.values()):
        raise InputError(f"{MANIFEST} lists no routers")
    return files


def _parse(value: dict[str, Any], file: str) -> Snapshot:
    try:
        return json_format.ParseDict(value, Snapshot(), ignore_unknown_fields=True)
    except (json_format.ParseError, TypeError) as error:
        raise InputError(f"{file}: {error}") from None
