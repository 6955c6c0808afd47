"""dSDN as people install it, away from the checkout."""

import os
import shutil
import sys
import tarfile
import zipfile

import pytest

from interop.engines import run
from tests.support import ROOT


def new_venv(directory, *requirements):
    run(sys.executable, "-m", "venv", directory)
    run(
        directory / "bin/pip",
        "install",
        "--constraint",
        ROOT / "constraints.txt",
        *requirements,
        cwd=directory,
    )
    return directory / "bin"


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The work tree as a commit, so that nothing built or ignored can help."""
    directory = tmp_path_factory.mktemp("repository")
    for name in run(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT
    ).stdout.split("\0"):
        if (ROOT / name).is_file():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, directory / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Work tree"]):
        run("git", *command, cwd=directory)
    return directory


@pytest.fixture(scope="module")
def packages(repository, tmp_path_factory):
    """`build` makes the wheel from the sdist, which shows that the sdist is whole."""
    out = tmp_path_factory.mktemp("packages")
    run(new_venv(out / "venv", "build") / "python", "-m", "build", "--outdir", out, repository)
    return next(out.glob("*.tar.gz")), next(out.glob("*.whl"))


def run_the_demo(programs, directory):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    options = {"cwd": directory, "env": environment | {"DSDN_LAB_DIR": str(directory / "labs")}}
    where = run(programs / "python", "-c", "import dsdn_cli; print(dsdn_cli.__file__)", **options).stdout
    assert where.startswith(str(programs.parent))
    assert "Seattle" in run(programs / "dsdn", "demo", **options).stdout
    assert "No lab is running" in run(programs / "dsdn", "lab", "down", **options).stdout
    # These read the rest of the packaged data: the platforms' profiles, and the web map's assets.
    run(programs / "dsdn", "lab", "export", "abilene", "--platform", "eos", **options)
    run(programs / "dsdn", "solve", "abilene", "--algorithm", "lp", "--html", "map.html", **options)


def test_the_sdist_has_only_sources_and_the_wheel_all_that_is_built(packages):
    with tarfile.open(packages[0]) as sdist, zipfile.ZipFile(packages[1]) as wheel:
        sources, installed = sdist.getnames(), wheel.namelist()
    assert [name for name in sources if name.endswith((".so", ".o", "_pb2.py", ".key"))] == []
    assert {
        "dsdn_router/bpf/forward.bpf.o",
        "dsdn_router/ebpf/libticker.so",
        "dsdn_core/proto/gribi_pb2.py",
        "te_solver/py.typed",
    } <= set(installed)
    assert [name for name in installed if name.startswith(("tests/", "interop/"))] == []


def test_the_demo_runs_from_the_wheel(packages, tmp_path_factory):
    directory = tmp_path_factory.mktemp("w")
    run_the_demo(new_venv(directory / "venv", packages[1]), directory)


def test_the_demo_runs_from_a_git_url(repository, tmp_path_factory):
    directory = tmp_path_factory.mktemp("g")
    run_the_demo(new_venv(directory / "venv", f"git+{repository.as_uri()}"), directory)
