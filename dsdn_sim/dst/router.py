"""A strict model of a gRIBI target: it applies operations in order, and refuses a dangling reference."""

from collections import Counter, defaultdict
from typing import Any

from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS, EntryKey, Fib, Kind, Table, describe_entry
from dsdn_core.label_keys import labels_of
from dsdn_sim.clock import Clock
from dsdn_sim.dst.violation import ViolationError


class Router:
    def __init__(self, clock: Clock) -> None:
        self.tables: defaultdict[Table, dict[Any, Any]] = defaultdict(dict)
        self.label_lookup_depth = 1
        self.writes = self.times_emptied = 0
        # Each counts the faults in force.
        self.stopped = self.refusing = self.refusing_late = self.mute = self.reordering = 0
        self._clock = clock
        self._users: Counter[EntryKey] = Counter()
        # Until the router has misbehaved, the agent has no excuse for a wrong operation.
        self.blameless = True

    def read(self) -> Fib:
        return {table: dict(entries) for table, entries in self.tables.items()}

    def apply(self, table: Table, key: Any, value: Any) -> str | None:
        """Returns why the operation is refused, if it is."""
        self.writes += 1
        if self.refusing and self._clock.chance(0.3):
            self.blameless = False
            return "out of table space"
        if error := self._fault_in(table, key, value):
            if self.blameless:
                raise ViolationError(f"the agent wrote out of order: {describe_entry(table, key)} {error}")
            return error
        self._store(table, key, value)
        return None

    def refuses_late(self, value: Any) -> bool:
        """Whether the RIB takes this operation, for the FIB to refuse it much later."""
        if value is None or not (self.refusing_late and self._clock.chance(0.2)):
            return False
        self.blameless = False
        return True

    def empty(self) -> None:
        self.times_emptied += 1
        self.tables.clear()
        self._users.clear()

    def lose_an_entry(self) -> None:
        """Delete a label or a prefix behind the agent's back."""
        tables = sorted(table for table in self.tables if table.kind > Kind.GROUP)
        if entries := [(table, key) for table in tables for key in sorted(self.tables[table])]:
            self.blameless = False
            self._store(*self._clock.random.choice(entries), None)

    def is_core(self, interface: str) -> bool:
        """As on `dsdn router`: while a label entry points out of it."""
        groups, next_hops = self.tables[GROUPS], self.tables[NEXT_HOPS]
        return any(
            next_hops[index].interface == interface
            for group in self.tables[LABELS].values()
            for index, _ in groups[group].members
        )

    def _fault_in(self, table: Table, key: Any, value: Any) -> str | None:
        if value is None:
            return "is in use" if self._users[table, key] else None
        if table == LABELS and len(labels_of(key)) > self.label_lookup_depth:
            return "has more labels than the router looks up"
        for other, name in _references(table, value):
            if name not in self.tables[other]:
                return f"refers to {describe_entry(other, name)}, which does not exist"
        return None

    def _store(self, table: Table, key: Any, value: Any) -> None:
        users, entries = self._users, self.tables[table]
        if key in entries:
            for entry in _references(table, entries.pop(key)):
                users[entry] -= 1
        if value is not None:
            entries[key] = value
            for entry in _references(table, value):
                users[entry] += 1


def _references(table: Table, value: Any) -> list[EntryKey]:
    if table == NEXT_HOPS:
        return []
    if table != GROUPS:
        return [(GROUPS, value)]
    backup: list[EntryKey] = [(GROUPS, value.backup)] if value.backup else []
    return [(NEXT_HOPS, index) for index, _ in value.members] + backup
