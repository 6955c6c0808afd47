"""What both forwarders do. With eBPF these are real packets, and the tracer must agree on each."""

from collections import Counter

import pytest

from dsdn_core.label_keys import two_labels
from tests.dsdn_router.operations import DELETE, group, hop, label, path, prefix
from tests.dsdn_router.routers import DROPPED, KERNEL, Sent, packet
from tests.support import wait_for

FAMILIES = [("192.0.2.0/24", "192.0.2.1"), ("2001:db8::/32", "2001:db8::1")]
both_families = pytest.mark.parametrize(("network", "address"), FAMILIES, ids=["ipv4", "ipv6"])


def spread(router, flows=300, **fields):
    return [router.send(packet(source_port=port, **fields)).interface for port in range(flows)]


def three_ways(weights, backup=None):
    return [*(hop(index, f"eth{index}", pop=True) for index in (1, 2, 3)), group(9, weights, backup)]


@both_families
@pytest.mark.parametrize("depth", [0, 1, 32])
def test_a_headend_pushes_the_stack(router, network, address, depth):
    stack = tuple(range(100, 100 + depth))
    router.program(*path(1, push=stack), prefix(network, 1))
    assert router.send(packet(address)) == Sent("eth1", stack)


def test_the_longest_prefix_wins_until_it_is_deleted(router):
    router.program(*path(1), *path(2, "eth2"), prefix("0.0.0.0/0", 1), prefix("192.0.2.0/31", 2))
    assert router.send(packet("192.0.2.1")) == Sent("eth2")
    assert router.send(packet("192.0.2.2")) == Sent("eth1")
    assert router.send(packet("2001:db8::1")) == KERNEL
    router.program(prefix("192.0.2.0/31", op=DELETE))
    assert router.send(packet("192.0.2.1")) == Sent("eth1")


@both_families
def test_dscp_picks_the_instance_and_falls_back_to_default(router, network, address):
    router.program(*path(1), *path(2, "eth2"), prefix(network, 1), prefix(network, 2, instance="realtime"))
    outcomes = {dscp: router.send(packet(address, dscp=dscp)).interface for dscp in (0, 26, 46)}
    assert outcomes == {0: "eth1", 26: "eth1", 46: "eth2"}


@pytest.mark.parametrize(
    "address",
    [
        "10.0.0.1",
        "10.0.0.7",
        "224.0.0.5",
        "255.255.255.255",
        "169.254.0.1",
        "fd00::1",
        "fd00::7",
        "fe80::1",
        "ff02::1",
    ],
)
def test_no_prefix_takes_what_is_the_kernels(router, address):
    networks = ("0.0.0.0/0", "::/0", "10.0.0.0/24", "fd00::/64", "10.0.0.1/32", "fd00::1/128")
    router.program(*path(1), *(prefix(network, 1) for network in networks))
    assert router.send(packet(address)) == KERNEL


def test_a_connected_subnet_yields_once_its_link_is_down(router):
    router.program(*path(1), prefix("10.0.0.0/24", 1))
    router.set_link("host0", False)
    wait_for(lambda: router.trace(packet("10.0.0.7"), "eth2") != KERNEL, "the kernel's route to go")
    assert router.send(packet("10.0.0.7"), "eth2") == Sent("eth1")


@both_families
def test_labels_are_popped_swapped_and_kept(router, network, address):
    router.program(*path(1, pop=True), *path(2, "eth2", push=(7, 8), pop=True), *path(3, "eth3", push=(9,)))
    router.program(label(100, 1), label(200, 2), label(300, 3), label(400, 3, popped=(400, 50)))
    expected = {
        (100,): Sent("eth1"),
        (100, 50, 60): Sent("eth1", (50, 60)),
        (200,): Sent("eth2", (7, 8)),
        (200, 50): Sent("eth2", (7, 8, 50)),
        (300,): Sent("eth3", (9, 300)),
        (400, 50, 60): Sent("eth3", (9, 60)),
        (400,): DROPPED,
        (500,): DROPPED,
    }
    assert {stack: router.send(packet(address, labels=stack), "eth1") for stack in expected} == expected


