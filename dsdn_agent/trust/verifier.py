"""Signs for this router, and judges the signatures of others."""

from collections.abc import Callable, Mapping

from dsdn_agent.model.trust import (
    AUTHORITY,
    OPERATOR,
    Certificate,
    Command,
    RevokedError,
    TrustError,
    dns_name,
)
from dsdn_agent.trust import signatures
from dsdn_agent.trust.credentials import Credentials
from dsdn_agent.trust.stored import Signer
from dsdn_core.ids import certificate_name
from dsdn_core.proto import exchange_pb2 as wire


class Verifier:
    def __init__(
        self,
        router: str,
        credentials: Credentials,
        signers: Mapping[str, Signer],
        unix_time: Callable[[], float],
    ) -> None:
        self.router = router
        self.credentials = credentials
        # The routers that have been seen to sign.
        self.signers = dict(signers)
        # By name: its certificates whose validity began by this time are revoked.
        self.revocations: Mapping[str, int] = {}
        self.required = False
        self._unix_time = unix_time

    def seal(self, nsu: wire.Nsu) -> bytes:
        if (key := self.credentials.key) is None:
            return nsu.SerializeToString()
        nsu.certificates[:] = key.chain
        return signatures.sealed(nsu, key.key)

    def prove(self, opening: wire.Open, peer: str) -> wire.Open:
        """gRPC does not show the side that dials the other's certificate, so each side signs its Open."""
        if key := self.credentials.key:
            opening.certificates[:] = key.chain
            opening.signature = signatures.sign(key.key, _opening_data(opening, peer))
        return opening

    def check_opening(self, opening: wire.Open) -> Certificate | None:
        """None for a neighbour that does not sign, and need not."""
        if not opening.signature:
            self.check_standing(opening.router, None)
            return None
        return self._check_router(opening.router, opening, _opening_data(opening, self.router))

    def check_nsu(self, nsu: wire.Nsu, raw: bytes) -> Certificate:
        return self._check_router(nsu.origin, nsu, signatures.signed_data(nsu, raw))

    def check_command(self, command: Command) -> bool:
        """Returns whether an operator gave it. A command outlives its author's certificate."""
        message, author = wire.Command.FromString(command.raw), command.author
        data = signatures.signed_data(message, command.raw)
        if author == AUTHORITY:
            if not self.credentials.authorities.have_signed(message.signature, data):
                raise TrustError("its signature is not that of a CA in `tls.ca`")
            return False
        self._check(author, dns_name(author), message, data)
        return author.startswith(OPERATOR)

    def has_expired(self, command: Command) -> bool:
        chain = tuple(wire.Command.FromString(command.raw).certificates)
        return (
            bool(command.author) and self.credentials.authorities.check(chain).not_after < self._unix_time()
        )

    def check_standing(self, name: str, certificate: Certificate | None) -> None:
        """Without a certificate, a name that was ever revoked cannot show that it has a later one."""
        revoked_until = self.revocations.get(name)
        if revoked_until is not None and (certificate is None or certificate.not_before <= revoked_until):
            raise RevokedError(f"the certificate of {name!r} is revoked")
        if certificate is None and self.required:
            raise TrustError(f"{name!r} does not sign, and `signatures.required` is set; upgrade its agent")

    def revoked(self) -> frozenset[str]:
        """The routers that have not been seen with a later certificate."""
        own = self.credentials.certificate
        latest = {name: self.signers[name].not_before for name in self.revocations if name in self.signers}
        latest |= {self.router: own.not_before} if own else {}
        return frozenset(
            name
            for name, until in self.revocations.items()
            if latest.get(name, 0) <= until and not name.startswith(OPERATOR)
        )

    def _check_router(self, router: str, message: wire.Nsu | wire.Open, data: bytes) -> Certificate:
        certificate = self._check(router, certificate_name(router), message, data)
        # A certificate that is in use goes on past its end, as a running stream does. Otherwise a missed
        # renewal, or a jump of our own clock, would take a working router out of the network.
        known = self.credentials.certificate if router == self.router else self.signers.get(router)
        in_use = known is not None and known.fingerprint == certificate.fingerprint
        if not in_use and certificate.not_after < self._unix_time():
            raise TrustError("its certificate has expired")
        return certificate

    def _check(
        self, name: str, certified_as: str, message: wire.Nsu | wire.Open | wire.Command, data: bytes
    ) -> Certificate:
        certificate = self.credentials.authorities.check(tuple(message.certificates))
        if certified_as not in certificate.dns_names:
            raise TrustError(f"its certificate is not that of {name!r}")
        if not certificate.has_signed(message.signature, data):
            raise TrustError("its signature is wrong")
        self.check_standing(name, certificate)
        return certificate


def _opening_data(opening: wire.Open, recipient: str) -> bytes:
    return signatures.OPEN + f"{opening.router}\0{recipient}\0".encode() + opening.hello_key
