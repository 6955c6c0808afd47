"""What only real packets and a real kernel can show."""

import contextlib
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dsdn_router.server import RIB_FILE
from tests.dsdn_router import frames
from tests.dsdn_router.operations import DELETE, NEIGHBOUR_MAC, group, hop, label, path, prefix
from tests.dsdn_router.routers import DROPPED, KERNEL, Namespace, Sent, WiredRouter, packet
from tests.support import DSDN, require_program, wait_for

NETWORK = "192.0.2.0/24"
TWO_WAYS = [hop(1), hop(2, "eth2"), group(9, {1: 1, 2: 1}), prefix(NETWORK, 9)]


@pytest.fixture
def fresh(tmp_path):
    with contextlib.closing(WiredRouter(tmp_path)) as router:
        yield router


def settles(router, sent, outcome, ingress="host0"):
    wait_for(lambda: router.send_frame(frames.build(sent), ingress) == outcome, outcome)


def spread(router):
    return [router.send_frame(frames.build(packet(source_port=port))).interface for port in range(100)]


@contextlib.contextmanager
def steady_traffic(router):
    """Yields the outcomes of packets that are sent, one after another, until the block ends."""
    outcomes, stop = [], threading.Event()

    def send():
        while not stop.wait(0.0005):
            outcomes.append(router.send_frame(frames.build(packet(source_port=len(outcomes) % 1000))))

    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(send)
        try:
            wait_for(lambda: outcomes, "traffic")
            yield outcomes
        finally:
            stop.set()
        sending.result()


def test_the_frame_has_the_right_macs_class_and_payload(ebpf):
    ebpf.program(*path(1, push=(7, 8), pop=True), prefix(NETWORK, 1), label(100, 1))
    for dscp, bits in {0: 0, 8: 1, 18: 2, 26: 3, 46: 5}.items():
        ebpf.send(packet(dscp=dscp))
        assert ebpf.captured.traffic_classes == (bits, bits)
    assert ebpf.captured.macs == bytes.fromhex(NEIGHBOUR_MAC.replace(":", "")) + frames.ROUTER_MAC
    frame = frames.build(packet(labels=[100, 50]), traffic_class=3)
    ebpf.send_frame(frame)
    assert (ebpf.captured.traffic_classes, ebpf.captured.ip) == ((3, 3, 3), frame[22:])


def test_the_class_picks_the_shapers_queue(ebpf):
    tc = require_program("tc")
    ebpf.namespace.run(tc, *["qdisc", "add", "dev", "eth3", "root", "handle", "1:", "htb"])
    ebpf.namespace.run(
        tc, *["class", "add", "dev", "eth3", "parent", "1:", "classid", "1:15", "htb", "rate", "1gbit"]
    )
    ebpf.program(*path(1, "eth3"), prefix(NETWORK, 1))
    assert [ebpf.send(packet(dscp=dscp)) for dscp in (0, 46, 46)] == [Sent("eth3")] * 3
    assert " 2 pkt" in ebpf.namespace.run(tc, "-s", "class", "show", "dev", "eth3")
    ebpf.namespace.run(tc, "qdisc", "del", "dev", "eth3", "root")


def test_fragments_stay_together(ebpf):
    ebpf.program(*TWO_WAYS)
    pieces = [
        frames.build(packet(source_port=port), fragment) for port in range(20) for fragment in (0x2000, 50)
    ]
    assert len({ebpf.send_frame(piece).interface for piece in pieces}) == 1


def test_broken_frames_are_not_forwarded(ebpf):
    ebpf.program(*path(1, pop=True), prefix("0.0.0.0/0", 1), label(100, 1))
    plain, labelled = frames.build(packet()), frames.build(packet(labels=[100]))
    for frame in (
        plain[:24],
        labelled[:16],
        labelled[:18],
        labelled[:18] + b"\x99" + labelled[19:],
        b"\x06" + plain[1:],
    ):
        assert ebpf.send_frame(frame) in (DROPPED, KERNEL)
    assert ebpf.octets()["1"] == 0


def test_a_next_hop_with_no_mac_is_resolved_and_followed(ebpf):
    ebpf.outside.ip("address add 10.0.0.5/24 dev host0", "address add fe80::5/64 dev eth2")
    ebpf.program(*path(1, None, mac=None, address="10.0.0.5"), prefix(NETWORK, 1))
    ebpf.program(*path(2, "eth2", push=(7,), mac=None, address="fe80::5"), prefix("198.51.100.0/24", 2))
    settles(ebpf, packet(), Sent("host0"))
    settles(ebpf, packet("198.51.100.1"), Sent("eth2", (7,)))
    assert ebpf.captured.macs[:6].hex(":") in ebpf.outside.ip("link show eth2")
    ebpf.namespace.ip("neighbour replace fe80::5 dev eth2 lladdr 02:00:00:00:00:77")
    wait_for(lambda: ebpf.send(packet("198.51.100.1")) and ebpf.captured.macs[5] == 0x77, "the new MAC")


def test_an_interface_may_come_late_vanish_and_return(ebpf):
    ebpf.program(*path(2, "eth2"), hop(1, "late"), group(1, {1: 1}, backup=2), prefix(NETWORK, 1))
    for number in (20, 21):
        assert ebpf.send_frame(frames.build(packet())) == Sent("eth2")
        ebpf.add_port(ebpf.namespace, "late", number)
        settles(ebpf, packet(), Sent("late"), ingress="late")
        ebpf.outside.ip("link delete late")


