"""What other tools do to the router's host: it is put right, or it is named."""

import contextlib
import ctypes
import os
import shutil
import socket
import struct
import subprocess
from pathlib import Path

import pytest

from tests.dsdn_router import frames
from tests.dsdn_router.operations import label, path, prefix
from tests.dsdn_router.routers import Namespace, Router, Sent, WiredRouter, packet
from tests.dsdn_router.test_kernel import FAMILIES, NETWORK, resolve_through, routes
from tests.support import require_program, wait_for

TAKE_ALL = "protocol all u32 match u32 0 0 action mirred egress redirect dev lo"
# A command, and what the log then says.
DAMAGE = [
    ("ip route flush proto 93", "routes had been removed"),
    (f"ip route replace {NETWORK} dev eth3 table 93 metric 1", "routes had been removed"),
    ("ip rule flush protocol 93", "rules had been removed"),
    ("ip neighbour flush dev dsdn0 nud all", "gateways had been removed"),
    ("ip link delete dsdn0", "removed or renamed"),
    ("ip link set dsdn0-end netns $OUTSIDE", "removed or renamed"),
    ("ip link set dsdn0 down; ip link set dsdn0 up", "routes had been removed"),
    ("ip link set dsdn0 address 02:00:00:00:00:77", "MAC address"),
    ("ip link set dsdn0 mtu 1000", "MTU"),
    ("ip link set dsdn0-end mtu 1000", "MTU"),
    ("ip link set dsdn0 group 0 arp on", "group, ARP"),
    ("ip link add br9 type bridge; ip link set dsdn0 master br9", "enslaved"),
    ("ethtool -K dsdn0 tx on", "offloads"),
    ("tc qdisc delete dev eth2 clsact", "tc filter"),
    ("printf 'qdisc delete dev eth2 clsact\\nqdisc add dev eth2 ingress' | tc -batch - || true", "tc filter"),
    (f"tc filter add dev eth2 ingress priority 10 {TAKE_ALL}", "tc filter"),
    ("tc filter delete dev dsdn0 egress", "tc filter"),
    (
        "printf 'qdisc delete dev dsdn0 clsact\\nqdisc add dev dsdn0 ingress' | tc -batch - || true",
        "tc filter",
    ),
    (f"tc filter add dev dsdn0 egress priority 1 {TAKE_ALL}", "tc filter"),
    ("sysctl -w net.ipv4.ip_forward=0", "net/ipv4/ip_forward=1"),
    ("sysctl -w net.ipv6.conf.all.forwarding=0", "net/ipv6/conf/all/forwarding=1"),
    ("sysctl -w net.ipv4.conf.eth2.forwarding=0", "net/ipv4/conf/eth2/forwarding=1"),
    ("sysctl -w net.ipv6.conf.dsdn0.disable_ipv6=1", "IPv6 had been turned off"),
]


@pytest.fixture(scope="module")
def router(tmp_path_factory):
    """One of its own, since not all the damage is undone. Its table is small, so soon audited."""
    for program in ("tc", "ethtool", "sysctl"):
        require_program(program)
    with contextlib.closing(WiredRouter(tmp_path_factory.mktemp("h"))) as router:
        router.program(*path(1, push=(7,)), *path(2, "eth2", pop=True), label(100, 2), label(101, 1))
        router.program(prefix(NETWORK, 1), *(prefix(loopback, 1) for loopback, *_ in FAMILIES))
        router.namespace.ip(f"route add {NETWORK} dev eth3")
        yield router


def wait_until_it_forwards(router):
    def comes_out(sent, ingress="host0"):
        outcome = router.send_frame(frames.build(sent), ingress)
        return isinstance(outcome, Sent) and outcome.interface == "eth1"

    for loopback, learnt, address, _ in FAMILIES:
        wait_for(lambda: comes_out(packet(loopback.partition("/")[0])), loopback)  # noqa: B023
        if not routes(router, learnt):
            resolve_through(router, learnt, loopback)
        wait_for(lambda: comes_out(packet(address)), learnt)  # noqa: B023
    wait_for(lambda: comes_out(packet()) and comes_out(packet(labels=[101]), "eth2"), "a tie and a label")


@contextlib.contextmanager
def healed(router, words):
    wait_until_it_forwards(router)
    start = len(router.log.read_text())
    yield
    wait_for(lambda: words in router.log.read_text()[start:], f"{words!r} in the log")
    wait_until_it_forwards(router)


@pytest.mark.parametrize(("command", "words"), DAMAGE, ids=[command[:50] for command, _ in DAMAGE])
def test_what_another_tool_changes_is_put_right_and_logged(router, command, words):
    with healed(router, words):
        router.namespace.run(
            "sh", "-c", f"PATH=$PATH:/usr/sbin:/sbin OUTSIDE={router.outside.pid}; {command}"
        )


