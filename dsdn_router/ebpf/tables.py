"""Entries as the maps of bpf/tables.h hold them."""

import contextlib
import errno
import functools
import mmap
import struct
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from dsdn_core import limits
from dsdn_core.label_keys import is_two_labels
from dsdn_core.networks import Network
from dsdn_router.buckets import BUCKETS, Buckets
from dsdn_router.config import DEFAULT_INSTANCE, RouterConfig
from dsdn_router.ebpf.libbpf import IN_PLACE, Map
from dsdn_router.entries import (
    MAX_MEMBERS,
    MAX_STACK,
    ForwarderError,
    Group,
    NextHop,
    Prefix,
    Ref,
    Route,
)
from dsdn_router.kernel.device import LAST_GATEWAY, Device

LAYOUT_VERSION = 3
PORT_CORE, PORT_IGNORED, PORT_IN_VRF, PORT_OF_A_PROCESS = 1, 2, 4, 8
PORT_SLOT_SHIFT = 16

WORD = struct.Struct("=I")
_TWO_LABELS = struct.Struct("=Q")
_PAIR = struct.Struct("=II")
_PREFIX = struct.Struct("=II16s")
_NAME = struct.Struct("=QI")
_SETTINGS = struct.Struct("=IIII4s16s64I64B")
_GROUP = struct.Struct(f"=QI4x4xI{MAX_MEMBERS}I{MAX_MEMBERS}I{BUCKETS}I")
_NEXT_HOP = struct.Struct(f"=QI4xII12sI16s16sII{MAX_STACK}I")
_COUNTER = struct.Struct("=QQ")


class Adjacency(NamedTuple):
    """Where a next hop's packets go. The default is nowhere."""

    ifindex: int = 0
    mtu: int = 0
    # The destination's and then our own.
    macs: bytes = b""
    # On a link that carries only IP, the version and the addresses of the labels' outer header.
    outer_version: int = 0
    source: bytes = b""
    destination: bytes = b""


def map_sizes(config: RouterConfig) -> dict[str, int]:
    return {
        "settings": 1,
        "ports": 4096,
        "readings": 256,
        "refusals": 4096,
        "probed_links": limits.MAX_LINKS + 1,
        "gateways": LAST_GATEWAY + 1,
        "counters": config.tables.next_hops + 1,
        "two_labels": config.tables.labels,
        **config.tables.model_dump(),
    }


@functools.cache
def table_number(instance: str) -> int:
    """It comes from the name, so that adding an instance to the config moves no other."""
    return zlib.crc32(instance.encode()) & ~1


def _prefix_key(table: int, address: bytes, length: int) -> bytes:
    return _PREFIX.pack(32 + length, table + (len(address) == 16), address)


class Slots:
    """The small numbers by which groups or next hops are keyed. A restart keeps them."""

    def __init__(self, table: Map, size: int, instances: Iterable[str]) -> None:
        self._table = table
        self._size = size
        self._cursor = 0
        self.of: dict[Ref, int] = {}
        # What an earlier process left, until it is put again or swept.
        self.inherited: dict[Ref, tuple[int, bytes]] = {}
        names = {table_number(name): name for name in instances}
        for key, value in table.read().items():
            identifier, number = _NAME.unpack_from(value)
            self.inherited[names.get(number, f"\0{number}"), identifier] = WORD.unpack(key)[0], value
        self._taken = {slot for slot, _ in self.inherited.values()}

    def __contains__(self, ref: Ref) -> bool:
        return ref in self.of or ref in self.inherited

    def put(self, ref: Ref, value: bytes, flags: int = 0) -> int:
        slot = self.of.get(ref) or (self.inherited[ref][0] if ref in self.inherited else self._free_slot())
        _put(self._table, WORD.pack(slot), value, flags)
        self.inherited.pop(ref, None)
        self.of[ref] = slot
        self._taken.add(slot)
        return slot

    def remove(self, ref: Ref) -> None:
        self._release(self.of.pop(ref))

    def sweep(self) -> None:
        while self.inherited:
            self._release(self.inherited.popitem()[1][0])

    def _release(self, slot: int) -> None:
        self._table.remove(WORD.pack(slot))
        self._taken.remove(slot)

    def _free_slot(self) -> int:
        """They are taken in turn, so a packet in flight never finds its slot given to another."""
        if len(self._taken) >= self._size:
            raise ForwarderError("the table is full")
        while True:
            self._cursor = self._cursor % self._size + 1
            if self._cursor not in self._taken:
                return self._cursor


