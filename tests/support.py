"""What many tests need: the command, waiting for a condition, and skipping with a reason."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
DSDN = [sys.executable, "-m", "dsdn_cli"]


def dsdn(*args, **options):
    options.setdefault("timeout", 180)
    return subprocess.run([*DSDN, *map(str, args)], capture_output=True, text=True, **options)


def free_port(host="127.0.0.1"):
    with socket.socket() as probe:
        probe.bind((host, 0))
        return probe.getsockname()[1]


def require(condition, reason):
    if not condition:
        pytest.skip(reason)


def require_root():
    require(os.geteuid() == 0, "needs root")


def require_program(name):
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    require(path, f"needs the program {name}")
    return path


def shared_file(relative):
    """A file of the outside data set that may lie beside the checkout."""
    path = ROOT.parent / "shared" / relative
    require(path.exists(), f"needs ../shared/{relative}")
    return path


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return value


async def eventually(condition, what, seconds=30):
    """`wait_for` inside an event loop; the condition may be a coroutine function."""
    deadline = time.monotonic() + seconds
    while True:
        value = condition()
        if value := await value if asyncio.iscoroutine(value) else value:
            return value
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        await asyncio.sleep(0.01)
