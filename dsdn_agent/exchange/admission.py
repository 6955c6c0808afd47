"""Which neighbours may have a stream, and cutting off those that no longer may."""

from collections.abc import Callable

from dsdn_agent.exchange.neighbors import Neighbors
from dsdn_agent.exchange.signed_flooding import DRAIN_SECONDS
from dsdn_agent.exchange.trust import Trust
from dsdn_agent.model.trust import Certificate, RevokedError, TrustError
from dsdn_agent.pacing import NEVER
from dsdn_core.proto.exchange_pb2 import Frame, Open


class Admission:
    def __init__(self, trust: Trust, neighbors: Neighbors, close_stream: Callable[[str], None]) -> None:
        self._trust = trust
        self._neighbors = neighbors
        self._close_stream = close_stream
        # By interface: who last opened a stream there. An adjacency outlasts its stream.
        self._proven: dict[str, tuple[str, Certificate | None]] = {}
        self._shut_at: dict[str, tuple[float, str]] = {}
        self._owed_opening: set[str] = set()
        self._reviews = -1

    def refusal(self, interface: str, theirs: Open) -> str | None:
        try:
            self._trust.verifier.check_opening(theirs)
        except TrustError as error:
            why = (
                str(error) if repr(theirs.router) in str(error) else f"{theirs.router!r} is refused: {error}"
            )
            if port := self._neighbors.ports.get(interface):
                port.refused(why, theirs.router if isinstance(error, RevokedError) else None)
            return why
        return None

    def opened(self, interface: str, theirs: Open, now: float) -> None:
        """A stream that was not refused."""
        self._prove(interface, theirs.router, self._trust.verifier.check_opening(theirs), now)
        self._shut_at.pop(interface, None)

    def reopened(self, interface: str, theirs: Open, now: float) -> None:
        """The neighbour has a new certificate, and its stream must outlive the revocation of the old."""
        if theirs.router == self._proven[interface][0] and theirs.signature:
            try:
                self.opened(interface, theirs, now)
            except TrustError:
                # We may not have its new CA yet. Its NSUs will say so.
                return

    def renewed(self) -> None:
        self._owed_opening = set(self._proven)

    def owes_frame(self, interface: str) -> bool:
        return interface in self._owed_opening

    def next_frame(self, interface: str) -> Frame:
        self._owed_opening.remove(interface)
        opening = self._neighbors.ports[interface].opening("")
        return Frame(open=self._trust.verifier.prove(opening, self._proven[interface][0]))

    def poll(self, now: float) -> float:
        ports = self._neighbors.ports
        if self._reviews != self._trust.reviews and ports:
            self._reviews = self._trust.reviews
            for interface in ports:
                if interface not in self._shut_at and (why := self._objection(interface)):
                    self._shut_at[interface] = now + DRAIN_SECONDS, why
                    self._close_stream(interface)
        for interface, (at, why) in list(self._shut_at.items()):
            if now >= at:
                del self._shut_at[interface]
                if interface in ports:
                    ports[interface].shut_out(why, now)
                    self._neighbors.drive(interface, now)
        return min(self._shut_at.values())[0] if self._shut_at else NEVER

    def _prove(self, interface: str, router: str, certificate: Certificate | None, now: float) -> None:
        self._proven[interface] = router, certificate
        self._trust.flooder.identify(interface, router, certificate, now)

    def _objection(self, interface: str) -> str:
        verifier, peer = self._trust.verifier, self._neighbors.ports[interface].adjacency.peer
        try:
            if interface in self._proven:
                verifier.check_standing(*self._proven[interface])
            elif peer and peer.router in verifier.revoked():
                # The link is from before our restart.
                verifier.check_standing(peer.router, None)
        except TrustError as error:
            return str(error)
        return ""
