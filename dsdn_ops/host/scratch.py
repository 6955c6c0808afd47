"""A network namespace to try things in. It has no way out, and ends with its thread and sockets."""

import ctypes
import os
import shutil
import subprocess
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_CLONE_NEWNET = 0x40000000
_TIMEOUT_S = 60


class Scratch:
    def __init__(self) -> None:
        """Raises OSError without CAP_SYS_ADMIN."""
        self._thread = ThreadPoolExecutor(1)
        # What `ip` takes as the namespace's name.
        self.id = self.call(_leave_the_host)

    def call(self, work: Callable[[], Result]) -> Result:
        """Sockets and children that it makes stay in the namespace."""
        return self._thread.submit(work).result()

    def run(self, *command: str, given: str = "") -> str:
        return self.call(lambda: run(*command, given=given))

    def close(self) -> None:
        self._thread.shutdown()


def find(program: str) -> str | None:
    return shutil.which(program, path=os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin")


def run(*command: str, given: str = "") -> str:
    """Raises OSError with the program's own words."""
    arguments = [find(command[0]) or command[0], *command[1:]]
    try:
        done = subprocess.run(
            arguments, input=given, capture_output=True, errors="surrogateescape", timeout=_TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        raise OSError(0, f"{command[0]} does not answer") from None
    if done.returncode:
        first_line = done.stderr.strip().partition("\n")[0]
        raise OSError(0, f"{command[0]} says: {first_line}")
    return done.stdout


def _leave_the_host() -> int:
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "a trial needs a network namespace, and so root")
    return threading.get_native_id()
