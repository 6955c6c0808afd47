"""Checks a router's own TLS files, for `dsdn config check`."""

import datetime
from pathlib import Path

from cryptography import x509

from dsdn_agent.pem import read_certificates, read_private_key
from dsdn_agent.trust.authorities import alternative_names, is_issued_by
from dsdn_core.errors import InputError
from dsdn_core.ids import certificate_name


def check_certificate(router: str, ca: Path, cert: Path, key: Path) -> None:
    authorities, [own, *chain] = read_certificates(ca), read_certificates(cert)
    if (private := read_private_key(key)) is None:
        raise InputError(f"{key}: this is not a PEM private key without a password")
    if private.public_key() != own.public_key():
        raise InputError(f"{key}: this is not the key of {cert}")
    if certificate_name(router) not in alternative_names(own).get_values_for_type(x509.DNSName):
        raise InputError(f"{cert}: this is not the certificate of {router!r}; `dsdn pki issue` makes one")
    if not any(is_issued_by([own, *chain][-1], authority) for authority in authorities):
        raise InputError(f"{cert}: it was not issued by the CA in {ca}")
    if own.not_valid_after_utc < datetime.datetime.now(datetime.UTC):
        raise InputError(
            f"{cert}: it expired on {own.not_valid_after_utc:%Y-%m-%d}; `dsdn pki issue` renews it"
        )
