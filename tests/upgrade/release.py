"""The released dSDN, built from this repository's history."""

import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import grpc

from tests.support import ROOT, require, require_program

COMMIT = "12ccb9e"
INSTALLED = ROOT / "build" / f"release-{COMMIT}-{sys.implementation.cache_tag}"
_SOLVER_SOURCES = ("te_solver/native", "te_solver/lp/native")


def install():
    """Tests in two processes may ask at once."""
    INSTALLED.parent.mkdir(exist_ok=True)
    with (INSTALLED.parent / "release.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not INSTALLED.exists():
            _install()


def _install():
    require(_git("cat-file", "-e", COMMIT).returncode == 0, f"needs the commit {COMMIT} in git's history")
    with tempfile.TemporaryDirectory(dir=INSTALLED.parent) as scratch:
        source, target = Path(scratch, "source"), Path(scratch, "target")
        source.mkdir()
        subprocess.run(["tar", "--extract"], input=_git("archive", COMMIT).stdout, cwd=source, check=True)
        _build(source, target)
        target.rename(INSTALLED)


def python(*args):
    """Runs outside the virtual environment, whose import hook would supply today's modules."""
    path = os.pathsep.join([str(INSTALLED), str(Path(grpc.__file__).parent.parent)])
    command = [sys._base_executable, "-P", *map(str, args)]
    environment = os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"the release, {args}: {done.stdout}{done.stderr}"
    return done.stdout


def dsdn(*args):
    return python("-m", "dsdn_cli", *args)


def _build(source, target):
    # The solver's C++ is most of a build. While its source is the same, so is what it compiles to.
    same_solver = _git("diff", "--quiet", COMMIT, "--", *_SOLVER_SOURCES).returncode == 0
    if same_solver:
        recipe = source / "CMakeLists.txt"
        lines = recipe.read_text().splitlines(keepends=True)
        recipe.write_text("".join(line for line in lines if "add_subdirectory(te_solver" not in line))
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source],
        env=os.environ | {"PIP_CONSTRAINT": str(source / "constraints.txt")},
        check=True,
    )
    if same_solver:
        for library in ROOT.glob("te_solver/**/*.so"):
            shutil.copy(library, target / library.relative_to(ROOT))


def _git(*args):
    return subprocess.run([require_program("git"), *args], cwd=ROOT, capture_output=True)
