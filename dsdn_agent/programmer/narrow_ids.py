"""Ids for a router that takes fewer than 63 bits. Such short hashes collide, so a taken id is skipped."""

from collections.abc import Mapping
from typing import Any

from dsdn_agent.model.fib import GROUPS, NEXT_HOPS, Fib, Group, Kind, Table, narrow_id
from dsdn_core.errors import OperationError

_NOTHING: Mapping[Any, int] = {}


class NarrowIds:
    def __init__(self, bits: int) -> None:
        # The narrow id of each wide one in the last FIB.
        self.ids: Mapping[int, int] = {}
        self._bits = bits
        self._prefix_tables: dict[Table, tuple[Mapping[Any, int], Mapping[Any, int]]] = {}

    def narrow(self, fib: Fib) -> Fib:
        ids = self.ids = self._assign(fib)
        narrowed: dict[Table, Mapping[Any, Any]] = {
            NEXT_HOPS: {ids[index]: hop for index, hop in fib[NEXT_HOPS].items()},
            GROUPS: {ids[key]: self._group(group) for key, group in fib[GROUPS].items()},
        }
        for table, entries in fib.items():
            if table.kind > Kind.GROUP:
                # Most routings leave the prefixes as they were, and there may be very many.
                source, result = self._prefix_tables.get(table, (_NOTHING, _NOTHING))
                if source is not entries:
                    result = {key: ids[group] for key, group in entries.items()}
                    self._prefix_tables[table] = entries, result
                narrowed[table] = result
        return narrowed

    def _assign(self, fib: Fib) -> dict[int, int]:
        """An id stays with its holder, and is not handed on while the router may still hold the last FIB."""
        wanted = fib[NEXT_HOPS].keys() | fib[GROUPS].keys()
        ids = {wide: self.ids[wide] for wide in wanted & self.ids.keys()}
        taken = set(self.ids.values())
        # Of an id's bits, four are our mark and one tells a pop.
        if len(taken) + len(wanted) - len(ids) > 1 << (self._bits - 5):
            raise OperationError(f"{len(wanted)} next hops and groups need a wider `router.profile.id_bits`")
        for wide in sorted(wanted - ids.keys()):
            pop, attempt = wide in fib[NEXT_HOPS] and fib[NEXT_HOPS][wide].pop, wide
            while (narrow := narrow_id(attempt, self._bits, pop)) in taken:
                attempt += 1
            ids[wide] = narrow
            taken.add(narrow)
        return ids

    def _group(self, group: Group) -> Group:
        members = sorted((self.ids[index], weight) for index, weight in group.members)
        return Group(tuple(members), group.backup and self.ids[group.backup], group.metric)
