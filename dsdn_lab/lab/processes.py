"""Starts, finds and ends the lab's processes. They outlive the command that started them."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from dsdn_core.errors import OperationError
from dsdn_lab.lab import namespaces
from dsdn_lab.lab.state import Lab, LabRouter

DAEMONS = ("agent", "solver", "router")
# -P keeps the files of the user's directory from shadowing modules.
PYTHON = (sys.executable, "-P")

# In the environment of all that the lab starts, so that `down` finds even what has no pid file yet.
_MARKER = "DSDN_LAB_PROCESS_OF"
_ENVIRONMENT = {
    # Read when their libraries are imported, which a fork server does before the daemon can set them.
    "OPENBLAS_NUM_THREADS": "1",
    "GRPC_VERBOSITY": "NONE",
    # A crash in native code leaves a line in the log.
    "PYTHONFAULTHANDLER": "1",
}
_START_TIMEOUT_S = 120
_EXIT_TIMEOUT_S = 30
# What a fork server imports. A module that is missing here costs time, and nothing else.
_SHARED_MODULES = ("dsdn_cli.main", "grpc_health.v1.health", "grpc_reflection.v1alpha.reflection")
_OWN_MODULES = {
    "agent": ("dsdn_agent.agent",),
    "solver": ("te_solver.service", "te_solver.config"),
    "router": ("dsdn_router.server",),
}
_TITLE_ROOM = 64
_Stream = int | IO[bytes]
_children: list[subprocess.Popen[bytes]] = []


def spawn(lab: Lab, command: Sequence[str], stem: Path) -> None:
    """Start a process in this thread's namespaces, with `stem`.log and `stem`.pid."""
    with stem.with_suffix(".log").open("ab") as log:
        child = _popen(lab, command, subprocess.DEVNULL, log, log)
    _write_pid(stem, child.pid)


class ForkServer:
    """Starts the same daemon on many routers, at far less cost than `start`."""

    def __init__(self, lab: Lab, daemon: str) -> None:
        self._daemon, self._stem = daemon, lab.path(f"{daemon}-forks")
        modules = [*_SHARED_MODULES, f"dsdn_cli.commands.{daemon}", *_OWN_MODULES[daemon]]
        if (daemon, lab.forwarder) == ("router", "ebpf"):
            modules += ["dsdn_router.ebpf.forwarder"]
        command = [*PYTHON, "-m", "dsdn_lab.lab.fork_server", *modules, " " * _TITLE_ROOM]
        with self._stem.with_suffix(".log").open("ab") as log:
            self._process = _popen(lab, command, subprocess.PIPE, subprocess.PIPE, log)
        self._turn = asyncio.Lock()

    async def start(self, router: LabRouter) -> None:
        stem = router.path(self._daemon)
        stem.with_suffix(".log").touch()
        request = [router.namespace, f"{stem}.log", _arguments(router, self._daemon)]
        async with self._turn:
            if not (pid := await asyncio.to_thread(self._ask, json.dumps(request))):
                raise OperationError(f"the {self._daemon} cannot be loaded. {log_tail(self._stem)}")
        _write_pid(stem, int(pid))
        await _wait_for_daemon(router, self._daemon)

    def close(self) -> None:
        """The daemons live on."""
        self._process.kill()
        self._process.communicate()

    def _ask(self, line: str) -> bytes:
        assert self._process.stdin and self._process.stdout
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(f"{line}\n".encode())
        return self._process.stdout.readline()


def _popen(
    lab: Lab, command: Sequence[str], stdin: _Stream, stdout: _Stream, stderr: _Stream
) -> subprocess.Popen[bytes]:
    environment = {**_ENVIRONMENT, **os.environ, _MARKER: lab.directory}
    child = subprocess.Popen(
        command, bufsize=0, stdin=stdin, stdout=stdout, stderr=stderr, env=environment, start_new_session=True
    )
    _children.append(child)
    return child


def _write_pid(stem: Path, pid: int) -> None:
    stem.with_suffix(".pid").write_text(f"{pid} {_start_time(pid)}")


