"""Other people's clients and servers, built from Go modules into a cache outside the tree."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import require_program

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "dsdn" / "interop"


class Go:
    """Each program is built inside a copy of its module, with the versions that its authors pinned.

    `edit` may change that copy first.
    """

    def program(self, module, version, package, edit=None):
        """The path of a built command, such as ("github.com/openconfig/gnmi", "v0.13.0", "cmd/gnmi_cli")."""
        return self._build(module, version, package, ["build"], edit)

    def test_binary(self, module, version, package, edit=None):
        """A test package as a program."""
        return self._build(module, version, package, ["test", "-c", "-vet=off"], edit)

    def _build(self, module, version, package, verb, edit):
        folder = CACHE / f"{Path(module).name}-{version}" / (edit.__name__ if edit else "unchanged")
        binary, source = folder / Path(module, package).name, folder / "source"
        if binary.exists():
            return binary
        shutil.rmtree(source, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        fetched = json.loads(self._run(folder, "mod", "download", "-json", f"{module}@{version}"))["Dir"]
        subprocess.run(["cp", "-r", "--no-preserve=mode", fetched, source], check=True)
        if edit:
            edit(source)
        self._run(source, *verb, "-mod=mod", "-trimpath", "-ldflags=-s", "-o", binary, f"./{package}")
        shutil.rmtree(source)
        return binary

    def _run(self, folder, *arguments):
        command = ["nice", "-n", "19", require_program("go"), *arguments]
        environment = os.environ | {"CGO_ENABLED": "0"}
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr
        return done.stdout


@pytest.fixture(scope="session")
def go():
    return Go()
