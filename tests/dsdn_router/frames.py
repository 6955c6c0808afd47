"""Ethernet frames, made and taken apart without the product's help."""

import ipaddress
import struct
from typing import NamedTuple

IPV4, IPV6, MPLS = 0x0800, 0x86DD, 0x8847
ROUTER_MAC, SENDER_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
_SIGNATURE = b"dsdn test"


class Frame(NamedTuple):
    macs: bytes
    labels: tuple[int, ...]
    traffic_classes: tuple[int, ...]
    ttl: int
    ip: bytes


class Icmp(NamedTuple):
    source: str
    destination: str
    type: int
    code: int
    mtu: int
    quoted: bytes


def checksum(data):
    return -sum(struct.unpack(f"!{len(data) // 2}H", data)) % 0xFFFF


def build(packet, fragment=0x4000, traffic_class=0):
    source, destination = (ipaddress.ip_address(each).packed for each in (packet.source, packet.destination))
    ttl = 64 if packet.labels else packet.ttl
    if len(source) == 4:
        fields = (0x45, packet.dscp << 2, packet.length, 1, fragment, ttl, packet.protocol)
        start = struct.pack("!BBHHHBB", *fields)
        ip = start + struct.pack("!H", checksum(start + source + destination)) + source + destination
    else:
        start = struct.pack("!IHBB", 6 << 28 | packet.dscp << 22, packet.length - 40, packet.protocol, ttl)
        ip = start + source + destination
    udp = struct.pack("!HHHH", packet.source_port, packet.destination_port, packet.length - len(ip), 0)
    stack = b"".join(
        struct.pack("!I", label << 12 | traffic_class << 9 | (place == len(packet.labels)) << 8 | packet.ttl)
        for place, label in enumerate(packet.labels, start=1)
    )
    kind = MPLS if stack else IPV4 if len(source) == 4 else IPV6
    return (
        ROUTER_MAC
        + SENDER_MAC
        + struct.pack("!H", kind)
        + stack
        + (ip + udp + _SIGNATURE).ljust(packet.length)
    )


def time_exceeded(about, ttl):
    """A frame with the error that some router might send for a packet."""
    is_ipv6 = ":" in about.source
    header = 40 if is_ipv6 else 20
    error = type(about)(source=about.destination, destination=about.source, ttl=ttl, length=100)
    error.protocol, error.source_port = (58, 3 << 8) if is_ipv6 else (1, 11 << 8)
    frame = bytearray(build(error))
    pseudo_header = frame[22:54] + struct.pack("!II", 100 - header, 58) if is_ipv6 else b""
    struct.pack_into("!H", frame, 14 + header + 2, checksum(pseudo_header + frame[14 + header :]))
    return bytes(frame)


def is_ours(data):
    """Whether `build` made it; a host sends packets of its own, too."""
    return _SIGNATURE in data and icmp_of(data) is None


def icmp_of(data):
    """The ICMP message in a frame, whose checksum must be right."""
    if struct.unpack_from("!H", data, 12)[0] not in (IPV4, IPV6, MPLS):
        return None
    ip = parse(data).ip
    if ip[0] >> 4 == 4:
        protocol, addresses, message, pseudo_header = ip[9], ip[12:20], ip[20:], b""
    else:
        protocol, addresses, message = ip[6], ip[8:40], ip[40:]
        pseudo_header = addresses + struct.pack("!II", len(message), protocol)
    if protocol not in (1, 58):
        return None
    assert checksum(pseudo_header + message + bytes(len(message) % 2)) == 0
    middle = len(addresses) // 2
    source, destination = (
        str(ipaddress.ip_address(each)) for each in (addresses[:middle], addresses[middle:])
    )
    return Icmp(source, destination, message[0], message[1], int.from_bytes(message[4:8]), message[8:])


def parse(data):
    (kind,), offset, entries = struct.unpack_from("!H", data, 12), 14, []
    while kind == MPLS and not (entries and entries[-1] & 0x100):
        entries += struct.unpack_from("!I", data, offset)
        offset += 4
    ip = data[offset:]
    version = ip[0] >> 4
    assert kind in (MPLS, {4: IPV4, 6: IPV6}[version])
    assert version == 6 or checksum(ip[:20]) == 0
    ttl = entries[0] & 0xFF if entries else ip[8 if version == 4 else 7]
    labels, classes = tuple(each >> 12 for each in entries), tuple(each >> 9 & 7 for each in entries)
    return Frame(data[:12], labels, classes, ttl, ip)
