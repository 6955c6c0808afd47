"""docs/deploy.md as an operator follows it: its own code blocks, on machines that are namespaces."""

import contextlib
import itertools
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dsdn_ops import pki
from tests.dsdn_router.routers import Namespace
from tests.support import DSDN, ROOT, require_program, require_root, wait_for

NUMBERS = (1, 2, 3)
# What a machine has before anyone sets it up. Nothing that is written there reaches the real one.
BOOT = """
for folder in /run /var/log /var/tmp; do mount -t tmpfs -o mode=1777 none $folder; done
for folder in /etc /var/lib; do
  mkdir -p /run/upper$folder /run/work$folder
  mount -t overlay -o lowerdir=$folder,upperdir=/run/upper$folder,workdir=/run/work$folder none $folder
done
mount -t bpf bpf /sys/fs/bpf
ip link set lo up
echo booted
exec cat
"""


class Machine:
    """All its processes end with it."""

    def __init__(self, folder):
        self._folder = folder
        self._environment = {
            name: value for name, value in os.environ.items() if not name.startswith("DSDN_")
        } | {"PATH": f"{folder}/bin:{os.environ['PATH']}:/usr/sbin:/sbin"}
        command = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "sh", "-ec", BOOT]
        self._holder = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=self._environment
        )
        assert self._holder.stdout.readline() == b"booted\n"
        self.pid = self._holder.pid

    def attempt(self, script, **variables):
        own = f"/proc/{self.pid}/ns"
        enter = ["nsenter", f"--net={own}/net", f"--mount={own}/mnt", f"--pid={own}/pid_for_children"]
        command = [*enter, "bash", "-ec", f"cd {self._folder}\n{script}"]
        environment = self._environment | {name: str(value) for name, value in variables.items()}
        return subprocess.run(command, capture_output=True, text=True, timeout=180, env=environment)

    def run(self, script, **variables):
        done = self.attempt(script, **variables)
        assert done.returncode == 0, script + done.stdout + done.stderr
        return done.stdout

    def close(self):
        self._holder.communicate()


@pytest.fixture
def machine(tmp_path):
    """Makes machines that have the checkout's deploy/ in their working directory, and `dsdn` on the path."""
    require_root()
    for program in ("ip", "nft", "sysctl"):
        require_program(program)
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/dsdn").write_text(f'#!/bin/sh\nexec {" ".join(DSDN)} "$@"\n')
    (tmp_path / "bin/dsdn").chmod(0o755)
    with contextlib.ExitStack() as stack:
        yield lambda: stack.enter_context(contextlib.closing(Machine(tmp_path)))


def steps():
    page = (ROOT / "docs/deploy.md").read_text()
    section = page.partition("## Three routers, step by step")[2].partition("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


def cable(one, port, other, other_port):
    words = f"link add {port} netns {one.pid} type veth peer {other_port} netns {other.pid}"
    subprocess.run([require_program("ip"), *words.split()], check=True)


def attach_customer(router, customer, number):
    cable(router, "eth3", customer, "eth0")
    customer.ip(
        "link set eth0 up",
        *(f"address add {each} dev eth0" for each in (f"10.0.{number}.2/24", f"fd00:{number}::2/64")),
        *(f"address add {each} dev lo" for each in behind(number)),
        *(f"route add default via {each}" for each in (f"10.0.{number}.1", f"fd00:{number}::1")),
    )


def behind(number):
    """Addresses that only BGP knows the way to."""
    return f"198.18.{number}.9", f"2001:db8:{number}::9"


def answers(customer, source, destination):
    size = 1500 - (48 if ":" in source else 28)
    command = [require_program("ping"), *f"-c1 -W1 -Mdo -s{size} -I {source} {destination}".split()]
    return subprocess.run([*customer.prefix, *command], capture_output=True).returncode == 0


@pytest.mark.slow
def test_three_routers_set_up_from_the_manual(machine):
    require_program("vtysh")
    routers = {number: machine() for number in NUMBERS}
    with contextlib.ExitStack() as stack:
        customers = {number: stack.enter_context(contextlib.closing(Namespace())) for number in NUMBERS}
        for number, router in routers.items():
            cable(router, "eth1", routers[number % 3 + 1], "eth2")
            attach_customer(router, customers[number], number)
            router.run("ip link add eth0 type bridge")
        once, *on_each = steps()
        routers[1].run(once)
        with ThreadPoolExecutor() as threads:
            for step in on_each:
                list(threads.map(lambda number: routers[number].run(step, N=number), NUMBERS))  # noqa: B023
        for one, other in itertools.permutations(NUMBERS, 2):
            for source, destination in zip(behind(one), behind(other), strict=True):
                wait_for(lambda: answers(customers[one], source, destination), destination)  # noqa: B023
                assert re.search(
                    "dev dsdn0 .*proto bgp", routers[one].run(f"ip route get fibmatch {destination}")
                )
        for router in routers.values():
            router.run(on_each[-1])


def test_preflight_names_what_a_host_lacks_and_its_remedies_work(machine, tmp_path):
    def preflight():
        done = host.attempt("dsdn preflight --config agent.yaml --json")
        found = {each["check"]: each for each in json.loads(done.stdout)["checks"]}
        return done.returncode, found, {name for name, each in found.items() if each["result"] == "missing"}

    host = machine()
    host.run("""
        sysctl -w net.ipv4.ip_forward=0 net.ipv6.conf.default.accept_dad=0
        ip link add eth1 mtu 1300 up type veth peer eth0 && ip link set eth0 up
        cp deploy/linux/*.yaml .
        nft 'table inet t { chain input { type filter hook input priority 0; tcp dport 9350 drop; }; }'
    """)
    hold = "import socket, time; held = socket.create_server(('', 9350)); print(flush=True); time.sleep(600)"
    holder = host.run(f'exec 3< <(exec {sys.executable} -c "{hold}" 2>&1); read <&3; echo $!')
    status, found, missing = preflight()
    assert (status, missing) == (1, {"forwarding", "MTU", "firewall", "listeners", "certificate"})
    assert (found["firewall"]["detail"], found["forwarder"]["result"]) == ("it drops streams on eth1", "ok")

    accepts = [line for line in found["firewall"]["router_fix"].splitlines() if not line.startswith("#")]
    host.run("\n".join(f"nft 'insert rule inet t input {line}'" for line in accepts))
    host.run(f"{found['MTU']['router_fix']}\n{found['forwarding']['router_fix']}\nkill {holder}")
    authority = pki.create_authority(tmp_path / "ca")
    pki.issue(authority, "r1", tmp_path / "tls")
    assert preflight()[::2] == (0, set())
