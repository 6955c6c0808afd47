"""A CA and routers' certificates that are the same in every process, so that a seed replays."""

import datetime
import hashlib
from collections.abc import Iterable
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID

from dsdn_agent.model.trust import AUTHORITY, dns_name
from dsdn_agent.trust.authorities import PREFIX_URI, Authorities
from dsdn_agent.trust.credentials import Credentials, SigningKey

# The virtual clock starts at zero.
_VALIDITY = datetime.datetime(1970, 1, 1), datetime.datetime(2100, 1, 1)


@cache
def signing_key(name: str) -> SigningKey:
    if name == AUTHORITY:
        return SigningKey(_key(name))
    return SigningKey(_key(name), (certificate(name).public_bytes(Encoding.DER),))


@cache
def credentials(router: str) -> Credentials:
    key = signing_key(router)
    return Credentials(_authorities(), key, _authorities().check(key.chain))


@cache
def _authorities() -> Authorities:
    return Authorities([certificate(AUTHORITY)])


def _key(name: str) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(hashlib.sha256(name.encode()).digest())


def certificate(name: str, prefixes: Iterable[str] = ()) -> x509.Certificate:
    issuer, subject = (
        x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, each)]) for each in ("CA", name or "CA")
    )
    builder = x509.CertificateBuilder(issuer, subject, _key(name).public_key(), 1, *_VALIDITY)
    uris = (x509.UniformResourceIdentifier(PREFIX_URI + each) for each in prefixes)
    names = x509.SubjectAlternativeName([x509.DNSName(dns_name(name)), *uris])
    return builder.add_extension(names, critical=False).sign(_key(AUTHORITY), None)
