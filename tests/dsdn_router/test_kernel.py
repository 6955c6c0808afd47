"""dSDN's routes in a real kernel: what resolves through them, what beats them, and what undoes them."""

import contextlib
import json
import queue
import socket

import grpc
import pytest
from pygnmi.create_gnmi_path import gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2

from tests.dsdn_router import frames
from tests.dsdn_router.operations import DELETE, NEIGHBOUR_MAC, group, hop, label, path, prefix
from tests.dsdn_router.routers import DROPPED, KERNEL, Sent, WiredRouter, packet
from tests.support import wait_for

NETWORK, LOOPBACK = "192.0.2.0/24", "10.255.0.3/32"
# A loopback, a prefix that only BGP has, an address in it, and a default route.
FAMILIES = [
    (LOOPBACK, "203.0.113.0/24", "203.0.113.9", "0.0.0.0/0"),
    ("fd00:ff::3/128", "2001:db8:b::/48", "2001:db8:b::9", "::/0"),
]
both_families = pytest.mark.parametrize("family", FAMILIES, ids=["ipv4", "ipv6"])


@pytest.fixture
def kernel(ebpf):
    """The router, with the routes that a test adds by `proto 77` taken away after it."""
    yield ebpf
    for family in ("-4", "-6"):
        ebpf.namespace.run(ebpf.namespace.ip_program, family, "route", "flush", "proto", "77")


def routes(router, network, *selector):
    family = "-6" if ":" in network else "-4"
    command = router.namespace.ip_program, family, "-j", "route", "show", network, *selector
    return json.loads(router.namespace.run(*command))


def resolve_through(router, network, next_hop):
    """As a BGP daemon does: it copies the gateway of the route to the next hop."""
    [ours] = routes(router, next_hop, "proto", "93")
    router.namespace.ip(f"route add {network} via {ours['gateway']} dev {ours['dev']} onlink proto 77")


def settles(router, sent, outcome, ingress="host0"):
    wait_for(lambda: router.send_frame(frames.build(sent), ingress) == outcome, outcome)
    assert router.send(sent, ingress) == outcome


def add_neighbour(router, interface, address):
    router.namespace.ip(f"neighbour replace {address} dev {interface} lladdr {NEIGHBOUR_MAC}")


@both_families
def test_a_route_that_resolves_through_a_prefix_takes_its_paths_by_class(kernel, family):
    loopback, learnt, address, default = family
    kernel.program(*path(1, push=(7,)), *path(2, "eth2", push=(8,)), *path(3, "eth3"))
    kernel.program(prefix(loopback, 1), prefix(loopback, 2, instance="realtime"))
    kernel.program(prefix(default, 3), prefix(default, 3, instance="realtime"))
    assert kernel.send(packet(address)) == Sent("eth3")
    resolve_through(kernel, learnt, loopback)
    assert kernel.send(packet(address)) == Sent("eth1", (7,))
    assert kernel.send(packet(address, dscp=46)) == Sent("eth2", (8,))
    assert (kernel.octets()["1"], kernel.octets()["2"]) == (118, 118)
    assert kernel.get(f"/kernel/lookups/address[ip={address}]/state/prefix") == {address: loopback}

    before = routes(kernel, loopback, "proto", "93")
    kernel.program(hop(4, "eth3", push=(9,)), group(1, {4: 1}))
    assert kernel.send(packet(address)) == Sent("eth3", (9,))
    assert routes(kernel, loopback, "proto", "93") == before


def test_a_gateway_outlives_the_prefix_that_stood_for_it(kernel):
    kernel.program(*path(1, push=(7,)), *path(2, "eth2"), prefix(NETWORK, 1), prefix(LOOPBACK, 1))
    resolve_through(kernel, "203.0.113.0/24", LOOPBACK)
    kernel.program(prefix(NETWORK, 2))
    assert kernel.send(packet("203.0.113.9")) == Sent("eth1", (7,))
    # Until BGP has caught up, its routes follow the next hop to its new group.
    kernel.program(prefix(LOOPBACK, 2), group(1, op=DELETE))
    assert kernel.send(packet("203.0.113.9")) == Sent("eth2")


