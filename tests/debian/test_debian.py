"""Boots Debian's kernel once, and runs there the tests of `guest/` and many of the forwarder's."""

import os
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from tests.debian import kernel, machine, selection
from tests.support import ROOT, require_program, require_root

pytestmark = pytest.mark.slow

# Each plugin takes the emulator seconds to load.
PLUGINS = ["--disable-plugin-autoload", "-p", "asyncio", "-p", "no:cacheprovider", "-p", selection.__name__]
PYTEST = [sys.executable, "-m", "pytest", *PLUGINS, "--color=no", *selection.PATHS]
LIMIT_S = 1800


def test_the_forwarder_the_lab_and_real_links_work_on_debians_kernel(tmp_path, monkeypatch):
    require_root()
    for program in ("ip", "ping", "tc", "wg"):
        require_program(program)
    monkeypatch.chdir(ROOT)
    expected = collect()
    series = os.environ.get("DSDN_TEST_KERNEL", kernel.STOCK)
    command = [*PYTEST, "--verbose", "--durations=10", f"--junit-xml={machine.EXCHANGE}/report.xml"]
    assert machine.run(command, series, tmp_path, LIMIT_S) == 0, "the guest failed; its output is below"
    assert passed(tmp_path / "report.xml") == expected, "a test skipped or did not run in the guest"


def collect():
    """Also leaves the tests compiled, which would take the emulator a minute."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    listing = subprocess.run(
        [*PYTEST, "--collect-only", "-q"], env=environment, capture_output=True, text=True
    )
    assert listing.returncode == 0, listing.stdout + listing.stderr
    return {line for line in listing.stdout.splitlines() if "::" in line}


def passed(report):
    return {
        f"{case.get('classname').replace('.', '/')}.py::{case.get('name')}"
        for case in ElementTree.parse(report).iter("testcase")
        if case.find("skipped") is None
    }
