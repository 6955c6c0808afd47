"""Runs a command as root under a Debian kernel. It sees this machine's files, and cannot change them."""

import argparse
import sys
import tempfile
from pathlib import Path

import pytest

from tests.debian import kernel, machine

parser = argparse.ArgumentParser(prog="python -m tests.debian", description=__doc__)
parser.add_argument("--kernel", default=kernel.STOCK, help="a series that apt has (default: %(default)s)")
parser.add_argument("program")
parser.add_argument("arguments", nargs=argparse.REMAINDER)
asked = parser.parse_args()

with tempfile.TemporaryDirectory() as exchange:
    try:
        status = machine.run([asked.program, *asked.arguments], asked.kernel, Path(exchange))
    except pytest.skip.Exception as missing:
        sys.exit(missing.msg)
sys.exit("the guest stopped before the command ended" if status is None else status)
