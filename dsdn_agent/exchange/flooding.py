"""Flooding over reliable streams. Frames and `now` go in; `next_frame` gives what each peer lacks."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dsdn_agent.exchange.complaints import Complaints
from dsdn_agent.exchange.database import Database, weight
from dsdn_agent.exchange.origination import LAST_SEQUENCE_LIFETIME, MAX_SEQUENCE, OwnPart
from dsdn_agent.model.nsu import (
    BadNsuError,
    Content,
    Prefixes,
    Record,
    RecordKey,
    checksum,
    read_body,
    read_header,
)
from dsdn_agent.model.trust import Certificate
from dsdn_agent.pacing import NEVER, TokenBucket
from dsdn_core import limits
from dsdn_core.proto.exchange_pb2 import Frame, Nsu, Summary

LIFETIME = 1200.0
# Taken off at each hop, so that no copy can circle for ever.
HOP_AGE = 0.01
FRAME_UPDATES = 64
# By weight. A frame is read in one go, and hellos wait meanwhile; only its last NSU may go past this.
FRAME_BYTES = 256 << 10
MAX_FRAME_UPDATES = 256
MAX_FRAME_BYTES = 2 * limits.MAX_NSU_BYTES

PEER_NSUS_PER_SECOND = 2000
PEER_BYTES_PER_SECOND = 16 << 20
# Twice what an origin allows itself, so only a faulty one is held back.
PART_NSUS_PER_SECOND = 20
MAX_HELD_BYTES = 16 << 20
RESYNC_SECONDS = 5.0


@dataclass
class _Peer:
    # Origins to send, by part. A set of keys cannot outgrow the database, however slow the peer.
    unsent: defaultdict[int, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))
    # NSUs of the database's past to send.
    reminders: dict[RecordKey, None] = field(default_factory=dict)
    owed_summary: bool = True
    # The bursts let a whole database through at once.
    nsus: TokenBucket = field(
        default_factory=lambda: TokenBucket(PEER_NSUS_PER_SECOND, 5 * limits.MAX_ROUTERS)
    )
    octets: TokenBucket = field(default_factory=lambda: TokenBucket(PEER_BYTES_PER_SECOND, 64 << 20))


class Arrival(NamedTuple):
    peer: str
    raw: bytes
    version: tuple[int, int]
    expires_at: float
    signer: Certificate | None = None


class Flooder:
    """A peer is named by the interface that its stream is on."""

    def __init__(
        self,
        router: str,
        boot_id: int,
        unix_time: Callable[[], float],
        read: Callable[[str, int, bytes], Content] = read_body,
        first_sequence: int = 0,
    ) -> None:
        self._read = read
        self.database = Database()
        self.sent = self.received = self.refused = 0
        self._router = router
        self._boot_id = boot_id
        self._unix_time = unix_time
        self._peers: dict[str, _Peer] = {}
        self._own: defaultdict[int, OwnPart] = defaultdict(lambda: OwnPart(first_sequence))
        self._first_sequence = first_sequence
        self._advertising = False
        self._paces: dict[RecordKey, TokenBucket] = {}
        self._held: dict[RecordKey, Arrival] = {}
        self._held_bytes = 0
        self._resync_at = self._resynced_at = NEVER
        self._complaints = Complaints()
        # As complaints, of what does no harm.
        self.cautions = Complaints()

    def advertise(self, bodies: Mapping[int, bytes | None]) -> None:
        """Until the first call, and while a body is None, the network keeps what we said before a restart."""
        self._advertising = True
        for part, body in bodies.items():
            self._own[part].set_body(body)

    def reissue(self, after_sequence: int = 0) -> None:
        for own in self._own.values():
            own.reissue(after_sequence)

    def need(self, routers: frozenset[str], now: float) -> None:
        """Name the routers that the view has or lacks; a full database favours them."""
        database, before = self.database, self.database.needed
        database.needed = routers | {self._router}
        if database.incomplete and not (routers <= before and all(map(database.holds, routers))):
            self._resync_soon(now)

    def peer_up(self, peer: str) -> None:
        self._peers[peer] = _Peer()

    def peer_down(self, peer: str) -> None:
        self._peers.pop(peer, None)

    def receive(self, peer: str, frame: Frame, now: float) -> float:
        """Returns the time before which nothing more should be read from this peer."""
        state = self._peers[peer]
        updates = frame.updates.updates
        if (
            len(updates) > MAX_FRAME_UPDATES
            or len(frame.summary.entries) > limits.MAX_ROUTERS * limits.MAX_PARTS
        ):
            self._refuse(f"a frame on {peer!r}: it has too many entries", now)
            return now + 1
        if frame.HasField("summary"):
            self._compare(state, frame.summary)
            state.nsus.spend(now, len(self.database.records) + len(frame.summary.entries) / 10)
        size = 0
        for update in updates:
            if size >= FRAME_BYTES:
                self._refuse(f"the rest of a frame on {peer!r}: it is too large", now)
                break
            size += self._receive_nsu(peer, update.nsu, update.remaining_lifetime_ms / 1000, now)
        state.nsus.spend(now, max(1, len(updates)))
        state.octets.spend(now, max(size, frame.ByteSize()))
        return max(state.nsus.ready_at, state.octets.ready_at)

    def has_frame(self, peer: str) -> bool:
        state = self._peers[peer]
        return state.owed_summary or bool(state.reminders) or any(state.unsent.values())

    def next_frame(self, peer: str, now: float) -> Frame | None:
        state = self._peers[peer]
        if state.owed_summary:
            state.owed_summary = False
            return Frame(summary=self._summary())
        frame, size = Frame(), 0
        for part in sorted(state.unsent):
            origins = state.unsent[part]
            while origins and size < FRAME_BYTES and len(frame.updates.updates) < FRAME_UPDATES:
                record = self.database.records.get((origins.popitem()[0], part))
                if record and (lifetime := min(record.expires_at - now, LIFETIME) - HOP_AGE) > 0:
                    frame.updates.updates.add(nsu=record.raw, remaining_lifetime_ms=int(1000 * lifetime))
                    size += weight(part, len(record.raw))
        while state.reminders and size < FRAME_BYTES and len(frame.updates.updates) < FRAME_UPDATES:
            if (record := self.database.past.get(state.reminders.popitem()[0])) and record.raw:
                lifetime_ms = int(1000 * LAST_SEQUENCE_LIFETIME)
                frame.updates.updates.add(nsu=record.raw, remaining_lifetime_ms=lifetime_ms)
                size += weight(record.part, len(record.raw))
        self.sent += len(frame.updates.updates)
        return frame if size else None

    def poll(self, now: float) -> None:
        self.database.expire(now)
        if self._advertising:
            for part, own in self._own.items():
                if now >= own.due_at:
                    self._originate(part, own, now)
        self._accept_held(now)
        if now >= self._resync_at:
            self._resync_at, self._resynced_at, self.database.incomplete = NEVER, now, False
            for state in self._peers.values():
                state.owed_summary = True
        self._complaints.expire(now)
        self.cautions.expire(now)

    @property
    def deadline(self) -> float:
        own = [part.due_at for part in self._own.values()] if self._advertising else []
        held = [self._paces[key].ready_at for key in self._held]
        complaints = self._complaints.deadline, self.cautions.deadline
        return min(self.database.next_expiry, self._resync_at, *complaints, *own, *held)

    @property
    def problems(self) -> list[str]:
        return self._complaints.texts

    def _summary(self) -> Summary:
        summary = Summary()
        for record in self.database.records.values():
            summary.entries.add(
                origin=record.origin,
                part=record.part,
                sequence=record.sequence,
                checksum=record.checksum,
                verified=record.signer is not None,
            )
        return summary

    def _compare(self, state: _Peer, summary: Summary) -> None:
        theirs = {(each.origin, each.part): (each.sequence, each.checksum) for each in summary.entries}
        verified = {(each.origin, each.part) for each in summary.entries if each.verified}
        for key, record in self.database.records.items():
            version, other = record.version, theirs.get(key, (0, 0))
            # What they hold may be an imitation with a higher number.
            if version > other or (record.signer and version != other and key not in verified):
                state.unsent[record.part][record.origin] = None

    def _receive_nsu(self, peer: str, raw: bytes, lifetime: float, now: float) -> int:
        """Returns its weight."""
        self.received += 1
        try:
            nsu = read_header(raw)
        except BadNsuError as error:
            self._refuse(f"an NSU on {peer!r}: {error}", now)
            return len(raw)
        lifetime = min(lifetime, LAST_SEQUENCE_LIFETIME if nsu.sequence == MAX_SEQUENCE else LIFETIME)
        self._consider(nsu, Arrival(peer, raw, (nsu.sequence, checksum(raw)), now + lifetime), now)
        return weight(nsu.part, len(raw))

    def _consider(self, nsu: Nsu, arrival: Arrival, now: float) -> None:
        key, peer, version = (nsu.origin, nsu.part), arrival.peer, arrival.version
        stored = self.database.records.get(key)
        stored_version = stored.version if stored else (0, 0)
        if version < stored_version:
            self._peers[peer].unsent[nsu.part][nsu.origin] = None
        elif version == stored_version:
            self._peers[peer].unsent[nsu.part].pop(nsu.origin, None)
        elif nsu.origin == self._router:
            self._outbid(nsu, arrival.expires_at - now, now)
        elif key not in self._held or version > self._held[key].version:
            self._pace(key, nsu, arrival, now)

    def _outbid(self, nsu: Nsu, lifetime: float, now: float) -> None:
        own = self._own[nsu.part]
        own.outbid(nsu.sequence, lifetime, now)
        if own.contested_at == now:
            self._complaints.add(
                "",
                f"duplicate router id: another router also calls itself {self._router!r}; "
                "give one of the two another `router_id`",
                now,
            )

    def _pace(self, key: RecordKey, nsu: Nsu, arrival: Arrival, now: float) -> None:
        """Of an origin that talks too fast, only the newest NSU waits for its turn."""
        if key in self._held:
            self._release(key)
        if key not in self._paces or now >= self._paces[key].ready_at:
            self._accept(key, nsu, arrival, now)
        elif self._held_bytes + weight(nsu.part, len(arrival.raw)) <= MAX_HELD_BYTES:
            self._held[key] = arrival
            self._held_bytes += weight(nsu.part, len(arrival.raw))
        else:
            self._resync_soon(now)

    def _accept_held(self, now: float) -> None:
        """A frame's worth at a time."""
        held_before = self._held_bytes
        for key in [key for key in self._held if now >= self._paces[key].ready_at]:
            if held_before - self._held_bytes >= FRAME_BYTES:
                return
            arrival = self._release(key)
            self._accept(key, read_header(arrival.raw), arrival, now)

    def _release(self, key: RecordKey) -> Arrival:
        arrival = self._held.pop(key)
        self._held_bytes -= weight(key[1], len(arrival.raw))
        return arrival

    def _accept(self, key: RecordKey, nsu: Nsu, arrival: Arrival, now: float) -> None:
        if arrival.expires_at <= now:
            return
        if not self.database.make_room(key, len(arrival.raw)):
            self._refuse(f"an NSU of {nsu.origin!r}: the database is full", now)
            return
        if key in self.database.records:
            self._spend_turn(key, now)
        try:
            self._install(nsu, arrival, now)
        except BadNsuError as error:
            self._refuse(f"an NSU of {nsu.origin!r}: {error}", now)

    def _spend_turn(self, key: RecordKey, now: float) -> None:
        if key not in self._paces:
            if len(self._paces) > 2 * len(self.database.records) + len(self._held):
                self._paces = {
                    each: pace
                    for each, pace in self._paces.items()
                    if each in self.database.records or each in self._held
                }
            self._paces[key] = TokenBucket(PART_NSUS_PER_SECOND, burst=PART_NSUS_PER_SECOND)
        self._paces[key].spend(now)

    def _originate(self, part: int, own: OwnPart, now: float) -> None:
        nsu = Nsu(
            origin=self._router,
            part=part,
            sequence=own.issue(now),
            boot_id=self._boot_id,
            originated_unix_us=max(0, int(self._unix_time() * 1e6)),
            body=own.body,
        )
        raw, signer = self._seal(nsu)
        self._install(nsu, Arrival("", raw, (nsu.sequence, checksum(raw)), NEVER, signer), now)

    def _seal(self, nsu: Nsu) -> tuple[bytes, Certificate | None]:
        return nsu.SerializeToString(), None

    def _install(self, nsu: Nsu, arrival: Arrival, now: float) -> None:
        origin, part, body = nsu.origin, nsu.part, nsu.body
        old, body_checksum = self.database.records.get((origin, part)), checksum(body)
        if old and (old.body_checksum, old.signer) == (body_checksum, arrival.signer):
            content = old.content
        else:
            content = self._read(origin, part, body)
            if isinstance(content, Prefixes) and arrival.signer and arrival.signer.prefixes:
                content = content.within(arrival.signer.prefixes)
            # A view is built anew only from content that is another object.
            content = old.content if old and old.content == content else content
        record = Record(
            origin=origin,
            part=part,
            sequence=arrival.version[0],
            checksum=arrival.version[1],
            raw=arrival.raw,
            body_checksum=body_checksum,
            content=content,
            originated_unix=nsu.originated_unix_us / 1e6,
            received_at=now,
            expires_at=arrival.expires_at,
            boot_id=nsu.boot_id,
            signer=arrival.signer,
        )
        self.database.store(record)
        for peer, state in self._peers.items():
            if peer != arrival.peer:
                state.unsent[part][origin] = None

    def _resync_soon(self, now: float) -> None:
        earliest = now if self._resynced_at == NEVER else self._resynced_at + RESYNC_SECONDS
        self._resync_at = min(self._resync_at, earliest)

    def _refuse(self, what: str, now: float, culprit: str = "") -> None:
        self.refused += 1
        self._complaints.add(culprit, f"refused {what}", now)
