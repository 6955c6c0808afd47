"""A line of three routers behaves as any routers would: offloads, MTUs, the firewall and NAT."""

import contextlib
import itertools
import re
import socket

import pytest

from tests.dsdn_router.line import Line, datagram, family_of, transfer
from tests.dsdn_router.operations import DELETE, label, path, prefix
from tests.dsdn_router.routers import MAC
from tests.support import require_program, wait_for

FAR_HOST = pytest.mark.parametrize("address", ["10.2.0.2", "fd00:2::2"])


@pytest.fixture(scope="module")
def _line(tmp_path_factory):
    with contextlib.closing(Line(tmp_path_factory.mktemp("r"))) as line:
        yield line


@pytest.fixture
def line(_line):
    _line.forget_mtus()
    return _line


@pytest.fixture
def firewall(line):
    nft = require_program("nft")
    yield lambda rules: line.west.run(nft, "-f", "-", input=f"table inet t {{\n{rules}\n}}")
    line.west.run(nft, "flush", "ruleset")


def test_any_mix_of_offloads_carries_tcp(line):
    ethtool = require_program("ethtool")
    ports = [(line.near, "eth0"), (line.west, "eth1"), (line.middle, "eth2")]
    for mix in itertools.product(("off", "on"), repeat=len(ports)):
        for (namespace, port), state in zip(ports, mix, strict=True):
            namespace.run(ethtool, "-K", port, "tx", state, "tso", state)
        line.west.run(ethtool, "-K", "host0", "gro", mix[1])
        before = line.headend.octets()["1"]
        assert [transfer(line.near, line.far, each, 500_000) for each in ("10.2.0.2", "fd00:2::2")] == [
            1496
        ] * 2
        assert line.headend.octets()["1"] - before >= 1_000_000 * 1514 // 1444


@FAR_HOST
@pytest.mark.parametrize("narrow", ["first link", "second link", "last port"])
def test_a_packet_arrives_or_its_sender_is_told_what_fits(line, address, narrow):
    router, port, fits = {
        "first link": (line.headend, "eth1", 1400),
        "second link": (line.transit, "eth2", 1404),
        "last port": (line.egress, "host0", 1404),
    }[narrow]
    # The kernel's own fragments then fill the link, and must be cut again to make room for a label.
    line.set_mtu(router, port, 1404)
    try:
        assert datagram(line.near, line.far, address, 5000)
        line.forget_mtus()
        assert transfer(line.near, line.far, address, 200_000) == fits
    finally:
        line.set_mtu(router, port, 1500)


@pytest.mark.parametrize("may_fragment", [True, False])
@pytest.mark.parametrize("mtu", [1500, 1400], ids=["at-the-headend", "in-transit"])
def test_so_does_a_packet_that_a_hosts_tunnel_has_made(line, mtu, may_fragment):
    """The kernel marks it, and then refuses eBPF the usual way to shorten it."""
    for number, host in enumerate((line.near, line.far), start=1):
        tunnel = f"vxlan id 7 remote 10.{3 - number}.0.2 dstport 4789 df {'unset' if may_fragment else 'set'}"
        host.ip(f"link add vx0 mtu 1450 up type {tunnel}", f"address add 10.70.0.{number}/24 dev vx0")
    line.set_mtu(line.transit, "eth2", mtu)
    try:
        assert datagram(line.near, line.far, "10.70.0.2", 1422 if mtu == 1500 else 1400)
    finally:
        line.set_mtu(line.transit, "eth2", 1500)
        line.near.ip("link delete vx0")
        line.far.ip("link delete vx0")


def test_path_mtu_discovery_crosses_the_firewall_that_the_manual_describes(line, firewall):
    accepted = 'oifname "dsdn0" accept; iifname { "dsdn0", "eth1" } accept;'
    firewall(f"chain f {{ type filter hook forward priority 0; policy drop; {accepted} }}")
    assert [transfer(line.near, line.far, each, 100_000) for each in ("10.2.0.2", "fd00:2::2")] == [1496] * 2


@pytest.mark.parametrize("address", ["10.255.0.2", "fd00:ff::2"])
def test_a_routers_own_traffic_takes_the_paths_with_no_setting(line, address):
    before = line.headend.octets()["1"]
    transfer(line.west, line.east, address)
    assert line.headend.octets()["1"] - before > 2_000_000


