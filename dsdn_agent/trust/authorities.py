"""Checks a chain of X.509 certificates against our CAs."""

import hashlib
import ipaddress
from collections.abc import Sequence

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from dsdn_agent.model.prefix_limit import PrefixLimit
from dsdn_agent.model.trust import Certificate, TrustError
from dsdn_agent.trust.signatures import checker
from dsdn_core import limits

# A URI among a certificate's alternative names: this, and a prefix.
PREFIX_URI = "dsdn:prefix:"
MAX_CHAIN = 4
MAX_CHAIN_BYTES = 32 << 10

_MALFORMED = (
    *(ValueError, TypeError, UnsupportedAlgorithm),
    *(x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType),
)
_UNDERSTOOD = (x509.BasicConstraints, x509.KeyUsage, x509.ExtendedKeyUsage, x509.SubjectAlternativeName)


class Authorities:
    def __init__(self, certificates: Sequence[x509.Certificate]) -> None:
        self.certificates = tuple(certificates)
        self._checkers = [checker(each.public_key()) for each in certificates]
        self._checked: dict[tuple[bytes, ...], Certificate] = {}

    def have_signed(self, signature: bytes, data: bytes) -> bool:
        return any(has_signed(signature, data) for has_signed in self._checkers)

    def check(self, chain: tuple[bytes, ...]) -> Certificate:
        """The first of the chain. Its name and its dates are the caller's to judge."""
        if (certificate := self._checked.get(chain)) is None:
            if not 0 < len(chain) <= MAX_CHAIN or sum(map(len, chain)) > MAX_CHAIN_BYTES:
                raise TrustError("its chain of certificates is missing or too long")
            try:
                certificate = self._read(chain)
            except TrustError:
                raise
            except _MALFORMED:
                raise TrustError("its certificate is malformed") from None
            if len(self._checked) >= 2 * limits.MAX_ROUTERS:
                self._checked.clear()
            self._checked[chain] = certificate
        return certificate

    def _read(self, chain: tuple[bytes, ...]) -> Certificate:
        path = [x509.load_der_x509_certificate(each) for each in chain]
        issuers = self.certificates
        # From the top down, so that no key is used before a CA has vouched for it.
        for depth, each in reversed(list(enumerate(path))):
            if not any(is_issued_by(each, issuer) for issuer in issuers):
                raise TrustError("its certificate is from a CA that `tls.ca` does not hold")
            if any(one.critical and not isinstance(one.value, _UNDERSTOOD) for one in each.extensions):
                raise TrustError("its certificate has a critical extension that dSDN does not know")
            if depth and not _may_issue(each, intermediates_below=depth - 1):
                raise TrustError("its certificate was issued by one that is no CA's")
            issuers = (each,)
        names = alternative_names(path[0])
        uris = names.get_values_for_type(x509.UniformResourceIdentifier)
        blocks = [ipaddress.ip_network(uri[len(PREFIX_URI) :]) for uri in uris if uri.startswith(PREFIX_URI)]
        return Certificate(
            fingerprint=hashlib.sha256(chain[0]).hexdigest()[:32],
            dns_names=frozenset(names.get_values_for_type(x509.DNSName)),
            not_before=int(path[0].not_valid_before_utc.timestamp()),
            not_after=int(min(each.not_valid_after_utc for each in path).timestamp()),
            prefixes=PrefixLimit(blocks) if blocks else None,
            has_signed=checker(path[0].public_key()),
        )


def alternative_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return x509.SubjectAlternativeName([])


def is_issued_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def _may_issue(certificate: x509.Certificate, intermediates_below: int) -> bool:
    values = [each.value for each in certificate.extensions]
    return any(
        isinstance(each, x509.BasicConstraints)
        and each.ca
        and (each.path_length is None or each.path_length >= intermediates_below)
        for each in values
    ) and all(each.key_cert_sign for each in values if isinstance(each, x509.KeyUsage))
