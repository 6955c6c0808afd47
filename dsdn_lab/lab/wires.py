"""The delay and loss of the lab's links. Files record them, and the process of wire_server.py obeys."""

import asyncio
import contextlib
import fcntl
import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dsdn_core.errors import OperationError
from dsdn_lab.lab import processes
from dsdn_lab.lab.state import Lab, LinkEnd

MAX_DELAY_MS = 2000
STEM = "wires"
APPLIED = b"applied\n"


class Wire(NamedTuple):
    """One direction of a link."""

    delay_ms: float
    loss_percent: float = 0


def leaving(lab: Lab, end: LinkEnd) -> Wire:
    try:
        return Wire(**json.loads(_record(lab, end).read_text()))
    except FileNotFoundError:
        return Wire(end.delay_ms)


async def change(lab: Lab, ends: Iterable[LinkEnd], **values: float) -> None:
    """Set fields of the wires that leave by `ends`. Returns when a delay has reached its new value."""
    if lab.forwarder == "memory":
        raise OperationError(
            "the in-memory lab has no packets to delay or lose; as root, `dsdn lab up` makes real links"
        )
    for end in ends:
        draft = _record(lab, end).with_suffix(".draft")
        draft.write_text(json.dumps(leaving(lab, end)._asdict() | values))
        draft.replace(_record(lab, end))
    await apply(lab)


async def restore(lab: Lab, ends: Iterable[LinkEnd]) -> None:
    """Back to no loss, and to the delay that the lab began with."""
    if records := [record for end in ends if (record := _record(lab, end)).exists()]:
        for record in records:
            record.unlink(missing_ok=True)
        await apply(lab)


async def apply(lab: Lab) -> None:
    """A lab that never has delay or loss never has the process, nor its filters."""
    stem = lab.path(STEM)
    with stem.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if processes.running_pid(stem) is None:
            stem.with_suffix(".sock").unlink(missing_ok=True)
            processes.spawn(lab, [*processes.PYTHON, "-m", "dsdn_lab.lab.wire_server", lab.name], stem)
    await processes.wait_until_serving(stem, stem.with_suffix(".sock"), "the process that delays packets")
    reader, writer = await asyncio.open_unix_connection(stem.with_suffix(".sock"))
    with contextlib.closing(writer):
        writer.write(b"\n")
        if await reader.readline() != APPLIED:
            raise OperationError(f"cannot set the links' delay and loss. {processes.log_tail(stem)}")


def _record(lab: Lab, end: LinkEnd) -> Path:
    return lab.router(end.router).path(f"{end.interface}.wire")
