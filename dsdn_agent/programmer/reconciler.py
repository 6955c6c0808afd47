"""Brings the FIB to what is wanted. Wanted, in flight and confirmed are kept apart.

A router applies operations in order, so next hops, groups and entries go out one after the other with
no wait between them. Next hops and groups are removed last, once nothing confirmed refers to them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS, EntryKey, Fib, Group, Kind, Table, describe_entry
from dsdn_agent.pacing import NEVER, Backoff
from dsdn_agent.programmer.differences import EMPTY, describe_damage, differing, unused_entries

BATCH = 256
WINDOW = 2048
RETRIES_AT_ONCE = 512

NOT_IN_FIB = "it is in the RIB but not in the FIB"


@dataclass(slots=True)
class Operation:
    id: int
    table: Table
    key: Any
    # None deletes.
    value: Any
    deadline: float
    # The RIB has it, and the FIB's result is still to come.
    accepted: bool = False


class Reconciler:
    def __init__(self, ack_timeout: float, acks_unreferenced: bool = True) -> None:
        self.confirmed: defaultdict[Table, dict[Any, Any]] = defaultdict(dict)
        # What the router has refused, and why. Each is tried again until it works or is no longer wanted.
        self.refused: dict[EntryKey, str] = {}
        # What the RIB has had for too long with no result from the FIB. gRIBI sets no limit (§4.1.3.3), so
        # the result still counts when it comes, but nothing else waits for it.
        self.overdue: dict[EntryKey, Operation] = {}
        self._overdue_ids: dict[int, EntryKey] = {}
        # The FIB never confirmed these, and routers differ on whether the RIB keeps them. So each is
        # deleted if it is withdrawn, and written if it is wanted anew.
        self._doubted: set[EntryKey] = set()
        self.writes = 0
        self._ack_timeout = ack_timeout
        self._acks_unreferenced = acks_unreferenced
        self._wanted: Fib | None = None
        # Ordered sets, so that the same inputs give the same operations in any process.
        self._dirty: defaultdict[Table, dict[Any, None]] = defaultdict(dict)
        self._in_flight: dict[int, Operation] = {}
        self._latest: dict[EntryKey, Operation] = {}
        # Answers may come in any order, so this keeps an old one from undoing a newer.
        self._last_done: dict[EntryKey, int] = {}
        self._unanswered = 0
        self._touched: set[EntryKey] | None = None
        self._garbage: list[EntryKey] = []
        self._may_have_garbage = False
        self._recheck_groups = False
        self._retry_at = NEVER
        self._backoff = Backoff(0.2, 5.0)

    def want(self, fib: Fib) -> None:
        old, self._wanted = self._wanted, fib
        self._mark_differences(self.confirmed if old is None else old)

    def connected(self, found: Fib, unprogrammed: Iterable[EntryKey] = ()) -> None:
        """A new session: whatever was in flight either is in `found` or never happened."""
        self.confirmed = defaultdict(dict, {table: dict(entries) for table, entries in found.items()})
        self._in_flight, self._latest, self._unanswered, self._touched = {}, {}, 0, None
        self.overdue, self._overdue_ids = {}, {}
        outside = dict.fromkeys(unprogrammed, NOT_IN_FIB)
        self.refused |= outside
        self._doubted = set(outside)
        self._retry_at = -NEVER if self.refused else NEVER
        self._mark_differences(self.confirmed)

    def start_audit(self) -> None:
        self._touched = set(self._latest)

    def damage(self, found: Fib) -> list[str]:
        """What someone else has changed, by a reading that began at `start_audit`. Repairs nothing."""
        return self._describe(self._differences(found), found)

    def _describe(self, differences: list[EntryKey], found: Fib) -> list[str]:
        return [
            describe_damage(table, key, self.confirmed, found)
            for table, key in differences
            if (table, key) not in self.refused
        ]

    def finish_audit(self, found: Fib, unprogrammed: Iterable[EntryKey] = ()) -> list[str]:
        """Adopt a reading of the FIB, but for what we wrote meanwhile. Returns what someone else changed."""
        if (touched := self._touched) is None:
            return []
        differences = self._differences(found)
        damage = self._describe(differences, found)
        for table, key in differences:
            self._confirm(table, key, found.get(table, EMPTY).get(key))
            self._dirty[table][key] = None
            self._garbage, self._may_have_garbage = [], True
        self._touched = None
        outside = dict.fromkeys(entry for entry in unprogrammed if entry not in touched)
        for entry in [each for each in self.overdue if each not in outside and each not in touched]:
            self._forget_overdue(entry)
            self._doubted.discard(entry)
        self._doubted.update(outside)
        for entry in outside:
            if entry not in self.refused and entry not in self.overdue:
                damage.append(f"{describe_entry(*entry)} is not in the FIB")
                self.refused[entry], self._retry_at = NOT_IN_FIB, -NEVER
        return damage

    def _differences(self, found: Fib) -> list[EntryKey]:
        touched = self._touched
        if touched is None:
            return []
        return [
            (table, key)
            for table in sorted(found.keys() | self.confirmed.keys())
            for key in differing(self.confirmed[table], found.get(table, EMPTY))
            if (table, key) not in touched
        ]

    def next_batch(self, now: float) -> list[Operation]:
        if self._wanted is None:
            return []
        if self._recheck_groups:
            self._recheck_groups = False
            self._dirty[GROUPS] |= dict.fromkeys(self._wanted.get(GROUPS, EMPTY))
        room = min(BATCH, WINDOW - self._unanswered)
        batch = [self._send(*change, now) for change in islice(self._changes(), max(0, room))]
        if not batch and not self._in_flight:
            batch = [self._send(table, key, None, now) for table, key in self._collect_garbage()]
        return batch

    def accepted(self, operation_id: int) -> None:
        """The RIB has it. A route that another protocol beats gets no more than this."""
        if (operation := self._in_flight.get(operation_id)) and not operation.accepted:
            operation.accepted = True
            self._unanswered -= 1

    def finished(self, operation_id: int, error: str | None, now: float, in_rib: bool = False) -> None:
        """`in_rib` says that only the FIB has refused it."""
        if entry := self._overdue_ids.get(operation_id):
            self._forget_overdue(entry)
            if self._touched is not None:
                self._touched.add(entry)
            self._note_result(entry, error, now)
        elif operation := self._retire(operation_id, stored=error is None):
            entry = operation.table, operation.key
            if in_rib and operation.key not in self.confirmed[operation.table]:
                # It stays in the RIB until we delete it.
                self._confirm(*entry, operation.value)
                self._doubted.add(entry)
            self._note_result(entry, error, now)

    def is_stalled(self, now: float) -> bool:
        """Whether the router has left an operation with no answer at all. The session is then given up."""
        while self._in_flight and (oldest := next(iter(self._in_flight.values()))).deadline <= now:
            if not oldest.accepted:
                return True
            entry = oldest.table, oldest.key
            self._doubted.add(entry)
            if not self._retire(oldest.id, stored=True):
                continue
            if oldest.value is not None and self._is_awaited(oldest):
                self.overdue[entry], self._overdue_ids[oldest.id] = oldest, entry
            else:
                self._note_result(entry, None, now)
        return False

    def _retire(self, operation_id: int, stored: bool) -> Operation | None:
        """Take an operation out of flight. Returns it if it is the latest for its entry."""
        operation = self._in_flight.pop(operation_id, None)
        if operation is None:
            return None
        self._unanswered -= not operation.accepted
        entry = operation.table, operation.key
        latest = self._latest.get(entry)
        if stored and operation.id > self._last_done.get(entry, 0):
            self._last_done[entry] = operation.id
            self._confirm(operation.table, operation.key, operation.value)
            if latest is None:
                # It was overtaken by a refusal, so we have been acting on a wrong belief.
                self._dirty[operation.table][operation.key] = None
                self._may_have_garbage = True
        if not self._in_flight:
            self._last_done.clear()
        return self._latest.pop(entry) if latest is operation else None

    def _note_result(self, entry: EntryKey, error: str | None, now: float) -> None:
        if error is None and not self.refused and not self._doubted:
            return
        was_refused = self.refused.pop(entry, None) is not None
        if error is None:
            self._doubted.discard(entry)
        if error is not None:
            self.refused[entry] = error
            if self._retry_at == NEVER:
                self._retry_at = now + self._backoff.delay()
        elif was_refused:
            # Whatever stood in its way may have held up others too.
            self._backoff.reset()
            self._retry_at = now if self.refused else NEVER
            self._may_have_garbage = True
        if was_refused != (error is not None) and entry[0].kind <= Kind.GROUP:
            self._recheck_groups = True

    def retry(self, now: float) -> bool:
        """Returns whether refused entries are about to be sent again."""
        if now < self._retry_at:
            return False
        self._retry_at = NEVER
        # Each refusal goes to the back, so all have their turn.
        for table, key in islice(self.refused, RETRIES_AT_ONCE):
            self._dirty[table][key] = None
        if self.refused:
            self._retry_at = now + self._backoff.delay()
        return bool(self.refused)

    def holds(self, table: Table, key: Any) -> bool:
        """Whether the router has confirmed this entry as it is wanted."""
        wanted = (self._wanted or {}).get(table, EMPTY).get(key)
        entry = table, key
        in_doubt = entry in self._latest or entry in self.refused or entry in self.overdue
        return wanted is not None and self.confirmed[table].get(key) == wanted and not in_doubt

    @property
    def deadline(self) -> float:
        oldest = next(iter(self._in_flight.values()), None)
        return min(self._retry_at, oldest.deadline if oldest else NEVER)

    @property
    def answered(self) -> bool:
        """Everything wanted has been sent and answered; only clearing up may remain."""
        if self._wanted is None or self._recheck_groups or any(self._dirty.values()):
            return False
        return not any(map(self._is_awaited, self._in_flight.values()))

    @property
    def pending(self) -> int:
        dirty = sum(map(len, self._dirty.values()))
        return dirty + self._unanswered + len(self._garbage)

    def _is_awaited(self, operation: Operation) -> bool:
        if operation.table.kind > Kind.GROUP:
            return True
        return self._acks_unreferenced and operation.value is not None

    def _mark_differences(self, old: Fib) -> None:
        if self._wanted is not None:
            for table in self._wanted.keys() | old.keys():
                changed = differing(old.get(table, EMPTY), self._wanted.get(table, EMPTY))
                self._dirty[table] |= dict.fromkeys(changed)
            self._garbage, self._may_have_garbage = [], True

    def _changes(self) -> Iterator[tuple[Table, Any, Any]]:
        # A label whose group is in place goes first: after a silent failure it starts the bypass.
        for label in list(self._dirty[LABELS]):
            if isinstance(group := self._installable(LABELS, label), int) and self.holds(GROUPS, group):
                del self._dirty[LABELS][label]
                if self._needs_write(LABELS, label, group):
                    yield LABELS, label, group
        for table in sorted(self._dirty):
            dirty = self._dirty[table]
            while dirty:
                key, _ = dirty.popitem()
                value = self._installable(table, key)
                while table == GROUPS and value and value.backup in dirty:
                    # The group keeps its place in line while its backup goes first.
                    dirty[key], key = None, value.backup
                    del dirty[key]
                    value = self._installable(table, key)
                if self._needs_write(table, key, value):
                    yield table, key, value

    def _installable(self, table: Table, key: Any) -> Any:
        """What is wanted, less any next hop or backup that the router has refused."""
        value = (self._wanted or {}).get(table, EMPTY).get(key)
        if not self.refused or table != GROUPS or value is None:
            return value
        members = tuple(each for each in value.members if (NEXT_HOPS, each[0]) not in self.refused)
        backup = 0 if (GROUPS, value.backup) in self.refused else value.backup
        return Group(members or value.members, backup, value.metric)

    def _needs_write(self, table: Table, key: Any, value: Any) -> bool:
        latest = self._latest.get((table, key))
        expected = latest.value if latest else self.confirmed[table].get(key)
        if value is None and (expected is None or table.kind <= Kind.GROUP):
            if self.refused.pop((table, key), None):
                self._may_have_garbage = True
            return False
        if value != expected:
            return True
        # A retry waits for the result of the one before, however late that is.
        awaited = latest is not None or (table, key) in self.overdue
        in_doubt = (table, key) in self.refused or (table, key) in self._doubted
        return in_doubt and not awaited

    def _send(self, table: Table, key: Any, value: Any, now: float) -> Operation:
        self.writes += 1
        self._unanswered += 1
        if self.overdue:
            self._forget_overdue((table, key))
        operation = Operation(self.writes, table, key, value, now + self._ack_timeout)
        self._in_flight[operation.id] = self._latest[table, key] = operation
        if not self._acks_unreferenced and table.kind <= Kind.GROUP:
            self.accepted(operation.id)
        if self._touched is not None:
            self._touched.add((table, key))
        return operation

    def _forget_overdue(self, entry: EntryKey) -> None:
        if operation := self.overdue.pop(entry, None):
            del self._overdue_ids[operation.id]

    def _confirm(self, table: Table, key: Any, value: Any) -> None:
        if value is None:
            self.confirmed[table].pop(key, None)
        else:
            self.confirmed[table][key] = value

    def _collect_garbage(self) -> list[EntryKey]:
        if self._may_have_garbage and not self._garbage:
            self._may_have_garbage = False
            unused = unused_entries(self.confirmed, self._wanted or {})
            self._garbage = [entry for entry in unused if entry not in self.refused]
        batch, self._garbage = self._garbage[:BATCH], self._garbage[BATCH:]
        return batch
