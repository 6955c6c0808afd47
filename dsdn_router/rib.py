"""The entries that gRIBI clients have written, and the rules between them. No I/O but the forwarder."""

import socket
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from dsdn_core.proto.gribi_pb2 import AFTOperation
from dsdn_router import entries
from dsdn_router.config import DEFAULT_INSTANCE
from dsdn_router.entries import ForwarderError, Group, InvalidEntryError, NextHop, Prefix, Ref, Route
from dsdn_router.forwarder import Forwarder

Key = TypeVar("Key", Ref, Prefix)
Entry = TypeVar("Entry")

# The names of the `entry` fields, each after those that it can refer to.
KINDS = ("next_hop", "next_hop_group", "mpls", "ipv4", "ipv6")

_ADD, _REPLACE, _DELETE = AFTOperation.ADD, AFTOperation.REPLACE, AFTOperation.DELETE


@dataclass
class Table(Generic[Key, Entry]):
    noun: str
    size: int
    put: Callable[[Key, Entry], None]
    remove: Callable[[Key], None]
    # Where an entry's references lead, and which they are.
    target: "Table[Ref, Any] | None" = None
    references: Callable[[Key, Entry], Sequence[Ref]] = lambda key, entry: ()
    entries: dict[Key, Entry] = field(default_factory=dict)
    # Each entry as it was written, with any fields that we do not know.
    messages: dict[Key, bytes] = field(default_factory=dict)
    users: dict[Key, int] = field(default_factory=dict)

    def store(self, key: Key, entry: Entry, message: bytes, must_exist: bool) -> None:
        old = self.entries.get(key)
        if old is None and must_exist:
            raise InvalidEntryError(f"there is no such {self.noun} to replace")
        if target := self.target:
            references = self.references(key, entry)
            for ref in references:
                target.require(ref)
        if old is None and len(self.entries) >= self.size:
            raise ForwarderError(f"the {self.noun} table is full at {self.size} entries")
        self.put(key, entry)
        self.entries[key] = entry
        self.messages[key] = message
        if target:
            for ref in references:
                target.users[ref] = target.users.get(ref, 0) + 1
            if old is not None:
                target.release(self.references(key, old))

    def delete(self, key: Key) -> None:
        if key in self.users:
            raise InvalidEntryError(f"the {self.noun} is in use")
        if key in self.entries:
            self.remove(key)
            del self.messages[key]
            old = self.entries.pop(key)
            if self.target:
                self.target.release(self.references(key, old))

    def require(self, key: Key) -> None:
        if key not in self.entries:
            raise InvalidEntryError(f"{self.noun} {key[1]!r} does not exist in {key[0][:255]!r}")

    def release(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if users := self.users.pop(key) - 1:
                self.users[key] = users


class Rib:
    """It always equals the FIB: an operation that the forwarder refuses changes neither."""

    def __init__(self, forwarder: Forwarder) -> None:
        self.forwarder = forwarder
        self.instances = frozenset(forwarder.config.instance_names)
        sizes = forwarder.config.tables
        self.next_hops = Table[Ref, NextHop](
            "next hop", sizes.next_hops, forwarder.put_next_hop, forwarder.remove_next_hop
        )
        self.groups = Table[Ref, Group](
            "group", sizes.groups, forwarder.put_group, forwarder.remove_group, self.next_hops, _members
        )
        self.labels = Table[Ref, Route](
            "label", sizes.labels, forwarder.put_label, forwarder.remove_label, self.groups, _group
        )
        self.prefixes = Table[Prefix, Route](
            "prefix", sizes.prefixes, forwarder.put_prefix, forwarder.remove_prefix, self.groups, _group
        )
        self._label_groups: set[Ref] = set()
        self._core_is_stale = False
        forwarder.watchers.add(self._find_core)

    def __len__(self) -> int:
        return sum(len(each.entries) for each in (self.next_hops, self.groups, self.labels, self.prefixes))

    def apply(self, operation: AFTOperation) -> None:
        """Call `finish_batch` after the last of a batch."""
        instance, kind, verb = operation.network_instance, operation.WhichOneof("entry"), operation.op
        if instance not in self.instances:
            raise InvalidEntryError(f"there is no network instance {instance[:255]!r}")
        # Each key holds the name, and there may be a million keys.
        instance = sys.intern(instance)
        if verb not in (_ADD, _REPLACE, _DELETE):
            raise InvalidEntryError("the operation is not ADD, REPLACE or DELETE")
        if kind is None:
            raise InvalidEntryError("the entry is not a prefix, a label, a group or a next hop")
        message = getattr(operation, kind)
        if kind == "next_hop":
            self._change_next_hop(verb, instance, message)
        elif kind == "next_hop_group":
            self._change_group(verb, instance, message)
        elif kind == "mpls":
            self._change_label(verb, instance, message)
        else:
            self._change_prefix(verb, instance, message, kind == "ipv4")

    def finish_batch(self) -> None:
        if self._core_is_stale:
            self._find_core()
        self.forwarder.finish_batch()

    def flush(self, instances: Iterable[str]) -> bool:
        """Empty these instances, but for what others use. Returns whether they are empty."""
        chosen = set(instances)
        for prefix in [key for key in self.prefixes.entries if key[0] in chosen]:
            self.prefixes.delete(prefix)
        for label in [key for key in self.labels.entries if key[0] in chosen]:
            self.labels.delete(label)
        for ref in reversed(self._groups_after_their_backups()):
            if ref[0] in chosen and ref not in self.groups.users:
                self._delete_group(ref)
        for ref in list(self.next_hops.entries):
            if ref[0] in chosen and ref not in self.next_hops.users:
                self.next_hops.delete(ref)
        self._core_is_stale = True
        self.finish_batch()
        return not any(instance in chosen for instance, _ in self.next_hops.entries)

    def copy_from(self, other: "Rib") -> int:
        """Add another's entries. Returns how many were refused."""
        wanted = len(self) + len(other)
        steps: list[tuple[Callable[..., None], Table[Any, Any], Iterable[Any]]] = [
            (self.next_hops.store, other.next_hops, other.next_hops.entries),
            (self._store_group, other.groups, other._groups_after_their_backups()),
            (self.labels.store, other.labels, other.labels.entries),
            (self.prefixes.store, other.prefixes, other.prefixes.entries),
        ]
        for store, table, keys in steps:
            for key in keys:
                try:
                    store(key, table.entries[key], table.messages[key], False)
                except (InvalidEntryError, ForwarderError):
                    continue
        self._find_core()
        return wanted - len(self)

    def dump(self, kind: str) -> list[tuple[str, bytes]]:
        """The instance and the message of each entry, in an order in which they can be added."""
        if kind == "next_hop_group":
            return [(ref[0], self.groups.messages[ref]) for ref in self._groups_after_their_backups()]
        if kind in ("next_hop", "mpls"):
            messages = (self.labels if kind == "mpls" else self.next_hops).messages
            return [(ref[0], message) for ref, message in messages.items()]
        size = 4 if kind == "ipv4" else 16
        return [(key[0], message) for key, message in self.prefixes.messages.items() if len(key[1]) == size]

    def operations(self) -> Iterator[AFTOperation]:
        """What makes this RIB from an empty one."""
        for kind in KINDS:
            for instance, message in self.dump(kind):
                operation = AFTOperation(network_instance=instance, op=_ADD)
                getattr(operation, kind).ParseFromString(message)
                yield operation

    def backups(self, ref: Ref) -> Iterator[Ref]:
        """The group's backup, that one's backup, and so on."""
        while backup := self.groups.entries[ref].backup:
            yield backup
            ref = backup

    def _change_prefix(self, verb: int, instance: str, message: Any, ipv4: bool) -> None:
        prefix = entries.read_prefix(instance, message.prefix, socket.AF_INET if ipv4 else socket.AF_INET6)
        if verb == _DELETE:
            self.prefixes.delete(prefix)
        else:
            route = entries.read_route(instance, message.ipv4_entry if ipv4 else message.ipv6_entry)
            self.prefixes.store(prefix, route, message.SerializeToString(), verb == _REPLACE)

    def _change_label(self, verb: int, instance: str, message: Any) -> None:
        label = entries.read_label(instance, message)
        if verb == _DELETE:
            self.labels.delete(label)
        elif instance != DEFAULT_INSTANCE:
            raise ForwarderError(f"labels are looked up in {DEFAULT_INSTANCE} alone")
        else:
            route = entries.read_label_route(label, message.label_entry)
            self.labels.store(label, route, message.SerializeToString(), verb == _REPLACE)
        self._core_is_stale = True

    def _change_next_hop(self, verb: int, instance: str, message: Any) -> None:
        ref = entries.read_id(instance, message.index, "a next hop's index")
        if verb == _DELETE:
            self.next_hops.delete(ref)
        else:
            hop = entries.read_next_hop(message.next_hop)
            self.next_hops.store(ref, hop, message.SerializeToString(), verb == _REPLACE)
            self._core_is_stale |= ref in self.next_hops.users

    def _change_group(self, verb: int, instance: str, message: Any) -> None:
        ref = entries.read_id(instance, message.id, "a group's id")
        if verb == _DELETE:
            self._delete_group(ref)
        else:
            group = entries.read_group(instance, message.next_hop_group)
            self._store_group(ref, group, message.SerializeToString(), verb == _REPLACE)

    def _store_group(self, ref: Ref, group: Group, message: bytes, must_exist: bool) -> None:
        old = self.groups.entries.get(ref)
        old_backup = old.backup if old else None
        new_backup = group.backup if group.backup != old_backup else None
        if new_backup:
            self._check_backup(ref, new_backup)
        self.groups.store(ref, group, message, must_exist)
        if new_backup:
            self.groups.users[new_backup] = self.groups.users.get(new_backup, 0) + 1
        if old_backup and old_backup != group.backup:
            self.groups.release([old_backup])
        self._core_is_stale |= ref in self._label_groups

    def _check_backup(self, ref: Ref, backup: Ref) -> None:
        self.groups.require(backup)
        if ref == backup or (self.groups.entries[backup].backup and ref in self.backups(backup)):
            raise InvalidEntryError("the group would be its own backup")

    def _delete_group(self, ref: Ref) -> None:
        old = self.groups.entries.get(ref)
        self.groups.delete(ref)
        if old and old.backup:
            self.groups.release([old.backup])

    def _groups_after_their_backups(self) -> list[Ref]:
        return sorted(self.groups.entries, key=lambda ref: sum(1 for _ in self.backups(ref)))

    def _find_core(self) -> None:
        self._core_is_stale = False
        self._label_groups = {route.group for route in self.labels.entries.values()}
        hops = {ref for group in self._label_groups for ref in _members(group, self.groups.entries[group])}
        interfaces = (self.forwarder.egress(self.next_hops.entries[ref]) for ref in hops)
        self.forwarder.set_label_interfaces({each.name for each in interfaces if each})


def _members(ref: Ref, group: Group) -> Sequence[Ref]:
    return [(ref[0], index) for index in group.members]


def _group(key: object, route: Route) -> Sequence[Ref]:
    return (route.group,)
