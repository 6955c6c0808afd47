"""Imports one daemon's code once, and forks it for each router.

Importing takes most of a daemon's start, so this makes a lab several times quicker to bring up. gRPC is
imported here but never started, which is what makes it safe to fork.
"""

import ctypes
import importlib
import json
import os
import runpy
import sys
from pathlib import Path

from dsdn_core.lean import import_without_extras
from dsdn_lab.lab import namespaces


def serve() -> list[str] | None:
    """Answers each line of input with a new process's id. Returns in that process, with its arguments."""
    while line := sys.stdin.readline():
        namespace, log, arguments = json.loads(line)
        if pid := os.fork():
            print(pid, flush=True)
            continue
        os.setsid()
        _redirect(log)
        if namespace:
            namespaces.enter(namespace)
        return list(arguments)
    return None


def _redirect(log: str) -> None:
    with Path(os.devnull).open() as nothing, Path(log).open("ab") as output:
        for source, descriptor in ((nothing, 0), (output, 1), (output, 2)):
            os.dup2(source.fileno(), descriptor)


def _show_in_ps(command: list[str]) -> None:
    """Overwrite the arguments that we were started with. The last of them is padding, for this."""
    start, end = map(int, Path("/proc/self/stat").read_text().rpartition(")")[2].split()[45:47])
    title = b"\0".join(map(os.fsencode, command))[: end - start - 1]
    if start:
        ctypes.memmove(start, title.ljust(end - start, b"\0"), end - start)


def main() -> None:
    import_without_extras()
    for module in sys.argv[1:-1]:
        importlib.import_module(module)
    if arguments := serve():
        _show_in_ps([sys.executable, "-m", "dsdn_cli", *arguments])
        sys.argv[1:] = arguments
        runpy.run_module("dsdn_cli", run_name="__main__")


if __name__ == "__main__":
    main()
