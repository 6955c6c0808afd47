"""Checks a router's own TLS files, before any neighbour sees them."""

import datetime
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

from dsdn_agent.pem import read_certificates, read_private_key
from dsdn_agent.trust.authorities import alternative_names, is_issued_by
from dsdn_core.errors import InputError
from dsdn_core.ids import certificate_name


class Validity(NamedTuple):
    """In Unix time."""

    subject: str
    not_before: float
    not_after: float


def check_certificate(router: str, ca: Path, cert: Path, key: Path) -> list[Validity]:
    """Returns the validity of the certificate, and of its CA. Raises InputError."""
    authorities, [own, *chain] = read_certificates(ca), read_certificates(cert)
    if (private := read_private_key(key)) is None:
        raise InputError(f"{key}: this is not a PEM private key without a password")
    try:
        if private.public_key() != own.public_key():
            raise InputError(f"{key}: this is not the key of {cert}")
        names = alternative_names(own).get_values_for_type(x509.DNSName)
        issuers = [each for each in authorities if is_issued_by([own, *chain][-1], each)]
    except (
        ValueError,
        UnsupportedAlgorithm,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
    ) as error:
        raise InputError(f"{cert}: it cannot be read: {error}") from None
    if certificate_name(router) not in names:
        raise InputError(f"{cert}: this is not the certificate of {router!r}; `dsdn pki issue` makes one")
    if not issuers:
        raise InputError(f"{cert}: it was not issued by the CA in {ca}")
    # After a renewal the file may hold the CA twice.
    issuer = max(issuers, key=lambda each: each.not_valid_after_utc)
    for each in own, *chain:
        _require_valid_now(cert, each, "`dsdn pki issue` renews it")
    _require_valid_now(ca, issuer, "`dsdn pki renew` extends it")
    return [_validity(f"the certificate {cert}", own), _validity(f"the CA in {ca}", issuer)]


def _require_valid_now(path: Path, certificate: x509.Certificate, remedy: str) -> None:
    now = datetime.datetime.now(datetime.UTC)
    if certificate.not_valid_after_utc < now:
        raise InputError(
            f"{path}: the certificate expired on {certificate.not_valid_after_utc:%Y-%m-%d}; {remedy}"
        )
    if now < certificate.not_valid_before_utc:
        raise InputError(f"{path}: the certificate is not valid yet; check the clocks")


def _validity(subject: str, certificate: x509.Certificate) -> Validity:
    return Validity(
        subject, certificate.not_valid_before_utc.timestamp(), certificate.not_valid_after_utc.timestamp()
    )
