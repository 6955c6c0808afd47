"""The Dockerfile's images under podman."""

import functools
import json

import pytest
import yaml

from interop import engines, triangle
from tests.support import wait_for

CONFINED = ["--cap-drop=ALL", "--security-opt=no-new-privileges", "--read-only"]
NET_RAW = 1 << 13


@pytest.fixture
def box():
    with engines.sandbox() as box:
        engines.build_images(box)
        yield box
        # A router cannot go before its agent, and podman takes them in any order.
        for last in (False, True):
            box.podman("rm", "--all", "--force", "--volumes", "--time", 0, check=last)


def start(box, name, image, *flags, command=()):
    box.podman(
        "run", "--detach", "--replace", "--name", name, *engines.LIMITS, *flags, f"dsdn-{image}", *command
    )


def execute(box, name, *command, **options):
    return box.podman("exec", name, *command, **options)


def is_healthy(box, name):
    return box.podman("healthcheck", "run", name, check=False).returncode == 0


def start_router(box, lab, name, groups):
    sockets = f"--volume={lab}/private/run/{name}:/run/dsdn"
    binds = [f"--volume={lab}/{bind.replace('__clabNodeName__', name)}" for bind in groups["linux"]["binds"]]
    sysctls = [f"--sysctl={key}={value}" for key, value in groups["linux"]["sysctls"].items()]
    start(
        box,
        name,
        "router",
        "--network=none",
        *(f"--cap-add={each}" for each in ("NET_RAW", *groups["linux"]["cap-add"])),
        *binds,
        *sysctls,
        command=groups["linux"]["cmd"].split(),
    )
    start(box, f"{name}-host", "host", "--network=none", "--cap-add=NET_ADMIN,NET_RAW")
    start(box, f"{name}-solver", "solver", "--network=none", *CONFINED, sockets)
    files = [
        f"--volume={lab}/{name}/agent.yaml:/etc/dsdn/agent.yaml:ro",
        f"--volume={lab}/private/tls/{name}:/etc/dsdn/tls:ro",
    ]
    whole_lab = [
        f"--volume={lab}/private/run:/run/lab",
        f"--env=DSDN_TARGET={groups['agent']['env']['DSDN_TARGET']}",
    ]
    # One agent goes without even this.
    raw = ["--cap-add=NET_RAW"] * (name != "r3")
    flags = [
        f"--network=container:{name}",
        *CONFINED,
        *raw,
        "--volume=/var/lib/dsdn",
        sockets,
        *files,
        *whole_lab,
    ]
    start(box, f"{name}-agent", "agent", *flags)


def join(box, link, number):
    ends = [end.split(":") for end in link["endpoints"]]
    pids = [box.podman("inspect", "--format={{.State.Pid}}", node).stdout.strip() for node, _ in ends]
    near, far = (
        [name, "netns", pid, "mtu", link.get("mtu", 9500)] for (_, name), pid in zip(ends, pids, strict=True)
    )
    box.run("ip", "link", "add", *near, "index", 1000 + number, "type", "veth", "peer", "name", *far)
    for (_, name), pid in zip(ends, pids, strict=True):
        box.run("nsenter", "--target", pid, "--net", "ip", "link", "set", name, "up")


def identity(box, name):
    status = dict(
        line.split(":\t")
        for line in execute(box, name, "cat", "/proc/1/status").stdout.splitlines()
        if ":\t" in line
    )
    return int(status["Uid"].split()[1]), int(status["CapEff"], 16)


def test_three_routers_as_containers_converge_and_forward(box, tmp_path_factory):
    lab = triangle.set_up(tmp_path_factory.mktemp("lab"))
    topology = yaml.safe_load((lab / "frr.clab.yml").read_text())["topology"]
    for name in ("r1", "r2", "r3"):
        start_router(box, lab, name, topology["groups"])
    for number, link in enumerate(topology["links"]):
        join(box, link, number)
    for name, node in topology["nodes"].items():
        for command in node.get("exec", ()):
            execute(box, name, *command.split())

    triangle.check_the_triangle(functools.partial(execute, box))
    assert [identity(box, name) for name in ("r1-agent", "r3-agent", "r1-solver")] == [
        (65532, NET_RAW),
        (65532, 0),
        (65532, 0),
    ]
    for name in ("r1", "r1-solver", "r1-agent", "r3-agent"):
        wait_for(functools.partial(is_healthy, box, name), f"{name} to be healthy")

    # Each image has the libraries of the commands that docs/deploy.md gives it.
    for command in ("show status", "show fib", "trace r1 r3", "ping r1 r3", "snapshot /var/lib/dsdn/s.zip"):
        execute(box, "r1-agent", "dsdn", *command.split())
    host = json.loads(execute(box, "r1", "dsdn", "preflight", "--host", "--json", check=False).stdout)
    print(host)
    assert len(host["checks"]) > 3

    box.podman("stop", "r1-solver")
    assert box.podman("inspect", "--format={{.State.ExitCode}}", "r1-solver").stdout.strip() == "0"
    execute(box, "r1", "ip", "link", "set", "eth1", "down")
    wait_for(lambda: not is_healthy(box, "r1-agent"), "the agent to miss its solver")
    assert triangle.pings(functools.partial(execute, box, "r1-host"), "10.0.2.2")


def test_the_lp_solver_image_has_or_tools(box):
    script = "import te_solver.lp.planner"
    box.podman(
        "run",
        "--rm",
        "--network=none",
        *engines.LIMITS,
        "--entrypoint=python",
        "dsdn-solver-lp",
        "-c",
        script,
    )


def test_the_images_add_little_to_their_base(box):
    def megabytes(image):
        return int(box.podman("image", "inspect", "--format={{.Size}}", image).stdout) // 10**6

    sizes = {name: megabytes(f"dsdn-{name}") for name in ("base", *engines.TARGETS)}
    print(sizes)
    assert sizes["agent"] - sizes["base"] < 150 and sizes["solver"] - sizes["base"] < 200
