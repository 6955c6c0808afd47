"""The checks that no event calls for, a little each second."""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

import structlog

from dsdn_router.alarms import Alarm
from dsdn_router.ebpf.tables import Tables
from dsdn_router.entries import ForwarderError
from dsdn_router.kernel.ports import Ports

log = structlog.get_logger()

INTERVAL_S = 1.0
# Many a state is wrong for a moment, as while a new link-local address is checked for duplicates.
_ROUNDS_TO_RAISE = 3
_ROUNDS_OF_REFUSALS = 10
_ENTRIES_A_ROUND, _ENTRIES_AFTER_DAMAGE = 64, 8192

Key = TypeVar("Key")
Value = TypeVar("Value")


class Persistence:
    def __init__(self) -> None:
        self._rounds: Counter[str] = Counter()

    def lasting(self, found: Iterable[Alarm]) -> list[Alarm]:
        """Of this round's alarms, those that the rounds before it had too."""
        alarms = list(found)
        self._rounds = Counter({alarm.id: self._rounds[alarm.id] + 1 for alarm in alarms})
        return [alarm for alarm in alarms if self._rounds[alarm.id] >= _ROUNDS_TO_RAISE]


class EntryAudit:
    """Goes round and round the maps, and corrects what another program has changed in them."""

    def __init__(self, tables: Tables, write_all: Callable[[], Iterator[None]]) -> None:
        """`write_all` writes each entry as it should be, and pauses after each."""
        self._tables, self._write_all = tables, write_all
        self._steps: Iterator[None] = iter(())
        self._pace = _ENTRIES_A_ROUND

    def check_some(self) -> None:
        with self._tables.comparing() as wrong:
            try:
                done = len(list(itertools.islice(self._steps, self._pace)))
            except ForwarderError as error:
                log.error("cannot restore an entry of the eBPF maps", cause=str(error))
                done = 0
        if wrong:
            log.warning("another tool had changed the eBPF maps; restored", entries=len(wrong))
        if done < self._pace:
            self._steps, self._pace = self._write_all(), _ENTRIES_A_ROUND
        if wrong:
            self._pace = _ENTRIES_AFTER_DAMAGE


def one_by_one(table: Mapping[Key, Value]) -> Iterator[tuple[Key, Value]]:
    """The table may change between two entries."""
    return ((key, table[key]) for key in list(table) if key in table)


class Refusals:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._history = deque([tables.refusals()], maxlen=_ROUNDS_OF_REFUSALS)

    def alarms(self, ports: Ports) -> list[Alarm]:
        before, now = self._history[0], self._tables.refusals()
        self._history.append(now)
        return [
            Alarm(
                "ip-refused",
                link.name,
                f"dropping IP from {link.name} whose only route is into dSDN, where that port may not send",
                "if hosts are behind it, give it `core: false` and do not ignore it",
                "WARNING",
            )
            for link in ports.links
            if now.get(link.interface.ifindex) != before.get(link.interface.ifindex)
        ]
