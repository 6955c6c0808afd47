"""What a user would send between two hosts, and what a capture shows of it."""

import contextlib
import os
import select
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

from tests.debian.guest.line import FAR, NEAR
from tests.support import wait_for

MPLS_IN_UDP_PORT = 6635
_ALL, _IPV4, _IPV6, _MPLS = 3, 0x0800, 0x86DD, 0x8847
_IP_MTU_DISCOVER, _IP_MTU, _IPV6_MTU_DISCOVER, _IPV6_MTU, _NEVER_FRAGMENT = 10, 14, 23, 24, 2
_SIGNATURE = b"a dsdn datagram"


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def journeys(line):
    """Both ways, in both families: the sender, the receiver and its address."""
    return [(line.near, line.far, each) for each in FAR] + [(line.far, line.near, each) for each in NEAR]


def arrives(sender, receiver, address, size=100, seconds=10):
    """Whether one IP packet of this size arrives whole."""
    family = family_of(address)
    payload = _SIGNATURE.ljust(size - (48 if ":" in address else 28))
    with sender.socket(family, socket.SOCK_DGRAM) as out, receiver.socket(family, socket.SOCK_DGRAM) as into:
        out.setsockopt(*_option(address, _IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER), _NEVER_FRAGMENT)
        into.bind((address, 0))
        out.sendto(payload, into.getsockname())
        return bool(select.select([into], [], [], seconds)[0]) and into.recv(size) == payload


def wait_until_carried(line):
    """Links come up, and neighbours are found, in their own time."""
    for journey in journeys(line):
        wait_for(lambda journey=journey: arrives(*journey, seconds=0.3), f"a packet to {journey[2]}")


def transfer(sender, receiver, address):
    """Send over TCP and check what arrives. Returns the MTU that the sender ended with."""
    data, family = os.urandom(300_000), family_of(address)
    with receiver.socket(family) as server, sender.socket(family) as client, ThreadPoolExecutor(1) as thread:
        server.bind((address, 0))
        server.listen()
        client.connect(server.getsockname())
        with server.accept()[0] as accepted, accepted.makefile("rb") as stream:
            accepted.settimeout(30)
            sending = thread.submit(client.sendall, data)
            is_whole = stream.read(len(data)) == data
            sending.result()
        assert is_whole
        return client.getsockopt(*_option(address, _IP_MTU, _IPV6_MTU))


def labels_on_the_way(journey, ports):
    """Send one packet. For each port, a namespace and a name: its labels there, and whether in UDP."""
    with contextlib.ExitStack() as stack:
        taps = [stack.enter_context(each.socket(socket.AF_PACKET, socket.SOCK_DGRAM)) for each, _ in ports]
        for tap, (_, name) in zip(taps, ports, strict=True):
            tap.bind((name, _ALL))
        assert arrives(*journey)
        return [_labels_of_our_packet(tap) for tap in taps]


def _labels_of_our_packet(tap):
    data = b""
    while _SIGNATURE not in data:
        data, (_, protocol, *_) = tap.recvfrom(2048)
    if protocol == _MPLS:
        return "mpls", _stack(data)
    udp = {_IPV4: 20, _IPV6: 40}[protocol]
    if struct.unpack_from("!H", data, udp + 2)[0] == MPLS_IN_UDP_PORT:
        return "udp", _stack(data[udp + 8 :])
    return "ip", ()


def _stack(data):
    [entry] = struct.unpack_from("!I", data)
    return (entry >> 12, *(() if entry & 0x100 else _stack(data[4:])))


def _option(address, for_ipv4, for_ipv6):
    return (socket.IPPROTO_IPV6, for_ipv6) if ":" in address else (socket.IPPROTO_IP, for_ipv4)