@both_families
def test_an_entry_for_two_labels_wins_and_its_backup_pops_both(router, network, address):
    router.program(*path(1, "eth3", pop=True), label(100, 1), *path(2, "eth2", push=(7, 8), pop=True))
    router.program(hop(3), group(3, {3: 1}, backup=2), label(two_labels(100, 50), 3))
    router.program(*path(4, "eth2", pop=True), label(two_labels(200, 50), 4))

    def send(*stack):
        return router.send(packet(address, labels=stack), "eth3")

    assert [send(100, 50), send(100, 50, 60)] == [Sent("eth1", (50,)), Sent("eth1", (50, 60))]
    assert [send(100), send(100, 51)] == [Sent("eth3"), Sent("eth3", (51,))]
    assert [send(200, 50), send(200, 51), send(200)] == [Sent("eth2"), DROPPED, DROPPED]
    router.set_link("eth1", False)
    assert [send(100, 50), send(100, 50, 60)] == [Sent("eth2", (7, 8)), Sent("eth2", (7, 8, 60))]
    router.program(label(two_labels(100, 50), op=DELETE))
    assert send(100, 50) == Sent("eth3", (50,))


@both_families
def test_the_ttl_counts_down_through_labels(router, network, address):
    router.program(*path(1, pop=True), label(100, 1), *path(2, "eth2", push=(7,)), prefix(network, 2))
    assert router.send(packet(address, ttl=2)) == Sent("eth2", (7,), 1)
    assert router.send(packet(address, ttl=9, labels=[100])) == Sent("eth1", (), 8)
    assert router.send(packet(address, ttl=1)) == KERNEL
    assert router.trace(packet(address, ttl=1, labels=[100, 50, 60])) == KERNEL


def test_ip_from_where_labels_point_takes_no_second_path(router):
    router.program(*path(1), prefix("192.0.2.0/24", 1), *path(2, "eth2", pop=True), label(100, 2))
    assert (router.send(packet(), "eth2"), router.send(packet(), "eth3")) == (DROPPED, Sent("eth1"))
    router.program(hop(2, "eth3", pop=True))
    assert (router.send(packet(), "eth2"), router.send(packet(), "eth3")) == (Sent("eth1"), DROPPED)
    router.program(label(100, op=DELETE))
    assert router.send(packet(), "eth3") == Sent("eth1")


@pytest.mark.parametrize(
    "fields", [{}, {"destination": "2001:db8::1"}, {"labels": [100] * 110}], ids=["ipv4", "ipv6", "labels"]
)
def test_flows_spread_by_weight(router, fields):
    router.program(*three_ways({1: 3, 2: 1}), label(100, 9), *(prefix(network, 9) for network, _ in FAMILIES))
    shares = Counter(spread(router, **fields))
    # Six standard deviations either way, since the seed differs from run to run.
    assert shares.keys() == {"eth1", "eth2"}
    assert 30 <= shares["eth2"] <= 120


def test_a_change_of_weights_moves_only_the_flows_that_it_must(router):
    router.program(*three_ways({1: 2, 2: 1, 3: 1}), prefix("192.0.2.0/24", 9))
    before = spread(router)
    router.program(group(9, {1: 1, 2: 1, 3: 2}))
    assert {move for move in zip(before, spread(router), strict=True) if move[0] != move[1]} == {
        ("eth1", "eth3")
    }


def test_survivors_take_over_and_then_the_backup(router):
    router.program(*path(7, "host0"), *three_ways({1: 1, 2: 1, 3: 1}, backup=7), prefix("192.0.2.0/24", 9))
    before = spread(router, 150)
    router.set_link("eth1", False)
    moves = {move for move in zip(before, spread(router, 150), strict=True) if move[0] != move[1]}
    assert moves == {("eth1", "eth2"), ("eth1", "eth3")}
    router.set_link("eth2", False)
    assert set(spread(router, 30)) == {"eth3"}
    router.set_link("eth3", False)
    assert set(spread(router, 30)) == {"host0"}
    for name in ("eth1", "eth2", "eth3"):
        router.set_link(name, True)
    assert spread(router, 150) == before


def test_with_nothing_usable_ip_goes_to_the_kernel_and_labels_are_dropped(router):
    router.program(*path(1, "absent"), prefix("192.0.2.0/24", 1), label(100, 1))
    assert (router.send(packet()), router.send(packet(labels=[100]))) == (KERNEL, DROPPED)


def test_counters_have_the_bytes_on_the_wire_and_outlive_a_rewrite(router):
    router.program(*path(1, push=(7, 8)), prefix("192.0.2.0/24", 1))
    router.send(packet(length=1000))
    router.program(hop(1, "eth2"))
    router.send(packet(length=500))
    assert router.octets()["1"] == (14 + 8 + 1000) + (14 + 500)


def test_jumbo_frames_pass_up_to_the_mtu(router):
    router.program(*path(1, push=(7, 8), pop=True), prefix("192.0.2.0/24", 1), label(100, 1))
    assert router.send(packet(length=9492)) == Sent("eth1", (7, 8))
    assert router.send(packet(length=9492, labels=[100])) == Sent("eth1", (7, 8))
    assert router.send(packet(length=9493, labels=[100])) == DROPPED
