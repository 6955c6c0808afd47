"""The stored NSUs, within their limits on number and size."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from dsdn_agent.exchange.origination import MAX_SEQUENCE
from dsdn_agent.model.nsu import COMMANDS, LINKS, PREFIXES, WITNESS, Prefixes, Record, RecordKey, Router
from dsdn_agent.pacing import NEVER
from dsdn_core import limits

# Links and prefixes take many times their bytes in memory, and in time, once they are read.
_EXPANSION: dict[int, int] = {LINKS: 16, PREFIXES: 12, WITNESS: 4}
# Of a longer NSU that has expired, only the version is remembered.
MAX_PAST_BYTES = 16 << 10


def weight(part: int, size: int) -> int:
    """What an NSU of `size` bytes counts for against the limits on frames, rates and the database."""
    return size * _EXPANSION.get(part, 1)


class Database:
    def __init__(self) -> None:
        self.records: dict[RecordKey, Record] = {}
        # Rises when what the records say has changed; a mere refresh leaves it.
        self.version = 0
        self.next_expiry = NEVER
        # The routers that matter to the view. They get room at the cost of the others.
        self.needed: frozenset[str] = frozenset()
        # Something has been turned away or evicted, which no neighbour will send again unasked.
        self.incomplete = False
        # The last signed NSU of a key that now has none. Nothing older is taken again.
        self.past: dict[RecordKey, Record] = {}
        # By origin, so that nobody need search the records for them.
        self.commands: dict[str, Record] = {}
        self.commands_version = 0
        self.ignored_prefixes: dict[str, str] = {}
        self._bytes = 0
        self._parts: Counter[str] = Counter()

    def holds(self, origin: str) -> bool:
        return origin in self._parts

    def make_room(self, key: RecordKey, size: int) -> bool:
        if self._fits(key, size):
            return True
        self.incomplete = True
        if key[0] in self.needed:
            for other in [each for each in self.records if each[0] not in self.needed]:
                self._remove(other)
        return self._fits(key, size)

    def store(self, record: Record) -> None:
        key = record.origin, record.part
        old = self.records.get(key)
        self.records[key] = record
        self._bytes += weight(record.part, len(record.raw) - (len(old.raw) if old else 0))
        self._parts[record.origin] += old is None
        # Witnesses change with every link, and no view reads them.
        self.version += record.part != WITNESS and (old is None or _says(old) != _says(record))
        self.next_expiry = min(self.next_expiry, record.expires_at)
        if record.signer:
            self.past.pop(key, None)
        elif old:
            self._remember(old)
        self._index(key, record)

    def discard(self, is_unwanted: Callable[[Record], bool], links_until: float) -> None:
        """Links stay for a moment, as down: our labels for pairs of links need them while traffic moves."""
        for record in [record for record in self.records.values() if is_unwanted(record)]:
            self._remove((record.origin, record.part))
            if isinstance(router := record.content, Router):
                down = replace(router, links=tuple(link._replace(up=False) for link in router.links))
                until = min(record.expires_at, links_until)
                self.store(record._replace(content=down, body_checksum=0, expires_at=until, signer=None))
        self.past = {key: record for key, record in self.past.items() if not is_unwanted(record)}

    def expire(self, now: float) -> None:
        if now >= self.next_expiry:
            for key in [key for key, record in self.records.items() if record.expires_at <= now]:
                self._remember(self.records[key])
                self._remove(key)
            self.next_expiry = min((record.expires_at for record in self.records.values()), default=NEVER)

    def _fits(self, key: RecordKey, size: int) -> bool:
        old = self.records.get(key)
        if self._bytes + weight(key[1], size - (len(old.raw) if old else 0)) > limits.MAX_DATABASE_BYTES:
            return False
        return key[0] in self._parts or len(self._parts) < limits.MAX_ROUTERS

    def _remember(self, record: Record) -> None:
        # After the last sequence number, its origin starts over.
        if record.signer and record.sequence < MAX_SEQUENCE:
            raw = record.raw if len(record.raw) <= MAX_PAST_BYTES else b""
            self.past[record.origin, record.part] = record._replace(raw=raw, content=None)

    def _index(self, key: RecordKey, record: Record | None) -> None:
        origin, part = key
        if part == COMMANDS:
            self.commands.pop(origin, None)
            self.commands |= {origin: record} if record else {}
            self.commands_version += 1
        elif part == PREFIXES:
            self.ignored_prefixes.pop(origin, None)
            if record and isinstance(record.content, Prefixes) and record.content.ignored:
                self.ignored_prefixes[origin] = record.content.ignored

    def _remove(self, key: RecordKey) -> None:
        self._index(key, None)
        self._bytes -= weight(key[1], len(self.records.pop(key).raw))
        self._parts[key[0]] -= 1
        if not self._parts[key[0]]:
            del self._parts[key[0]]
        self.version += 1


def _says(record: Record) -> object:
    return record.body_checksum, record.boot_id, record.signer