def test_so_are_the_maps_and_their_pins(router):
    [folder] = Path(router.config["pin_dir"]).glob("net*/v*")
    pins, libbpf = sorted(folder.iterdir()), ctypes.CDLL("libbpf.so.1")
    with healed(router, "eBPF maps"):
        assert (
            libbpf.bpf_map_delete_elem(libbpf.bpf_obj_get(bytes(folder / "labels")), struct.pack("I", 101))
            == 0
        )
        shutil.rmtree(folder.parent)
    wait_for(lambda: folder.exists() and sorted(folder.iterdir()) == pins, "the pins")
    assert router.log.read_text().count("eBPF maps") == 1


def attach_a_program(router, port, hook):
    """One that returns 2, as another tool would. False if the kernel has no such hook."""
    libbpf, code = ctypes.CDLL("libbpf.so.1"), struct.pack("<BBhiB7x", 0xB7, 0, 0, 2, 0x95)
    program = libbpf.bpf_prog_load({"XDP": 6, "tcx": 3}[hook], None, b"GPL", code, ctypes.c_size_t(2), None)
    assert program > 0

    def attach():
        index = socket.if_nametoindex(port)
        if hook == "XDP":
            return libbpf.bpf_xdp_attach(index, program, 2, None)
        return libbpf.bpf_prog_attach(program, index, 46, 0)

    result = router.namespace.within(attach)
    os.close(program)
    return result == 0


def test_a_tcx_program_on_a_core_port_is_named(tmp_path):
    with contextlib.closing(WiredRouter(tmp_path)) as router:
        router.program(*path(1, pop=True), label(101, 1))
        if not all(attach_a_program(router, port, "tcx") for port in ("eth1", "eth2")):
            pytest.skip("tcx came with Linux 6.6")
        wait_for(lambda: router.alarms() == {"program-ahead:eth1": "WARNING"}, "the alarm")


def test_what_is_for_the_operator_to_put_right_is_an_alarm(tmp_path):
    config = {"interfaces": {"eth9": {}, "eth2": {"core": False}}, "ignore_interfaces": ["docker*"]}
    with contextlib.closing(WiredRouter(tmp_path, **config)) as router:
        router.program(*path(1, pop=True), *path(2, "eth2", pop=True), label(101, 1), label(102, 2))
        router.program(prefix(NETWORK, 1))
        router.namespace.ip(
            "route delete 10.0.0.0/24 dev host0",
            "rule delete priority 32766",
            "address flush dev eth1",
            "address add 10.3.0.1/24 dev eth3",
            "link add br0 type bridge",
            "link set eth3 master br0",
        )
        router.namespace.run(
            require_program("tc"), *f"filter add dev eth1 ingress priority 1 {TAKE_ALL}".split()
        )
        router.namespace.sysctl(ipv4__conf__host0__forwarding=0)
        attach_a_program(router, "eth1", "XDP")
        Path(router.address.removeprefix("unix:")).unlink()
        major = "labels-refused:eth2 subnet-route-missing:host0 port-forwarding-off:host0 enslaved:eth3"
        expected = dict.fromkeys([*major.split(), "ipv4-main-rule-missing"], "MAJOR")
        minor = (
            "no-such-interface:eth9 no-link-local:eth1 filter-ahead:eth1 program-ahead:eth1 socket-removed"
        )
        expected |= dict.fromkeys(minor.split(), "WARNING")
        wait_for(lambda: router.alarms() == expected, "the alarms")
        router.namespace.ip("route add 10.0.0.0/24 dev host0")
        wait_for(lambda: expected.keys() - router.alarms() == {"subnet-route-missing:host0"}, "one to clear")


@pytest.mark.slow
def test_a_router_starts_on_a_read_only_disk_and_leaves_forwarding_off_if_it_was(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    with contextlib.ExitStack() as stack:
        namespace = stack.enter_context(contextlib.closing(Namespace()))
        namespace.sysctl(ipv4__ip_forward=0)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "ro", "none", disk], check=True)
        stack.callback(subprocess.run, ["umount", disk], check=True)
        router = stack.enter_context(contextlib.closing(Router(tmp_path, namespace, state_dir=str(disk))))
        router.program(*path(1), prefix(NETWORK, 1))
        assert router.alarms()["rib-not-stored"] == "WARNING"
        subprocess.run(["mount", "-o", "remount,rw", disk], check=True)
        expected = {"ipv4-forwarding-off": "MAJOR", "ipv6-forwarding-off": "WARNING"}
        wait_for(lambda: router.alarms() == expected, "the alarms")
        assert (disk / "router.rib").stat().st_size > 50