def test_rewriting_a_group_loses_nothing(ebpf):
    ebpf.program(*TWO_WAYS)
    with steady_traffic(ebpf) as outcomes:
        for index in range(3, 300):
            ebpf.program(
                hop(index, f"eth{1 + index % 3}"),
                group(9, {index: 2, index - 1: 1}),
                hop(index - 2, op=DELETE),
            )
    assert all(isinstance(outcome, Sent) for outcome in outcomes)


def test_failover_and_restart_need_no_process(fresh):
    fresh.program(*TWO_WAYS, hop(3, "eth3"), group(9, {1: 1, 2: 1, 3: 5}), group(9, {1: 2, 2: 1, 3: 1}))
    before, entries = spread(fresh), fresh.gribi.entries()
    fresh.kill()
    fresh.outside.ip("link set eth1 down")
    assert set(spread(fresh)) == {"eth2", "eth3"}
    fresh.outside.ip("link set eth1 up")
    with steady_traffic(fresh) as outcomes:
        fresh.start()
    assert all(isinstance(outcome, Sent) for outcome in outcomes)
    assert sum(fresh.octets()[index] for index in "123") == 114 * (200 + len(outcomes))
    assert (spread(fresh), fresh.gribi.entries()) == (before, entries)

    fresh.kill()
    with steady_traffic(fresh) as outcomes:
        fresh.start(tables={"groups": 100})
    assert all(isinstance(outcome, Sent) for outcome in outcomes)
    assert len(list(Path(fresh.config["pin_dir"]).glob("net*/*"))) == 1


def test_a_restart_removes_what_was_never_acknowledged_and_clean_removes_all(fresh):
    rib = Path(fresh.config["state_dir"]) / RIB_FILE
    fresh.program(*path(1), prefix(NETWORK, 1))
    acknowledged = rib.read_bytes()
    fresh.program(*path(2, "eth2"), prefix("192.0.2.1/32", 2), label(100, 2))
    fresh.kill()
    rib.write_bytes(acknowledged)
    fresh.start()
    assert (fresh.send(packet()), fresh.send(packet(labels=[100]))) == (Sent("eth1"), DROPPED)

    tc, filters = require_program("tc"), ("filter", "show", "dev", "eth1", "ingress")
    assert "dsdn_ingress" in fresh.namespace.run(tc, *filters)
    fresh.kill()
    fresh.clean()
    assert fresh.namespace.run(tc, *filters) == ""
    assert not rib.exists()
    assert not list(Path(fresh.config["pin_dir"]).glob("*"))


def test_as_primary_only_a_longer_kernel_route_wins(ebpf):
    ebpf.program(*path(1), prefix(NETWORK, 1), prefix("2001:db8::/32", 1))
    routes = [
        f"{network} dev eth2" for network in (NETWORK, "2001:db8::/32", "192.0.2.128/25", "2001:db8:1::/48")
    ]
    ebpf.namespace.ip(*(f"route add {route} proto isis" for route in routes))
    settles(ebpf, packet("2001:db8:1::1"), KERNEL)
    settles(ebpf, packet("192.0.2.129"), KERNEL)
    settles(ebpf, packet(), Sent("eth1"))
    settles(ebpf, packet("2001:db8::1"), Sent("eth1"))
    assert ebpf.send(packet("192.0.2.129")) == ebpf.send(packet("2001:db8:1::1")) == KERNEL
    ebpf.namespace.ip(*(f"route delete {route}" for route in routes))
    settles(ebpf, packet("192.0.2.129"), Sent("eth1"))


def test_as_fallback_only_a_shorter_kernel_route_loses_and_the_config_names_the_core(tmp_path):
    interfaces = {"eth3": {"core": True}, "host0": {"core": False}}
    with contextlib.closing(WiredRouter(tmp_path, role="fallback", interfaces=interfaces)) as router:
        router.program(*path(1), prefix(NETWORK, 1), label(100, 1))
        router.namespace.ip(
            "route add default dev eth2 proto isis", f"route add {NETWORK} dev eth2 proto isis"
        )
        settles(router, packet(), KERNEL)
        router.namespace.ip(f"route delete {NETWORK}")
        settles(router, packet(), Sent("eth1"))
        assert router.send(packet(), "eth3") == DROPPED
        assert router.send(packet(labels=[100]), "host0") == DROPPED


def test_a_kernel_that_refuses_the_program_is_explained_in_one_line(tmp_path):
    unprivileged = [require_program("setpriv"), "--bounding-set=-bpf,-perfmon,-sys_admin"]
    (tmp_path / "pins").mkdir()
    (tmp_path / "router.yaml").write_text("{state_dir: state, pin_dir: pins}")
    with contextlib.closing(Namespace()) as namespace:
        mounted = ["unshare", "--mount", "sh", "-c", 'mount -t bpf bpf pins && exec "$@"', "-"]
        command = [*namespace.prefix, *mounted, *unprivileged, *DSDN, "router", "--config", "router.yaml"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=tmp_path)
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert "cannot load the eBPF forwarder: it needs CAP_BPF" in line


def test_a_second_router_in_the_namespace_touches_nothing(ebpf, tmp_path):
    ebpf.program(*path(1), prefix(NETWORK, 1))
    command = [*DSDN, "router", "--config", ebpf.config_file, "--state-dir", tmp_path]
    done = subprocess.run([*ebpf.namespace.prefix, *command], capture_output=True, text=True, timeout=60)
    assert (done.returncode, "already running" in done.stderr) == (1, True)
    assert ebpf.send(packet()) == Sent("eth1")
