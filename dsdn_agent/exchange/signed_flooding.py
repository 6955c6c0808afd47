"""Flooding in which an NSU must be its origin's before it is used, relayed or outbid."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from dsdn_agent.exchange.database import weight
from dsdn_agent.exchange.flooding import LIFETIME, Arrival, Flooder
from dsdn_agent.exchange.origination import MAX_SEQUENCE
from dsdn_agent.exchange.witnesses import Witnesses
from dsdn_agent.model.nsu import (
    LINKS,
    Content,
    Record,
    RecordKey,
    Router,
    Witness,
    read_body,
    read_header,
)
from dsdn_agent.model.trust import Certificate, RevokedError, TrustError
from dsdn_agent.pacing import NEVER
from dsdn_agent.trust.stored import EPOCH_BITS, Signer
from dsdn_agent.trust.verifier import Verifier
from dsdn_core.proto.exchange_pb2 import Frame, Nsu

# After each NSU that fails its check, its sender's stream is not read for this long.
PENALTY_SECONDS = 0.01
# An NSU that is older than ours is a replay if we have had both ours and the stream for this long.
CROSSING_SECONDS = 3.0
# The time that witnesses have to vouch for a rollback, and that their word takes to arrive after a start.
VOUCH_SECONDS = 3.0
# The links of a router that is cut off forward for this long, while the headends move their paths.
DRAIN_SECONDS = 1.0
HEARING_PAUSE = 0.2
MAX_DOUBTED_BYTES = 8 << 20


class _Doubted(NamedTuple):
    """An unsigned NSU in the name of a router that signs."""

    arrival: Arrival
    blame_at: float


@dataclass
class _Neighbor:
    name: str
    certificate: Certificate | None
    since: float
    doubted: dict[RecordKey, _Doubted] = field(default_factory=dict)
    doubted_bytes: int = 0


class SignedFlooder(Flooder):
    def __init__(
        self,
        verifier: Verifier,
        boot_id: int,
        epoch: int,
        unix_time: Callable[[], float],
        read: Callable[[str, int, bytes], Content] = read_body,
    ) -> None:
        super().__init__(verifier.router, boot_id, unix_time, read, first_sequence=epoch << EPOCH_BITS)
        self.epoch = epoch
        # Rises when `verifier.signers` changes.
        self.signers_version = 0
        self._verifier = verifier
        self._neighbors: dict[str, _Neighbor] = {}
        # Routers beyond our unsigned neighbours that we have found to be rolled back.
        self._vouched: set[str] = set()
        self._failures = 0
        self._first_hearing = self._hearing_at = self._blame_at = NEVER
        self._heard_at = -NEVER

    def identify(self, peer: str, name: str, certificate: Certificate | None, now: float) -> None:
        """Who is on a stream that is up, by TLS, and the certificate that it signs with."""
        neighbor = self._neighbors.setdefault(peer, _Neighbor(name, certificate, now))
        neighbor.certificate = certificate
        self._first_hearing = min(self._first_hearing, now + VOUCH_SECONDS)
        if certificate is None:
            self._stop_expecting_signatures(name, now)

    def peer_up(self, peer: str) -> None:
        super().peer_up(peer)
        self._neighbors.pop(peer, None)

    def peer_down(self, peer: str) -> None:
        super().peer_down(peer)
        self._neighbors.pop(peer, None)
        self._heard_at = -NEVER

    @property
    def witness(self) -> Witness:
        neighbors = self._neighbors.values()
        return Witness(
            signing=frozenset(each.name for each in neighbors if each.certificate),
            vouched=frozenset(each.name for each in neighbors if not each.certificate) | self._vouched,
        )

    def review(self, now: float) -> None:
        """After a change in whom we believe: drop what no longer passes, and ask for what now may."""
        verifier = self._verifier
        self.database.discard(
            lambda record: record.origin != self._router and not self._stands(record.origin, record.signer),
            links_until=now + DRAIN_SECONDS,
        )
        for name in verifier.revoked() & verifier.signers.keys():
            del verifier.signers[name]
            self.signers_version += 1
        self._resync_soon(now)

    def receive(self, peer: str, frame: Frame, now: float) -> float:
        self._failures = 0
        resume_at = super().receive(peer, frame, now)
        return max(resume_at, now + self._failures * PENALTY_SECONDS) if self._failures else resume_at

    def poll(self, now: float) -> None:
        if any(each.doubted for each in self._neighbors.values()):
            self._hear_witnesses(now)
        else:
            self._hearing_at = self._blame_at = NEVER
        super().poll(now)

    @property
    def deadline(self) -> float:
        return min(super().deadline, self._hearing_at, self._blame_at)

    def _consider(self, nsu: Nsu, arrival: Arrival, now: float) -> None:
        stored = self.database.records.get((nsu.origin, nsu.part))
        try:
            if stored and arrival.version == stored.version:
                super()._consider(nsu, arrival, now)
            elif nsu.signature:
                self._consider_signed(nsu, arrival, stored, now)
            else:
                self._consider_unsigned(nsu, arrival, stored, now)
        except RevokedError:
            # An honest neighbour may not have heard yet, and a released one never does.
            self._failures += 1
        except TrustError as error:
            self._failures += 1
            self._blame(arrival.peer, nsu.origin, str(error), now)

    def _consider_signed(self, nsu: Nsu, arrival: Arrival, stored: Record | None, now: float) -> None:
        key = nsu.origin, nsu.part
        newest = stored if stored and stored.signer else self.database.past.get(key)
        if newest and arrival.version <= newest.version:
            self._answer_old(nsu, arrival, stored, newest, now)
            return
        if (held := self._held.get(key)) and held.signer and arrival.version <= held.version:
            return
        signer = self._verifier.check_nsu(nsu, arrival.raw)
        if nsu.origin == self._router:
            self._outbid(nsu, arrival.expires_at - now, now)
            if (epoch := nsu.sequence >> EPOCH_BITS) > self.epoch and nsu.sequence < MAX_SEQUENCE >> 1:
                # Our other parts were as far ahead, and we may never be shown those.
                self.epoch = epoch + 1
                self.reissue(self.epoch << EPOCH_BITS)
            return
        # No signature covers the lifetime, so a relay could cut it short (RFC 7987).
        expires_at = arrival.expires_at if nsu.sequence == MAX_SEQUENCE else now + LIFETIME
        # It displaces an unsigned one, whatever that one's number.
        self._pace(key, nsu, arrival._replace(signer=signer, expires_at=expires_at), now)

    def _answer_old(
        self, nsu: Nsu, arrival: Arrival, stored: Record | None, newest: Record, now: float
    ) -> None:
        peer, state = arrival.peer, self._peers[arrival.peer]
        if stored and arrival.version < stored.version:
            state.unsent[nsu.part][nsu.origin] = None
        elif arrival.version < newest.version:
            # Its origin may have lost both its state and its clock, and can outbid only what it is shown.
            state.reminders[nsu.origin, nsu.part] = None
        if (
            newest is stored
            and now >= max(stored.received_at, self._neighbors[peer].since) + CROSSING_SECONDS
        ):
            self._verifier.check_nsu(nsu, arrival.raw)
            self._failures += 1
            self.refused += 1
            text = f"{self._sender(peer)} has replayed an old NSU of {nsu.origin!r}, which was ignored"
            self.cautions.add(peer, text, now)

    def _consider_unsigned(self, nsu: Nsu, arrival: Arrival, stored: Record | None, now: float) -> None:
        verifier, origin = self._verifier, nsu.origin
        if stored and arrival.version < stored.version:
            super()._consider(nsu, arrival, now)
        elif origin == self._router:
            # What we said before an upgrade has lower numbers than any of this epoch.
            if verifier.credentials.key and nsu.sequence >= self._first_sequence:
                raise TrustError("it is not signed, though it is in our name")
            self._outbid(nsu, arrival.expires_at - now, now)
        else:
            verifier.check_standing(origin, None)
            if origin in verifier.signers:
                self._doubt((origin, nsu.part), arrival, now)
            else:
                super()._consider(nsu, arrival, now)

    def _doubt(self, key: RecordKey, arrival: Arrival, now: float) -> None:
        """It waits, since it may have overtaken the word of the neighbours that vouch for it."""
        neighbor = self._neighbors[arrival.peer]
        before = neighbor.doubted.get(key)
        size = weight(key[1], len(arrival.raw) - (len(before.arrival.raw) if before else 0))
        if neighbor.doubted_bytes + size > MAX_DOUBTED_BYTES:
            raise TrustError("it is not signed, though that router signs")
        neighbor.doubted_bytes += size
        waiting = before is not None and before.blame_at < NEVER
        neighbor.doubted[key] = _Doubted(
            arrival, before.blame_at if before and waiting else now + VOUCH_SECONDS
        )

    def _hear_witnesses(self, now: float) -> None:
        earliest = max(self._heard_at + HEARING_PAUSE, self._first_hearing)
        if now < earliest:
            self._hearing_at, self._blame_at = earliest, NEVER
            return
        self._heard_at, self._hearing_at = now, NEVER
        senders: dict[str, set[str]] = {}
        for neighbor in self._neighbors.values():
            for origin, _ in neighbor.doubted:
                senders.setdefault(origin, set()).update(() if neighbor.certificate else [neighbor.name])
        witnesses = Witnesses(self._router, self.witness, self.database.records, self._verifier.signers)
        for origin, unsigned in senders.items():
            if origin not in self._verifier.signers or witnesses.has_rolled_back(origin, unsigned):
                if unsigned:
                    self._vouched.add(origin)
                self._stop_expecting_signatures(origin, now)
                self._hearing_at = now + HEARING_PAUSE
        self._blame_doubted(now)

    def _blame_doubted(self, now: float) -> None:
        self._blame_at = NEVER
        for peer, neighbor in self._neighbors.items():
            for key, (arrival, blame_at) in list(neighbor.doubted.items()):
                if now >= arrival.expires_at:
                    self._take_doubted(neighbor, key)
                elif now >= blame_at:
                    neighbor.doubted[key] = _Doubted(arrival, NEVER)
                    why = "it is not signed, though that router signs and no neighbour vouches for a rollback"
                    self._blame(peer, key[0], why, now)
                else:
                    self._blame_at = min(self._blame_at, blame_at)

    def _stop_expecting_signatures(self, router: str, now: float) -> None:
        if self._verifier.signers.pop(router, None):
            self.signers_version += 1
        for neighbor in self._neighbors.values():
            for key in [key for key in neighbor.doubted if key[0] == router]:
                arrival = self._take_doubted(neighbor, key)
                self._consider(read_header(arrival.raw), arrival, now)

    def _take_doubted(self, neighbor: _Neighbor, key: RecordKey) -> Arrival:
        arrival = neighbor.doubted.pop(key).arrival
        neighbor.doubted_bytes -= weight(key[1], len(arrival.raw))
        return arrival

    def _accept(self, key: RecordKey, nsu: Nsu, arrival: Arrival, now: float) -> None:
        # Either may have changed while it waited for its turn.
        if self._stands(key[0], arrival.signer) and (arrival.signer or key[0] not in self._verifier.signers):
            super()._accept(key, nsu, arrival, now)

    def _install(self, nsu: Nsu, arrival: Arrival, now: float) -> None:
        super()._install(nsu, arrival, now)
        if nsu.origin == self._router:
            self.epoch = max(self.epoch, nsu.sequence >> EPOCH_BITS)
        elif arrival.signer:
            key = nsu.origin, nsu.part
            self._note_signer(self.database.records[key], arrival.signer)
            for neighbor in self._neighbors.values():
                # It was from before its origin's upgrade, and nobody is to blame for it.
                if key in neighbor.doubted and neighbor.doubted[key].arrival.version < arrival.version:
                    self._take_doubted(neighbor, key)

    def _note_signer(self, record: Record, certificate: Certificate) -> None:
        known = self._verifier.signers.get(record.origin)
        neighbors = known.neighbors if known else ()
        if record.part == LINKS and isinstance(record.content, Router):
            neighbors = tuple(sorted({link.target for link in record.content.links}))
        if known is None or (known.fingerprint, known.neighbors) != (certificate.fingerprint, neighbors):
            self._verifier.signers[record.origin] = Signer.model_construct(
                fingerprint=certificate.fingerprint, not_before=certificate.not_before, neighbors=neighbors
            )
            self._vouched.discard(record.origin)
            self.signers_version += 1

    def _seal(self, nsu: Nsu) -> tuple[bytes, Certificate | None]:
        return self._verifier.seal(nsu), self._verifier.credentials.certificate

    def _stands(self, router: str, certificate: Certificate | None) -> bool:
        try:
            self._verifier.check_standing(router, certificate)
        except TrustError:
            return False
        return True

    def _blame(self, peer: str, origin: str, why: str, now: float) -> None:
        self._refuse(f"an NSU of {origin!r} from {self._sender(peer)}: {why}", now, peer)

    def _sender(self, peer: str) -> str:
        neighbor = self._neighbors.get(peer)
        if neighbor is None:
            return repr(peer)
        return f"{neighbor.name!r} on {peer}{'' if neighbor.certificate else ', which checks no signatures'}"