def test_gateways_keep_their_meaning_over_a_restart_with_new_maps(tmp_path):
    with contextlib.closing(WiredRouter(tmp_path)) as router:
        router.program(*path(1, push=(7,)), *path(2, "eth2"), prefix(NETWORK, 2), prefix(LOOPBACK, 1))
        resolve_through(router, "203.0.113.0/24", LOOPBACK)
        before = router.namespace.ip("route show")
        router.kill()
        router.start(tables={"groups": 100})
        assert router.send(packet("203.0.113.9")) == Sent("eth1", (7,))
        assert router.namespace.ip("route show") == before
        router.kill()
        router.clean()
        assert "dsdn" not in router.namespace.ip("link show") + router.namespace.ip("route show table all")
        assert "proto 93" not in router.namespace.ip("rule show")


def test_the_route_has_the_groups_metric_and_lasts_while_a_next_hop_is_usable(kernel):
    def metrics():
        return [route["metric"] & 0xFFFFFF for route in routes(kernel, NETWORK, "proto", "93")]

    kernel.program(*path(2, "eth2"), hop(1), group(1, {1: 1}, backup=2, metric=30), prefix(NETWORK, 1))
    assert metrics() == [30]
    kernel.program(group(1, {1: 1}, backup=2, metric=45))
    kernel.set_link("eth1", False)
    assert metrics() == [45]
    kernel.set_link("eth2", False)
    assert metrics() == []
    kernel.set_link("eth1", True)
    assert metrics() == [45]
    kernel.program(prefix(NETWORK, op=DELETE))
    assert metrics() == []


def test_ip_from_the_core_follows_the_igp_while_ip_from_the_edge_takes_the_path(kernel):
    kernel.program(*path(1, push=(7,)), prefix(NETWORK, 1), *path(2, "eth2", pop=True), label(100, 2))
    assert kernel.send(packet(), "eth2") == DROPPED
    add_neighbour(kernel, "eth3", "10.9.0.2")
    kernel.namespace.ip(f"route add {NETWORK} via 10.9.0.2 dev eth3 onlink proto 77 metric 20")
    assert kernel.send_frame(frames.build(packet()), "eth2") == Sent("eth3")
    settles(kernel, packet(), Sent("eth1", (7,)))
    assert kernel.send_frame(frames.build(packet()), "eth2") == Sent("eth3")


def test_an_operators_rule_comes_first(kernel):
    kernel.program(*path(1), prefix(NETWORK, 1))
    add_neighbour(kernel, "eth3", "10.9.0.2")
    kernel.namespace.ip(f"route add {NETWORK} dev eth2 proto 77")
    wait_for(lambda: "lookup 93" in kernel.namespace.ip("rule show"), "our rules")
    kernel.namespace.ip(
        "route add default via 10.9.0.2 dev eth3 onlink table 7", "rule add from 10.0.0.9 table 7"
    )
    outcomes = [kernel.send_frame(frames.build(packet(source=each))) for each in ("10.0.0.9", "10.0.0.2")]
    kernel.namespace.ip("rule delete from 10.0.0.9 table 7", "route flush table 7")
    assert outcomes == [Sent("eth3"), Sent("eth1")]


@both_families
def test_a_blackhole_wins_a_tie_at_a_hosts_length_too(kernel, family):
    network, address = family[0], family[0].partition("/")[0]
    kernel.program(*path(1), prefix(network, 1))
    kernel.namespace.ip(f"route add blackhole {network} proto 77")
    version = "-6" if ":" in network else "-4"
    wait_for(
        lambda: "lookup 93" in kernel.namespace.run(kernel.namespace.ip_program, version, "rule"), "the rules"
    )
    assert kernel.send(packet(address)) == KERNEL


def test_a_bridged_tunnel_beneath_a_core_port_keeps_the_live_half_of_its_underlay(kernel):
    kernel.set_link("eth3", False)
    kernel.namespace.ip(
        "route add default proto 77 "
        "nexthop via 10.9.0.2 dev eth2 onlink nexthop via 10.9.1.2 dev eth3 onlink",
        "link add br0 up type bridge",
        "link add vx0 master br0 up type vxlan id 7 remote 192.0.2.1 dstport 4789",
        "link add core0 link br0 up type macvlan",
    )
    try:
        kernel.wait_for_status("core0")
        kernel.program(*path(2, "core0", pop=True), label(100, 2), *path(1), prefix(NETWORK, 1))
        wait_for(lambda: "eth2" in kernel.namespace.ip("route show table all proto 93"), "the copy")
        assert ["dsdn0" in kernel.namespace.ip(f"route get 192.0.2.{last}") for last in (1, 2)] == [
            False,
            True,
        ]
    finally:
        kernel.namespace.ip("link delete vx0", "link delete br0")