class Tables:
    def __init__(self, maps: dict[str, Map], config: RouterConfig, hash_seed: int) -> None:
        self._prefixes, self._labels, self._two_labels = maps["prefixes"], maps["labels"], maps["two_labels"]
        self.next_hops = Slots(maps["next_hops"], config.tables.next_hops, config.instance_names)
        self.groups = Slots(maps["groups"], config.tables.groups, config.instance_names)
        self._counters = mmap.mmap(maps["counters"].fd, (config.tables.next_hops + 1) * _COUNTER.size)
        self._maps, self._hash_seed = maps, hash_seed
        instances, classes = zip(*map(config.classify, range(64)), strict=True)
        self._by_dscp = (*map(table_number, instances), *classes)
        self._ports = maps["ports"].read()

    def close(self) -> None:
        self._counters.close()

    @contextlib.contextmanager
    def comparing(self) -> Iterator[list[bytes]]:
        """Meanwhile a `put` writes only what differs. Yields the keys of those entries."""
        differences: list[bytes] = []
        for table in self._maps.values():
            table.differences = differences
        try:
            yield differences
        finally:
            for table in self._maps.values():
                table.differences = None

    def put_settings(self, device: Device, ipv4_address: bytes, ipv6_address: bytes) -> None:
        fields = self._hash_seed, table_number(DEFAULT_INSTANCE), *device, ipv4_address, ipv6_address
        self._maps["settings"].put(WORD.pack(0), _SETTINGS.pack(*fields, *self._by_dscp))

    def put_ports(self, flags: Mapping[int, int]) -> None:
        """By interface index. Any other port has none."""
        wanted = {WORD.pack(index): WORD.pack(value) for index, value in flags.items() if value}
        known = self._ports if self._maps["ports"].differences is None else {}
        for key, value in wanted.items() - known.items():
            self._maps["ports"].put(key, value)
        for key in self._ports.keys() - wanted.keys():
            self._maps["ports"].remove(key)
        self._ports = wanted

    def put_gateway(self, number: int, network: Network) -> None:
        _put(self._maps["gateways"], WORD.pack(number), _prefix_key(0, *network))

    def refusals(self) -> dict[int, int]:
        """By interface index: packets that the kernel routed into dSDN, and that were not let in."""
        found = self._maps["refusals"].read()
        return {WORD.unpack(key)[0]: int.from_bytes(value, sys.byteorder) for key, value in found.items()}

    def inherited_buckets(self) -> Iterator[tuple[Ref, Buckets]]:
        index_of = {slot: ref[1] for ref, (slot, _) in self.next_hops.inherited.items()}
        for ref, (_, value) in self.groups.inherited.items():
            slots = _GROUP.unpack(value)[-BUCKETS:]
            places = {slot: place for place, slot in enumerate(set(slots))}
            members = tuple(index_of.get(slot, 0) for slot in places)
            yield ref, Buckets(members, bytes(map(places.__getitem__, slots)))

    def put_next_hop(self, ref: Ref, hop: NextHop, adjacency: Adjacency) -> None:
        is_new = ref not in self.next_hops
        labels = _padded(hop.push, MAX_STACK)
        value = _NEXT_HOP.pack(ref[1], table_number(ref[0]), *adjacency, hop.pop, len(hop.push), *labels)
        slot = self.next_hops.put(ref, value)
        if is_new:
            _COUNTER.pack_into(self._counters, slot * _COUNTER.size, 0, 0)

    def put_group(self, ref: Ref, group: Group, buckets: Buckets) -> None:
        members = [self.next_hops.of[ref[0], index] for index in group.members]
        value = _GROUP.pack(
            ref[1],
            table_number(ref[0]),
            self.groups.of[group.backup] if group.backup else 0,
            *_padded(members, MAX_MEMBERS),
            *_padded(group.weights, MAX_MEMBERS),
            *map(members.__getitem__, buckets.table),
        )
        self.groups.put(ref, value, IN_PLACE)

    def put_prefix(self, prefix: Prefix, group: Ref, gateway: int) -> None:
        _put(self._prefixes, _route_key(prefix), _PAIR.pack(self.groups.of[group], gateway))

    def remove_prefix(self, prefix: Prefix) -> None:
        self._prefixes.remove(_route_key(prefix))

    def put_label(self, label: int, route: Route) -> None:
        group = self.groups.of[route.group]
        if is_two_labels(label):
            _put(self._two_labels, _label_key(label), WORD.pack(group))
        else:
            _put(self._labels, _label_key(label), _PAIR.pack(group, route.pops))

    def remove_label(self, label: int) -> None:
        (self._two_labels if is_two_labels(label) else self._labels).remove(_label_key(label))

    def sweep(self, prefixes: Iterable[Prefix], labels: Iterable[Ref]) -> None:
        """Remove all but these entries, and the groups and next hops that have not been put."""
        for key in set(self._prefixes).difference(map(_route_key, prefixes)):
            self._prefixes.remove(key)
        kept = {_label_key(label) for _, label in labels}
        for table in self._labels, self._two_labels:
            for key in set(table) - kept:
                table.remove(key)
        self.groups.sweep()
        self.next_hops.sweep()

    def counters(self) -> dict[Ref, tuple[int, int]]:
        with memoryview(self._counters) as view, view.cast("Q") as words:
            return {ref: (words[2 * slot], words[2 * slot + 1]) for ref, slot in self.next_hops.of.items()}


def _label_key(label: int) -> bytes:
    return (_TWO_LABELS if is_two_labels(label) else WORD).pack(label)


def _route_key(prefix: Prefix) -> bytes:
    return _prefix_key(table_number(prefix[0]), prefix[1], prefix[2])


def _padded(values: Iterable[int], size: int) -> tuple[int, ...]:
    return (*values, *(0,) * size)[:size]


def _put(table: Map, key: bytes, value: bytes, flags: int = 0) -> None:
    try:
        table.put(key, value, flags)
    except OSError as error:
        full = error.errno in (errno.E2BIG, errno.ENOSPC)
        raise ForwarderError(
            "the table is full" if full else f"the kernel refused: {error.strerror}"
        ) from None
