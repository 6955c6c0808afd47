"""The demo, and that a lab leaves nothing behind however it ends."""

import json
import re
import signal
import subprocess
from pathlib import Path

import pytest

from dsdn_lab.lab import processes
from dsdn_lab.lab.state import find_lab, lab_names
from dsdn_topology.network import Network, Router
from tests.network.support import as_ordinary_user, cables, ok, require_namespaces, traces_of, write_topology
from tests.support import DSDN, dsdn, wait_for

pytestmark = pytest.mark.lab

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def watch(*command):
    """Starts a command, and returns it with the lab that it records."""
    process = subprocess.Popen(command, **PIPES)
    wait_for(lambda: lab_names() or process.poll() is not None, "the lab to be recorded")
    assert lab_names(), process.communicate()
    return process, find_lab()


def assert_gone(lab):
    assert (lab_names(), traces_of(lab.directory)) == ([], [])


@pytest.mark.parametrize("user", ["root", "ordinary"])
def test_the_demo_cuts_a_link_and_shows_the_new_path(user):
    if user == "root":
        require_namespaces()
    demo, lab = watch(*(DSDN if user == "root" else as_ordinary_user()), "demo")
    output, errors = demo.communicate(timeout=600)
    assert demo.returncode == 0, errors
    old, new = (re.search(f"{title} +(Seattle → .* → New York)", output)[1] for title in ("Path", "New path"))
    cut = re.search("Cut the link (.*) – (.*) while", output).expand(r"\1 → \2")
    assert cut in old and cut not in new
    assert len(re.search(r"Labels +([\d ]+)", output)[1].split()) == old.count("→") - 1
    assert re.search(
        "real packets sent.*: 0 lost" if user == "root" else "simulated packets.*: 0 lost", output
    )
    assert ("in-memory" in errors) == (user == "ordinary")
    assert_gone(lab)


def test_down_removes_a_lab_of_one_router_and_what_exec_left_in_it(tmp_path):
    require_namespaces()
    topology = write_topology(tmp_path, Network("Just One", (Router("only"),), ()))
    status = json.loads(ok("lab", "up", topology, "--json"))
    lab = find_lab()
    assert (status["name"], len(status["routers"])) == ("just-one", 1)
    command = [*DSDN, "lab", "exec", "only", "--host", "--", "sh", "-c", "echo in; exec sleep 600"]
    with subprocess.Popen(command, **PIPES) as sleeper:
        assert sleeper.stdout.readline() == "in\n"
        assert traces_of(lab.directory)
        ok("lab", "down")
        assert sleeper.wait(30) == -signal.SIGKILL
    assert_gone(lab)
    assert "No lab" in ok("lab", "down")


@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda each: each.name
)
def test_an_interrupted_up_leaves_nothing(number):
    up, lab = watch(*DSDN, "lab", "up", "abilene")
    wait_for(lambda: processes.running_pid(lab.routers[1].path("router")), "the first processes")
    up.send_signal(number)
    _, errors = up.communicate(timeout=120)
    assert up.returncode != 0
    assert "Traceback" not in errors
    if number == signal.SIGKILL:
        ok("lab", "down")
    assert_gone(lab)


def test_a_daemon_that_cannot_start_fails_the_lab_with_its_log(tmp_path):
    topology = write_topology(tmp_path, cables(("a", "b", 10)))
    up, lab = watch(*DSDN, "lab", "up", topology, "--set", f"tls.ca={tmp_path}/missing.crt")
    _, errors = up.communicate(timeout=180)
    assert up.returncode == 1
    assert "the agent of" in errors and "missing.crt" in errors
    assert_gone(lab)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "hello.intervall_ms=50"], "interval_ms"),
        (["--set", "labels.encoding"], "KEY=VALUE"),
        (["--set", "router_id=x"], "router_id"),
        (["--lab", "../x"], "letters"),
        (["--frr", "--forwarder", "memory"], "root"),
        (["--shrink", "nan"], "finite"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(flags, message, own_labs):
    result = dsdn("lab", "up", "abilene", *flags)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert not any(Path(own_labs).iterdir())
