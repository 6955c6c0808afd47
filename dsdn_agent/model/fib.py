"""The router's forwarding entries, in gRIBI's terms."""

from collections.abc import Mapping
from enum import IntEnum
from types import MappingProxyType
from typing import Any, NamedTuple

from dsdn_agent.model.local import FlowKey
from dsdn_agent.model.routing import Owners, Routing
from dsdn_core.ids import DISCARD_INTERFACE, stable_id
from dsdn_core.label_keys import labels_of

# The top bits of an id mark a next hop or group as ours; the rest is a hash of its purpose.
_HASH_BITS = 52
_OWNER_MARK = 0x5D5
WIDE_ID_BITS = 63
# A narrower id has a shorter mark, and its last bit says whether it is of a next hop that pops.
_NARROW_MARK, _NARROW_MARK_BITS = 0xD, 4


class Kind(IntEnum):
    """In the order that they are added."""

    NEXT_HOP = 0
    GROUP = 1
    LABEL = 2
    PREFIX = 3


class Table(NamedTuple):
    kind: Kind
    # Only prefixes live outside the default network instance.
    instance: str = ""


NEXT_HOPS = Table(Kind.NEXT_HOP)
GROUPS = Table(Kind.GROUP)
LABELS = Table(Kind.LABEL)


class NextHop(NamedTuple):
    interface: str
    address: str
    mac: str
    pop: bool
    # Top first.
    push: tuple[int, ...]


DISCARD = NextHop(DISCARD_INTERFACE, "", "", False, ())


class Group(NamedTuple):
    # Next hop and weight, in order of next hop.
    members: tuple[tuple[int, int], ...]
    backup: int = 0
    # For the kernel's routes to this group, and so for BGP's choice of exit. gRIBI carries it as the colour.
    metric: int = 0


# Index to NextHop, id to Group, label key to group id, and prefix to group id.
Fib = Mapping[Table, Mapping[Any, Any]]
EntryKey = tuple[Table, Any]


class FibStatus(NamedTuple):
    # The interfaces that our label entries led to when the FIB was first read.
    inherited: frozenset[str] | None = None
    # The links that are not advertised yet, and whose labels are confirmed.
    ready: frozenset[str] = frozenset()
    # The links that are advertised, and whose labels the router does not hold.
    unlabelled: frozenset[str] = frozenset()
    # The last routing that the router has answered for in full, and when.
    programmed: Routing | None = None
    programmed_at: float = 0.0
    next_hops: Mapping[int, NextHop] = MappingProxyType({})
    # The flow that each headend next hop carries.
    flows: Mapping[int, FlowKey] = MappingProxyType({})
    # What the router calls each id, if it takes only narrow ones.
    narrow_ids: Mapping[int, int] = MappingProxyType({})
    connected: bool = False
    writes: int = 0
    pending: int = 0
    refused: int = 0


def own_id(*purpose: object) -> int:
    """The same after a restart, with nothing stored."""
    return _OWNER_MARK << _HASH_BITS | stable_id(ascii(purpose)) >> (64 - _HASH_BITS)


def narrow_id(wide: int, bits: int, pop: bool = False) -> int:
    if bits >= WIDE_ID_BITS:
        return wide
    rest = bits - _NARROW_MARK_BITS
    return _NARROW_MARK << rest | (wide << 1 | pop) % (1 << rest)


def is_own(identifier: int, bits: int = WIDE_ID_BITS) -> bool:
    """Wide ids are ours whatever the width, so that what was written before it was narrowed is removed."""
    return identifier >> _HASH_BITS == _OWNER_MARK or (
        bits < WIDE_ID_BITS and identifier >> (bits - _NARROW_MARK_BITS) == _NARROW_MARK
    )


def group_of(owners: Owners, traffic_class: str, named_by: tuple[str, ...] = ()) -> int:
    return own_id("route", owners, traffic_class, *named_by)


def describe_entry(table: Table, key: object) -> str:
    if table == LABELS and isinstance(key, int):
        key = " over ".join(map(str, labels_of(key)))
    place = f" in {table.instance}" if table.instance else ""
    return f"{table.kind.name.lower().replace('_', ' ')} {key}{place}"