def test_own_traffic_leaves_the_igps_route_too(line):
    line.west.ip("route add 10.255.0.2/32 dev host0 proto isis")
    wait_for(lambda: "dsdn0" in line.west.ip("route get 10.255.0.2"), "dSDN to win the tie")
    transfer(line.west, line.east, "10.255.0.2", size=1000)
    line.west.ip("route delete 10.255.0.2/32 proto isis")


@pytest.mark.parametrize(
    "hops",
    [
        ("10.1.0.1", "10.255.0.3", "10.255.0.2", "10.2.0.2"),
        ("fd00:1::1", "fd00:ff::3", "fd00:(ff|2)::[12]", "fd00:2::2"),
    ],
    ids=["ipv4", "ipv6"],
)
def test_traceroute_lists_a_core_that_has_no_route_to_the_sender(line, hops):
    assert "10.1.0" not in line.middle.ip("route show table all")
    datagram(line.near, line.far, hops[-1])
    output = line.near.run(require_program("traceroute"), "-n", "-q1", "-N1", "-w10", hops[-1])
    assert re.fullmatch(" ".join(hops), " ".join(row.split()[1] for row in output.splitlines()[1:]))


@FAR_HOST
def test_the_firewall_filters(line, firewall, address):
    firewall(
        'chain f { type filter hook forward priority 0; oifname "dsdn0" tcp dport 7 reject with tcp reset; }'
    )
    with line.far.socket(family_of(address)) as server, line.near.socket(family_of(address)) as client:
        server.bind((address, 7))
        server.listen()
        with pytest.raises(ConnectionRefusedError):
            client.connect((address, 7))
    transfer(line.near, line.far, address, 1000)


@pytest.mark.parametrize(("address", "public"), [("10.2.0.2", "10.255.0.1"), ("fd00:2::2", "fd00:ff::1")])
def test_nat_applies_and_errors_find_their_way_back_through_it(line, firewall, address, public):
    family = "ip6" if ":" in address else "ip"
    firewall(
        f'chain n {{ type nat hook postrouting priority 100; oifname "dsdn0" snat {family} to {public}; }}'
    )
    assert datagram(line.near, line.far, address) == public
    assert transfer(line.near, line.far, address, 200_000) == 1496


@pytest.mark.parametrize(("address", "network"), [("10.2.0.2", "10.2.0.0/24"), ("fd00:2::2", "fd00:2::/64")])
def test_a_dscp_that_the_firewall_sets_picks_the_class(line, firewall, address, network):
    line.headend.program(*path(5, push=(102,), mac=MAC), prefix(network, 5, instance="realtime"))
    before = line.headend.octets()["5"]
    datagram(line.near, line.far, address)
    assert line.headend.octets()["5"] == before
    firewall("chain m { type filter hook forward priority -150; ip dscp set ef; ip6 dscp set ef; }")
    datagram(line.near, line.far, address)
    assert line.headend.octets()["5"] > before


def test_rp_filter_guards_the_edge_and_spares_the_core(line):
    line.near.ip("address add 10.77.0.1/32 dev lo")
    with line.near.socket(socket.AF_INET, socket.SOCK_DGRAM) as forged:
        forged.bind(("10.77.0.1", 0))
        before = line.west.run("grep", "^TcpExt", "/proc/net/netstat")
        forged.sendto(b"forged", ("10.2.0.2", 9))

    def filtered(text):
        return int(dict(zip(*map(str.split, text.splitlines()), strict=True))["IPReversePathFilter"])

    wait_for(
        lambda: filtered(line.west.run("grep", "^TcpExt", "/proc/net/netstat")) > filtered(before), "a drop"
    )
    line.east.sysctl(ipv4__conf__all__rp_filter=1)
    assert datagram(line.near, line.far, "10.2.0.2") == "10.1.0.2"


def test_a_port_that_is_core_no_longer_gets_its_rp_filter_back(line):
    def setting():
        return line.east.run("cat", "/proc/sys/net/ipv4/conf/eth1/rp_filter").strip()

    line.egress.program(label(109, op=DELETE))
    assert setting() == "1"
    line.egress.program(label(109, 9))
    assert setting() == "0"
