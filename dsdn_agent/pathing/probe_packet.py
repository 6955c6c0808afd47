"""A path probe: the path's own labels, then labels that lead back over the same links."""

import socket
import struct

from dsdn_agent.model.view import Hops, Topology
from dsdn_agent.pathing.labels import label_stack

ETHERTYPE_MPLS = 0x8847
# RFC 7510, for a link that carries only IP.
MPLS_IN_UDP_PORT = 6635
# Ahead of all data, so that a full link does not look like a broken path.
TRAFFIC_CLASS = 7
TTL = 255

_ALL_NODES = socket.inet_pton(socket.AF_INET6, "ff02::1")


def probe_packet(topology: Topology, hops: Hops, neighbor_address: str, port: int, token: bytes) -> bytes:
    """Once every label is popped, what remains is a link-local datagram from the first neighbour to us."""
    back = [topology.links[topology.links[key].reverse].unprotected_label for key in reversed(hops)]
    entries = [label << 12 | TRAFFIC_CLASS << 9 | TTL for label in (*label_stack(topology, hops), *back)]
    entries[-1] |= 1 << 8

    addresses = socket.inet_pton(socket.AF_INET6, neighbor_address) + _ALL_NODES
    length = 8 + len(token)
    header = struct.pack("!HHH", port, port, length)
    checksum = _checksum(addresses + struct.pack("!HH", length, socket.IPPROTO_UDP) + header + token)
    ip = struct.pack("!IHBB", 6 << 28, length, socket.IPPROTO_UDP, TTL) + addresses
    return struct.pack(f"!{len(entries)}I", *entries) + ip + header + checksum.to_bytes(2) + token


def _checksum(words: bytes) -> int:
    # The one's-complement sum of 16-bit words is their value modulo 0xFFFF.
    return 0xFFFF - int.from_bytes(words) % 0xFFFF