def running_pid(stem: Path) -> int | None:
    """The start time tells our process from a later one with the same id."""
    try:
        pid, started = stem.with_suffix(".pid").read_text().split()
    except (FileNotFoundError, ValueError):
        return None
    return int(pid) if _start_time(int(pid)) == started else None


def pids(router: LabRouter) -> dict[str, int | None]:
    return {daemon: running_pid(router.path(daemon)) for daemon in DAEMONS}


async def start(lab: Lab, router: LabRouter, daemon: str) -> None:
    """Returns when the daemon serves. Does nothing to one that is running."""
    stem = router.path(daemon)
    if running_pid(stem) is None:
        with namespaces.entered(router.namespace) if router.namespace else contextlib.nullcontext():
            spawn(lab, [*PYTHON, "-m", "dsdn_cli", *_arguments(router, daemon)], stem)
    await _wait_for_daemon(router, daemon)


async def _wait_for_daemon(router: LabRouter, daemon: str) -> None:
    stem = router.path(daemon)
    await wait_until_serving(stem, stem.with_suffix(".sock"), f"the {daemon} of {router.name!r}")


async def wait_until_serving(stem: Path, listener: Path, what: str) -> None:
    deadline = time.monotonic() + _START_TIMEOUT_S
    while not _accepts(listener):
        if running_pid(stem) is None:
            raise OperationError(f"{what} did not start. {log_tail(stem)}")
        if time.monotonic() > deadline:
            raise OperationError(f"{what} is not serving after {_START_TIMEOUT_S} s. {log_tail(stem)}")
        await asyncio.sleep(0.02)


def stop(router: LabRouter, daemon: str) -> None:
    if pid := running_pid(router.path(daemon)):
        _kill([pid])


def stop_all(lab: Lab) -> None:
    """End what the lab started, and what `lab exec` left running in its namespaces."""
    while found := _processes_of(lab):
        _kill(found)


def log_tail(stem: Path) -> str:
    lines = stem.with_suffix(".log").read_text(errors="replace").splitlines()[-8:]
    return "\n  ".join(["Its log ends:", *lines]) if lines else "Its log is empty."


def _arguments(router: LabRouter, daemon: str) -> list[str]:
    if daemon == "solver":
        return [daemon, "--listen", router.address("solver")]
    return [daemon, "--config", str(router.path(f"{daemon}.yaml"))]


def _accepts(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def _processes_of(lab: Lab) -> list[int]:
    marker = os.fsencode(f"{_MARKER}={lab.directory}")
    paths = [Path(path) for r in lab.routers for path in (r.namespace, r.host_namespace) if path]
    ours = {_identity(path) for path in paths if path.exists()}
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if _identity(process / "ns/net") in ours or marker in (process / "environ").read_bytes().split(
                b"\0"
            ):
                found.append(int(process.name))
    return [pid for pid in found if pid != os.getpid()]


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _kill(victims: Iterable[int]) -> None:
    started = {pid: _start_time(pid) for pid in victims}
    for pid in started:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    deadline = time.monotonic() + _EXIT_TIMEOUT_S
    while alive := [pid for pid, start in started.items() if _is_exiting(pid, start)]:
        if time.monotonic() > deadline:
            raise OperationError(f"process {alive[0]} does not end")
        time.sleep(0.005)
    _children[:] = [child for child in _children if child.poll() is None]


def _is_exiting(pid: int, started: str | None) -> bool:
    """A process holds its sockets and locks until the last of its threads has gone."""
    if started is not None and _start_time(pid) == started:
        return True
    fields = stat_fields(pid)
    return bool(fields) and fields[0] == "Z" and int(fields[17]) > 1


def _start_time(pid: int) -> str | None:
    fields = stat_fields(pid)
    return fields[19] if fields and fields[0] not in "ZX" else None


def stat_fields(pid: int) -> list[str]:
    """/proc/PID/stat from its third field on, or nothing if there is no such process."""
    try:
        return Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return []