def test_the_management_port_keeps_its_ways(tmp_path):
    def way(*words):
        return json.loads(router.namespace.run(router.namespace.ip_program, "-j", "route", "get", *words))[0][
            "dev"
        ]

    with contextlib.closing(WiredRouter(tmp_path, ignore_interfaces=["eth3"])) as router:
        router.namespace.ip("address add 10.9.0.1/24 dev eth3", "route add default via 10.9.0.2")
        add_neighbour(router, "eth3", "10.9.0.2")
        router.program(*path(1), prefix(NETWORK, 1), prefix("0.0.0.0/0", 1))
        settles(router, packet("203.0.113.9"), Sent("eth1"))
        # Replies to an administrator, whose subnet dSDN carries too.
        wait_for(lambda: way("192.0.2.1", "from", "10.9.0.1") == "eth3", "the way back")
        assert (way("203.0.113.9"), way("192.0.2.1")) == ("eth3", "dsdn0")
        assert router.send_frame(frames.build(packet(source="10.9.0.7")), "eth3") == Sent("eth3")
        assert router.get("/kernel/lookups/address[ip=203.0.113.9]/state/prefix") == {
            "203.0.113.9": "0.0.0.0/0"
        }
        with following(router, "0.0.0.0/0", "10.0.0.0/24") as expect:
            expect("10.0.0.0/24")
        router.namespace.ip("route delete default via 10.9.0.2")
        wait_for(lambda: router.trace(packet(source="10.9.0.7"), "eth3") == DROPPED, "no way but dSDN")
        assert router.send(packet(source="10.9.0.7"), "eth3") == DROPPED


@both_families
def test_between_two_default_routes_errors_and_loopbacks_take_dsdns(kernel, family):
    loopback, _, stranger, default = family
    kernel.program(*path(1), prefix(default, 1))
    kernel.namespace.ip(f"route add {default} dev eth3 proto 77", f"address add {loopback} dev lo")
    from_loopback = f"route get {stranger} from {loopback.partition('/')[0]}"
    wait_for(lambda: "dsdn0" in kernel.namespace.ip(from_loopback), "the rules")
    kernel.namespace.ip(f"address delete {loopback} dev lo")
    assert "eth3" in kernel.namespace.ip(f"route get {stranger}")
    host = "fd00::7" if ":" in stranger else "10.0.0.7"
    kernel.send_frame(frames.build(packet(host, source=stranger, ttl=1)), "eth2")
    errors = [(interface, frames.icmp_of(data)) for interface, data in kernel.seen]
    assert [interface for interface, icmp in errors if icmp and icmp.destination == stranger] == ["eth1"]


@contextlib.contextmanager
def following(router, *prefixes):
    """Yields a function that waits for the router to call just these prefixes routed."""
    paths = (f"/kernel/routed-prefixes/prefix[prefix={each}]/state/routed" for each in prefixes)
    wanted = [{"path": gnmi_path_generator(each), "mode": "ON_CHANGE"} for each in paths]
    requests, routed = queue.SimpleQueue(), {}
    requests.put(gnmi_pb2.SubscribeRequest(subscribe={"subscription": wanted, "encoding": "PROTO"}))
    responses = router.gnmi.Subscribe(iter(requests.get, None), timeout=120)

    def expect(*now_routed):
        while routed != {each: each in now_routed for each in prefixes}:
            for update in next(responses).update.update:
                routed[update.path.elem[2].key["prefix"]] = update.val.bool_val

    try:
        yield expect
    finally:
        requests.put(None)
        responses.cancel()


@pytest.mark.parametrize(
    ("listed", "default", "others"),
    [
        (NETWORK, "0.0.0.0/0", ["192.0.0.0/16", "192.0.2.64/26"]),
        ("2001:db8::/32", "::/0", ["2001::/16", "2001:db8:1::/48"]),
    ],
    ids=["ipv4", "ipv6"],
)
def test_a_listed_prefix_needs_an_equal_covering_or_contained_route(kernel, listed, default, others):
    with following(kernel, listed, default) as expect:
        expect()
        kernel.namespace.ip(f"route add {default} dev eth1 proto 77")
        expect(default)
        for network in (listed, *others):
            kernel.namespace.ip(f"route add {network} dev eth2 proto 77")
            expect(default, listed)
            kernel.namespace.ip(f"route delete {network}")
            expect(default)
        kernel.namespace.ip(f"route add blackhole {listed} proto 77")
        expect(default, listed)


