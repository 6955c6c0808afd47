"""The stored NSUs, within their limits on number and size."""

from collections import Counter

from dsdn_agent.model.nsu import LINKS, PREFIXES, Record, RecordKey
from dsdn_agent.pacing import NEVER
from dsdn_core import limits

# Links and prefixes take many times their bytes in memory, and in time, once they are read.
_EXPANSION: dict[int, int] = {LINKS: 16, PREFIXES: 12}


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
        self.version += old is None or (old.body_checksum, old.boot_id) != (
            record.body_checksum,
            record.boot_id,
        )
        self.next_expiry = min(self.next_expiry, record.expires_at)

    def expire(self, now: float) -> None:
        if now >= self.next_expiry:
            for key in [key for key, record in self.records.items() if record.expires_at <= now]:
                self._remove(key)
            self.next_expiry = min((record.expires_at for record in self.records.values()), default=NEVER)

    def _fits(self, key: RecordKey, size: int) -> bool:
        old = self.records.get(key)
        if self._bytes + weight(key[1], size - (len(old.raw) if old else 0)) > limits.MAX_DATABASE_BYTES:
            return False
        return key[0] in self._parts or len(self._parts) < limits.MAX_ROUTERS

    def _remove(self, key: RecordKey) -> None:
        self._bytes -= weight(key[1], len(self.records.pop(key).raw))
        self._parts[key[0]] -= 1
        if not self._parts[key[0]]:
            del self._parts[key[0]]
        self.version += 1
