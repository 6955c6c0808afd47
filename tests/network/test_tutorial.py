"""docs/tutorial.md, block by block. A comment after a command is something that it must print."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.network.support import require_namespaces
from tests.support import ROOT, require_program

pytestmark = [pytest.mark.lab, pytest.mark.slow]


def test_the_tutorial_works_as_written(tmp_path):
    require_namespaces()
    require_program("vtysh")
    require_program("ping")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"}
    outputs = []
    for block in re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL):
        done = subprocess.run(
            ["bash", "-ec", block], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240
        )
        assert done.returncode == 0, block + done.stdout + done.stderr
        for promised in re.findall(r"  # (.+)", block):
            assert promised in done.stdout, block + done.stdout
        outputs.append(done.stdout)
    assert len(outputs) == 5