def test_a_route_counts_only_while_it_leads_out_of_dsdn(kernel):
    kernel.program(*path(1), prefix(LOOPBACK, 1), prefix(NETWORK, 1))
    resolve_through(kernel, "192.0.2.0/25", LOOPBACK)
    with following(kernel, NETWORK) as expect:
        expect()
        kernel.namespace.ip(f"route add {NETWORK} dev eth2 proto 77")
        expect(NETWORK)
        kernel.set_link("eth2", False)
        expect()
        kernel.set_link("eth2", True)
        expect(NETWORK)
        kernel.program(*path(2, "eth2", pop=True), label(100, 2))
        expect()
        kernel.program(label(100, op=DELETE))
        expect(NETWORK)
        # The kernel drops the route with the link, and sends no word of it.
        kernel.namespace.ip("link set eth2 down", "link set eth2 up")
        expect()


def test_an_aggregate_lasts_until_the_last_of_many_routes_within_it(kernel):
    within = [f"10.64.{number // 256}.{number % 256}/32" for number in range(300)]
    with following(kernel, "10.64.0.0/16", NETWORK) as expect:
        kernel.namespace.ip(*(f"route add {each} dev eth2 proto 77" for each in within))
        expect("10.64.0.0/16")
        kernel.namespace.ip(
            *(f"route delete {each}" for each in within[:-1]), f"route add {NETWORK} dev eth2 proto 77"
        )
        expect("10.64.0.0/16", NETWORK)
        kernel.namespace.ip(f"route delete {within[-1]}")
        expect(NETWORK)


def test_a_route_is_still_followed_after_many_flaps(kernel):
    route = "10.64.1.0/24 dev eth2 proto 77"
    with following(kernel, "10.64.0.0/16") as expect:
        expect()
        for _ in range(70):
            kernel.namespace.ip(f"route add {route}")
            expect("10.64.0.0/16")
            kernel.namespace.ip(f"route delete {route}")
            expect()


def test_a_bad_prefix_or_address_is_named(kernel):
    with pytest.raises(grpc.RpcError, match=r"'10\.0\.0\.1/8' has address bits"):  # noqa: SIM117
        with following(kernel, "10.0.0.1/8") as expect:
            expect()
    with pytest.raises(grpc.RpcError, match="'nowhere' is not an IP address"):
        kernel.get("/kernel/lookups/address[ip=nowhere]/state/prefix")


def test_connected_prefixes_are_those_that_the_kernel_has(kernel):
    addresses = [
        "10.1.0.1/24",
        "10.2.0.1/24 noprefixroute",
        "10.3.0.1 peer 10.3.1.0/30",
        "fd01::1/64 noprefixroute",
    ]
    kernel.namespace.ip(*(f"address add {each} dev eth3" for each in addresses))
    expected = {"10.1.0.0/24", "10.2.0.1/32", "10.3.0.1/32", "10.3.1.0/30", "fd01::1/128", "fe80::/64"}
    leaf = "/interfaces/interface[name=eth3]/state/connected-prefixes"
    wait_for(lambda: set(kernel.get(leaf)["eth3"].split()) == expected, "the prefixes")
    # A link that is down loses its routes in silence.
    kernel.namespace.ip("link set eth3 down", "address flush dev eth3", "link set eth3 up")
    wait_for(lambda: kernel.get(leaf)["eth3"] == "fe80::/64", "them to go")


def test_with_bgp_the_routes_outrank_the_igp_but_for_those_that_the_router_lists(tmp_path):
    def distances():
        found = (routes(router, each, "proto", "93") for each in (LOOPBACK, NETWORK))
        return [route["metric"] >> 24 for each in found for route in each]

    with contextlib.closing(WiredRouter(tmp_path)) as router, following(router, NETWORK) as expect:
        expect()
        router.program(*path(1), prefix(LOOPBACK, 1), prefix(NETWORK, 1))
        assert distances() == [254, 254]
        with router.namespace.socket(socket.AF_INET) as listener:
            listener.bind(("127.0.0.1", 179))
            listener.listen()
            wait_for(lambda: distances() == [80, 254], "the new distance")


def test_a_fallback_router_adds_no_rule(tmp_path):
    with contextlib.closing(WiredRouter(tmp_path, role="fallback")) as router:
        router.namespace.ip(f"route add {NETWORK} dev eth2")
        router.program(*path(1), prefix(NETWORK, 1))
        assert (router.send(packet()), router.namespace.ip("rule show").count("\n")) == (KERNEL, 3)
