"""Forwarding entries, and how they are read from gRIBI's messages."""

import functools
import ipaddress
import socket
from typing import NamedTuple

from google.protobuf.unknown_fields import UnknownFieldSet

from dsdn_core.ids import DISCARD_INTERFACE
from dsdn_core.label_keys import is_two_labels, labels_of
from dsdn_core.networks import MAC_ADDRESS
from dsdn_core.proto import gribi_aft_pb2 as aft

MAX_LABEL = (1 << 20) - 1
MAX_WEIGHT = (1 << 24) - 1
MAX_METADATA_BYTES = 8

# What the eBPF program has room for. Both forwarders keep to it.
MAX_STACK = 32
MAX_MEMBERS = 64
MAX_BACKUPS = 3

_LONGEST_SHARED_BYTES = 512
_IMPLICIT_NULL = 3
_RESERVED_LABELS: dict[int, int] = {
    aft.IPV4_EXPLICIT_NULL: 0,
    aft.ROUTER_ALERT: 1,
    aft.IPV6_EXPLICIT_NULL: 2,
    aft.IMPLICIT_NULL: _IMPLICIT_NULL,
    aft.ENTROPY_LABEL_INDICATOR: 7,
    aft.NO_LABEL: _IMPLICIT_NULL,
}

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
# A network instance, and the id of a next hop, a group or a label in it.
Ref = tuple[str, int]
# A network instance, a packed address and a length.
Prefix = tuple[str, bytes, int]


class InvalidEntryError(Exception):
    """The operation is wrong: gRIBI's FAILED."""


class ForwarderError(Exception):
    """The operation is right and the forwarder cannot hold it: gRIBI's FIB_FAILED."""


class NextHop(NamedTuple):
    # With neither an interface nor an address, a next hop is never usable.
    interface: str | None = None
    address: Address | None = None
    mac: bytes | None = None
    pop: bool = False
    # The first is the top of the stack.
    push: tuple[int, ...] = ()

    @property
    def discards(self) -> bool:
        """It counts as usable, so that the kernel keeps its routes into dSDN."""
        return self.interface == DISCARD_INTERFACE


class Group(NamedTuple):
    # Next hops in the group's own instance.
    members: tuple[int, ...]
    weights: tuple[int, ...]
    backup: Ref | None
    # From gRIBI's `color`: the metric of the kernel's routes into this group.
    metric: int = 0


class Route(NamedTuple):
    """What a prefix or a label leads to."""

    group: Ref
    pops: int = 0


def read_id(instance: str, value: int, what: str) -> Ref:
    if value == 0:
        raise InvalidEntryError(f"{what} cannot be 0")
    return instance, value


def read_prefix(instance: str, text: str, family: socket.AddressFamily) -> Prefix:
    # The ipaddress module would take longer than all the rest of an operation.
    host, _, digits = text.partition("/")
    try:
        packed = socket.inet_pton(family, host)
    except (OSError, ValueError):
        packed = b""
    length = int(digits) if digits.isascii() and digits.isdecimal() and len(digits) <= 3 else 999
    spare_bits = 8 * len(packed) - length
    if not packed or spare_bits < 0:
        raise InvalidEntryError(f"{text[:60]!r} is not an IPv{4 if family == socket.AF_INET else 6} prefix")
    if int.from_bytes(packed) & ((1 << spare_bits) - 1):
        raise InvalidEntryError(f"{text!r} has address bits set beyond its length")
    return instance, packed, length


def read_label(instance: str, key: aft.Afts.LabelEntryKey) -> Ref:
    if key.WhichOneof("label") is None:
        raise InvalidEntryError("the entry has no label")
    if is_two_labels(key.label_uint64) and max(labels_of(key.label_uint64)) <= MAX_LABEL:
        return instance, key.label_uint64
    return instance, _label(key.label_uint64, key.label_openconfigmplstypesmplslabelenum)


def read_route(
    instance: str, entry: aft.Afts.Ipv4Entry | aft.Afts.Ipv6Entry | aft.Afts.LabelEntry, pops: int = 0
) -> Route:
    group = entry.next_hop_group.value
    if group == 0:
        raise InvalidEntryError("the entry names no next-hop group")
    if len(entry.entry_metadata.value) > MAX_METADATA_BYTES:
        raise InvalidEntryError(f"entry_metadata holds at most {MAX_METADATA_BYTES} bytes")
    return _shared_route(entry.next_hop_group_network_instance.value[:256] or instance, group, pops)


