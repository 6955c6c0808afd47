"""ICMP errors and fragments that the forwarder makes beneath labels, read off the wire."""

import struct

import pytest

from tests.dsdn_router import frames
from tests.dsdn_router.operations import label, path, prefix
from tests.dsdn_router.routers import DROPPED, Sent, packet

# A sender and a destination, the router's address, and ICMP's numbers for "time exceeded" and "too big".
IPV4 = ("198.51.100.2", "192.0.2.1", "10.0.0.1", (11, 0), (3, 4))
IPV6 = ("2001:db8:a::2", "2001:db8::1", "fd00::1", (3, 0), (2, 0))
both_families = pytest.mark.parametrize("family", [IPV4, IPV6], ids=["ipv4", "ipv6"])
SENDERS = ("198.51.100.0/24", "2001:db8:a::/48")
MTU = 1400


@pytest.fixture
def transit(ebpf):
    """Label 100 leads out of eth2, whose MTU is small."""
    ebpf.namespace.ip(f"link set eth2 mtu {MTU}")
    ebpf.wait_for_mtu("eth2", MTU)
    ebpf.program(*path(1, "eth2", pop=True), label(100, 1), *path(2, "eth1", pop=True), label(200, 2))
    yield ebpf
    ebpf.namespace.ip("link set eth2 mtu 9500")
    ebpf.wait_for_mtu("eth2", 9500)


def errors(router, frame):
    router.send_frame(frame, "eth1")
    found = ((interface, data, frames.icmp_of(data)) for interface, data in router.seen)
    return [
        (interface, frames.parse(data).labels, icmp)
        for interface, data, icmp in found
        if icmp and icmp.type < 128
    ]


@both_families
@pytest.mark.parametrize("length", [61, 1000])
def test_with_no_route_to_the_sender_the_error_follows_the_labels(transit, family, length):
    sender, destination, own, time_exceeded, _ = family
    frame = frames.build(packet(destination, source=sender, labels=[100, 50, 60], ttl=1, length=length))
    [(interface, labels, icmp)] = errors(transit, frame)
    assert (interface, labels) == ("eth2", (50, 60))
    assert icmp[:4] == (own, sender, *time_exceeded)
    assert icmp.quoted == frames.parse(frame).ip[:128]


@both_families
def test_with_a_path_to_the_sender_the_error_takes_it(transit, family):
    sender, destination, own, _, too_big = family
    transit.program(*path(3, "eth3", push=(7,)), *(prefix(each, 3) for each in SENDERS))
    fits, one_more = (
        packet(destination, source=sender, labels=[100, 50, 60], length=MTU - 8 + extra) for extra in (0, 1)
    )
    assert transit.send(fits, "eth1") == Sent("eth2", (50, 60))
    [(interface, labels, icmp)] = errors(transit, frames.build(one_more))
    assert (interface, labels) == ("eth3", (7,))
    assert icmp[:5] == (own, sender, *too_big, MTU - 8)


def test_an_error_gets_no_error_and_neither_does_a_later_fragment(transit):
    expiring = {"source": IPV4[0], "labels": [100], "ttl": 1}
    time_exceeded = frames.build(packet(protocol=1, source_port=11 << 8, **expiring))
    echo = frames.build(packet(protocol=1, source_port=8 << 8, **expiring))
    later_fragment = frames.build(packet(**expiring), fragment=50)
    assert [len(errors(transit, each)) for each in (echo, time_exceeded, later_fragment)] == [1, 0, 0]


@both_families
def test_an_error_from_the_core_may_take_one_more_path_and_no_third(transit, family):
    sender, destination, *_ = family
    transit.program(*path(3, "eth3", push=(7,)), *(prefix(each, 3) for each in SENDERS))
    error = frames.time_exceeded(packet(destination, source=sender), ttl=250)
    [(interface, labels, _)] = errors(transit, error)
    assert (interface, labels) == ("eth3", (7,))
    [returned] = [frames.parse(data) for _, data in transit.seen if frames.icmp_of(data)]
    assert errors(transit, frames.time_exceeded(packet(destination, source=sender), returned.ttl)) == []
    assert transit.send(packet(sender, source=destination, ttl=250), "eth1") == DROPPED


@pytest.mark.parametrize(("start", "more"), [(0, 0), (400, 1)], ids=["whole", "already-a-fragment"])
def test_ipv4_that_may_be_fragmented_is_fragmented_beneath_its_labels(transit, start, more):
    frame = frames.build(packet(labels=[100, 50], length=9000), fragment=more << 13 | start)
    frame = frame[:100] + bytes(number % 251 for number in range(len(frame) - 100))
    transit.send_frame(frame, "eth1")
    pieces = [frames.parse(data) for interface, data in transit.seen if data[12:14] == b"\x88\x47"]
    payload, flags = b"", []
    for piece in pieces:
        length, place = struct.unpack_from("!2xH2xH", piece.ip)
        assert (piece.labels, length) == ((50,), len(piece.ip))
        assert length <= MTU - 4
        assert 8 * (place & 0x1FFF) == 8 * start + len(payload)
        payload += piece.ip[20:]
        flags.append(place >> 13)
    assert payload == frames.parse(frame).ip[20:]
    assert flags == [1] * 6 + [more]
