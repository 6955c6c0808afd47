"""VLANs, bonds and tunnels as core links."""

import socket

import pytest

from tests.debian.guest import links
from tests.debian.guest.line import FAR, LABEL, toward
from tests.debian.guest.packets import (
    arrives,
    family_of,
    journeys,
    labels_on_the_way,
    transfer,
    wait_until_carried,
)
from tests.dsdn_router.operations import prefix
from tests.support import require_program, wait_for

# The next hop of the prefixes that cover the underlay.
COVERING = 9
MTUS = "/interfaces/interface/state/mtu"


def assert_carries_traffic(line, wrapping):
    wait_until_carried(line)
    arrivals, value = [(namespace, "left") for namespace in line.namespaces[1:]], LABEL["right"]
    for address in FAR:
        seen = labels_on_the_way((line.near, line.far, address), arrivals)
        assert seen == [(wrapping, (value, value)), (wrapping, (value,)), ("ip", ())]
    for journey in journeys(line):
        assert arrives(*journey, size=1500)
        assert transfer(*journey) == 1500


def assert_senders_learn_what_fits(line, overhead):
    """The narrow link is in the middle, where the packet has one label."""
    for router, port in ((line.routers[1], "right"), (line.routers[2], "left")):
        router.namespace.ip(f"link set dev {port} mtu 1400")
        wait_for(lambda router=router, port=port: router.get(MTUS)[port] == 1400, "the new MTU")
    for address in FAR:
        assert transfer(line.near, line.far, address) == 1400 - overhead
        assert arrives(line.near, line.far, address, size=1400 - overhead)


def test_vlans(line):
    links.vlans(line)
    line.program()
    assert_carries_traffic(line, "mpls")
    assert_senders_learn_what_fits(line, 4)


def test_bonds_and_the_loss_of_a_member(line):
    links.bonds(line)
    line.program()
    assert_carries_traffic(line, "mpls")

    def wait_for_speed(mbit):
        speeds = "/interfaces/interface/aggregation/state/lag-speed"
        wait_for(lambda: line.routers[1].get(speeds).get("right") == mbit, f"a bond of {mbit} Mbit/s")

    # Each in turn, so that whichever carries the traffic is lost.
    for member in ("left0", "left1"):
        wait_for_speed(20_000)
        line.namespaces[2].ip(f"link set {member} down")
        wait_for_speed(10_000)
        wait_until_carried(line)
        for address in FAR:
            transfer(line.near, line.far, address)
        line.namespaces[2].ip(f"link set {member} up")
        links.wait_for_lacp(line)


@pytest.mark.parametrize(
    ("kind", "version", "wrapping"),
    [
        ("gre", 4, "udp"),
        ("ip6gre", 6, "udp"),
        ("gretap", 4, "mpls"),
        ("vxlan", 4, "mpls"),
        ("wireguard", 4, "udp"),
        ("wireguard", 6, "udp"),
    ],
)
def test_tunnels_whose_far_ends_lie_in_a_prefix_of_dsdn(line, kind, version, wrapping):
    links.tunnels(line, kind, version)
    line.program()
    for router in line.routers:
        port = "left" if router is line.routers[-1] else "right"
        router.program(
            *toward(port, COVERING, push=(999,)), *(prefix(each, COVERING) for each in links.UNDERLAY)
        )
    assert_carries_traffic(line, wrapping)
    assert_senders_learn_what_fits(line, 4 + 48 if wrapping == "udp" else 4)
    assert [router.octets()[str(COVERING)] for router in line.routers] == [0] * 4

    # The prefix was in force all along: a host's packet to the same far end does take it.
    far_end = links.endpoint(1, version)
    with line.near.socket(family_of(far_end), socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", (far_end, 9))
        wait_for(lambda: line.routers[0].octets()[str(COVERING)], "the host's packet to enter dSDN")


def test_wireguard_that_would_drop_a_prefix_is_named(line):
    links.tunnels(line, "wireguard", 4)
    line.program()
    router, wg = line.routers[1], require_program("wg")
    router.program(prefix("10.2.0.0/24", LABEL["right"]))
    peer = router.namespace.run(wg, "show", "right", "peers").strip()
    router.namespace.run(wg, "set", "right", "peer", peer, "allowed-ips", "10.1.0.0/16,::/0")
    wait_for(lambda: router.alarms().get("narrow-allowed-ips:right") == "MAJOR", "the alarm")
    router.namespace.run(wg, "set", "right", "peer", peer, "allowed-ips", "10.2.0.0/25,10.2.0.128/25,::/0")
    wait_for(lambda: "narrow-allowed-ips:right" not in router.alarms(), "the alarm to clear")