def read_label_route(label: Ref, entry: aft.Afts.LabelEntry) -> Route:
    instance, key = label
    if entry.popped_mpls_label_stack and is_two_labels(key):
        raise InvalidEntryError("an entry for two labels pops the first, and takes no popped stack")
    if len(entry.popped_mpls_label_stack) > MAX_STACK:
        raise ForwarderError(f"an entry pops at most {MAX_STACK} labels")
    return read_route(instance, entry, len(entry.popped_mpls_label_stack))


def read_group(instance: str, group: aft.Afts.NextHopGroup) -> Group:
    message = group.SerializeToString()
    small = len(message) <= _LONGEST_SHARED_BYTES
    return _shared_group(instance, message) if small else _read_group(instance, group)


@functools.lru_cache(maxsize=512)
def _shared_group(instance: str, message: bytes) -> Group:
    """After a repair, the idle classes of one target have equal groups."""
    return _read_group(instance, aft.Afts.NextHopGroup.FromString(message))


def _read_group(instance: str, group: aft.Afts.NextHopGroup) -> Group:
    backup = group.backup_next_hop_group.value
    weights = {member.index: member.next_hop.weight.value or 1 for member in group.next_hop}
    if not weights:
        raise InvalidEntryError("a group needs a next hop")
    if len(weights) < len(group.next_hop):
        raise InvalidEntryError("a next hop is in the group twice")
    if len(weights) > MAX_MEMBERS:
        raise ForwarderError(f"a group holds at most {MAX_MEMBERS} next hops")
    if max(weights.values()) > MAX_WEIGHT:
        raise ForwarderError(f"a weight is at most {MAX_WEIGHT}")
    members = tuple(sorted(weights))
    shares = tuple(map(weights.__getitem__, members))
    return Group(members, shares, (instance, backup) if backup else None, group.color.value)


def read_next_hop(hop: aft.Afts.NextHop) -> NextHop:
    message = hop.SerializeToString()
    return _shared_next_hop(message) if len(message) <= _LONGEST_SHARED_BYTES else _read_next_hop(hop)


@functools.lru_cache(maxsize=4096)
def _shared_next_hop(message: bytes) -> NextHop:
    """The classes of one path have equal next hops, each for its own counter."""
    return _read_next_hop(aft.Afts.NextHop.FromString(message))


def _read_next_hop(hop: aft.Afts.NextHop) -> NextHop:
    stack = [
        _label(
            each.pushed_mpls_label_stack_uint64, each.pushed_mpls_label_stack_openconfigmplstypesmplslabelenum
        )
        for each in hop.pushed_mpls_label_stack
    ]
    headers = [each.encap_header for each in sorted(hop.encap_header, key=lambda each: each.index)]
    # A client may give one stack in both ways.
    stack = stack or [
        _label(each.mpls_label_stack_uint64, each.mpls_label_stack_openconfigmplstypesmplslabelenum)
        for header in headers
        for each in header.mpls.mpls_label_stack
    ]
    push = tuple(label for label in reversed(stack) if label != _IMPLICIT_NULL)
    if len(push) > MAX_STACK:
        raise ForwarderError(f"a next hop pushes at most {MAX_STACK} labels")
    address = _address(hop.ip_address.value) if hop.HasField("ip_address") else None
    mac = _mac(hop.mac_address.value) if hop.HasField("mac_address") else None
    other_header = any(header.type != aft.ENCAPSULATION_MPLS for header in headers)
    if len(UnknownFieldSet(hop)) or other_header or hop.interface_ref.subinterface.value:
        # A tunnel, say. Sending the packet without it would be worse than not using the next hop.
        return NextHop()
    return NextHop(hop.interface_ref.interface.value or None, address, mac, hop.pop_top_label.value, push)


@functools.lru_cache(maxsize=4096)
def _shared_route(instance: str, group: int, pops: int) -> Route:
    """Many prefixes lead to few groups."""
    return Route((instance, group), pops)


def _label(number: int, name: int) -> int:
    if name:
        if name not in _RESERVED_LABELS:
            raise InvalidEntryError(f"{name} names no reserved label")
        return _RESERVED_LABELS[name]
    if number > MAX_LABEL:
        raise InvalidEntryError(f"label {number} is past the last, {MAX_LABEL}")
    return number


def _address(text: str) -> Address:
    try:
        return ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        raise InvalidEntryError(f"{text[:60]!r} is not an IP address") from None


def _mac(text: str) -> bytes:
    if not MAC_ADDRESS.fullmatch(text.lower()):
        raise InvalidEntryError(f"{text[:60]!r} is not a MAC address")
    return bytes.fromhex(text.replace(":", ""))
