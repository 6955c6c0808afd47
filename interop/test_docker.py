"""The ready FRR lab under containerlab itself, and the compose file, on a Docker engine of our own."""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dsdn_ops import pki
from interop import engines, triangle
from tests.support import ROOT, require_program, wait_for

CONTAINERLAB = ("github.com/srl-labs/containerlab", "v0.81.0")
SOCKET = "unix:///run/docker.sock"


@pytest.fixture(scope="module")
def docker(tmp_path_factory):
    """Runs a program in the sandbox, where /run is private, and so the engine's socket too."""
    engine, home = require_program("dockerd"), tmp_path_factory.mktemp("docker")
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(home),
        "DOCKER_HOST": SOCKET,
        "CLAB_VERSION_CHECK": "disable",
    }
    with engines.sandbox() as box, (home / "log").open("w") as log:
        engines.build_images(box, ["agent", "solver", "router", "host"])
        flags = ["--host", SOCKET, "--data-root", home / "data", "--iptables=false", "--bridge=none"]
        flags += ["--default-ulimit=nofile=20000:20000", "--default-ulimit=nproc=4096:4096"]
        daemon = subprocess.Popen([*box.enter, engine, *flags], stdout=log, stderr=log, env=environment)

        def inside(*command, variables=None, **options):
            return box.run(*command, env=environment | (variables or {}), **options)

        wait_for(
            lambda: inside("docker", "info", check=False).returncode == 0, f"dockerd; see {log.name}", 120
        )
        for name in ("dsdn-agent", "dsdn-solver", "dsdn-router", "dsdn-host"):
            box.podman("push", name, f"docker-daemon:docker.io/library/{name}:latest")
        yield inside
        if containers := inside("docker", "ps", "--all", "--quiet").stdout.split():
            inside("docker", "rm", "--force", *containers)
    daemon.wait()
    shutil.rmtree(home / "data")


def health(docker, name):
    return json.loads(docker("docker", "inspect", name).stdout)[0]["State"]["Health"]["Status"]


def no_module_list(source):
    """A kernel without modules has no /proc/modules, at which containerlab stops. It gets an empty list."""
    path = source / "utils" / "kernel_module.go"
    text = path.read_text()
    assert text.count('os.Open("/proc/modules")') == 1
    path.write_text(text.replace('os.Open("/proc/modules")', 'os.Open("/dev/null")'))


def readme_commands():
    """Those that set up and deploy the lab, and those that destroy it. The images are built already."""
    lines = (ROOT / "containerlab/README.md").read_text().split("```")[1].splitlines()
    first = next(number for number, line in enumerate(lines) if line.startswith("containerlab/setup.sh"))
    return "\n".join(lines[first:-1]), lines[-1]


def test_containerlab_deploys_the_frr_lab_as_its_readme_says(go, docker, tmp_path_factory):
    containerlab = go.program(*CONTAINERLAB, "", None if Path("/proc/modules").exists() else no_module_list)
    checkout = tmp_path_factory.mktemp("lab")
    shutil.copytree(
        ROOT / "containerlab", checkout / "containerlab", ignore=shutil.ignore_patterns("private", "clab-*")
    )
    path = f"{containerlab.parent}:{Path(sys.executable).parent}:{os.environ['PATH']}"

    def shell(commands):
        # This is root already.
        script = f'sudo() {{ "$@"; }}; cd {checkout}\n{commands}'
        return docker("sh", "-ec", script, variables={"PATH": path}, timeout=600).stdout

    deploy, destroy = readme_commands()
    shown = shell(deploy)
    print(shown)
    assert "3 received" in shown and "MPLS (label" in shown
    triangle.check_the_triangle(
        lambda node, *command, **options: docker("docker", "exec", f"clab-frr-{node}", *command, **options)
    )
    for node in ("r1", "r1-agent", "r1-solver"):
        wait_for(lambda node=node: health(docker, f"clab-frr-{node}") == "healthy", f"{node} to be healthy")
    shell(destroy)
    assert docker("docker", "ps", "--all", "--quiet").stdout == ""


def test_the_compose_file_runs_a_router(docker, tmp_path):
    config = shutil.copytree(ROOT / "deploy/linux", tmp_path / "dsdn")
    os.chown(pki.issue(pki.create_authority(tmp_path / "ca"), "r1", config / "tls").key, 65532, 65532)
    docker("mount", "-t", "bpf", "bpf", "/sys/fs/bpf")
    docker("ip", "link", "add", "eth1", "up", "type", "veth", "peer", "name", "eth0")
    docker("ip", "link", "set", "eth0", "up")
    compose = functools.partial(
        docker,
        require_program("docker-compose"),
        "--file",
        ROOT / "deploy/compose.yaml",
        variables={"DSDN_CONFIG": str(config)},
    )
    compose("up", "--detach", "--no-build")
    for service in ("router", "solver", "agent"):
        container = compose("ps", "--quiet", service).stdout.strip()
        wait_for(lambda each=container: health(docker, each) == "healthy", f"a healthy {service}", 120)
    assert "CapEff:\t0000000000002000" in compose("exec", "-T", "agent", "cat", "/proc/1/status").stdout
    compose("exec", "-T", "agent", "dsdn", "preflight", "--config", "/etc/dsdn/agent.yaml")
    compose("down", "--volumes")
