"""A certificate authority for one network, and certificates bound to router ids."""

import datetime
import ipaddress
import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dsdn_agent.pem import read_certificates, read_private_key
from dsdn_core.errors import InputError, OperationError
from dsdn_core.ids import certificate_name
from dsdn_core.limits import check_name
from dsdn_core.rpc import Tls

CA_DAYS = 3650
ROUTER_DAYS = 365
# A router whose clock is a little behind must still accept a new certificate.
_BACKDATE = datetime.timedelta(hours=1)
_MAX_COMMON_NAME_BYTES = 64
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey


def create_authority(directory: Path, days: int = CA_DAYS) -> Authority:
    """Write `ca.crt` and `ca.key`. An authority that is already there is never replaced."""
    cert_path, key_path = directory / "ca.crt", directory / "ca.key"
    for path in (key_path, cert_path):
        if os.path.lexists(path):
            raise OperationError(f"{path} exists; a new CA would lock out every router that trusts this one")
    key = _new_key()
    # Authorities of different networks get different names, so that one file can trust two.
    name = _subject(f"dSDN CA {os.urandom(4).hex()}")
    certificate = (
        _builder(name, name, key, _now() + datetime.timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_key_usage(signs_certificates=True), critical=True)
        .sign(key, hashes.SHA256())
    )
    _write(key_path, _key_pem(key), 0o600, replace=False)
    _write(cert_path, certificate.public_bytes(_PEM), 0o644, replace=False)
    return Authority(certificate, key)


def load_authority(directory: Path) -> Authority:
    cert_path, key_path = directory / "ca.crt", directory / "ca.key"
    if not cert_path.exists():
        raise InputError(f"{cert_path}: there is no CA here; `dsdn pki init` makes one")
    authority = Authority(_read_certificate(cert_path), _read_key(key_path))
    if authority.certificate.public_key() != authority.key.public_key():
        raise InputError(f"{key_path}: this is not the key of {cert_path}")
    if (expiry := authority.certificate.not_valid_after_utc) <= _now():
        raise InputError(f"{cert_path}: the CA expired on {expiry:%Y-%m-%d}")
    return authority


def issue(
    authority: Authority, router: str, directory: Path, days: int = ROUTER_DAYS, hosts: Iterable[str] = ()
) -> Tls:
    """Write `ca.crt`, `router.crt` and `router.key` for a router, or renew the ones that are there.

    Renewal keeps the key and the hosts, so it is one rename: a running agent never reads half a pair.
    """
    try:
        check_name(router)
    except ValueError as error:
        raise InputError(f"router {router!r}: {error}") from None
    ca_path, cert_path, key_path = directory / "ca.crt", directory / "router.crt", directory / "router.key"
    identity = x509.DNSName(certificate_name(router))
    names = [identity, *map(_host_name, hosts)]
    if cert_path.exists():
        held = _names_in(cert_path)
        if identity not in held:
            raise InputError(f"{cert_path}: this certificate belongs to another router than {router!r}")
        names += held
    if ca_path.exists() and authority.certificate not in read_certificates(ca_path):
        raise InputError(f"{ca_path}: this router trusts another CA; add the new one to this file first")
    if not key_path.exists():
        _write(key_path, _key_pem(_new_key()), 0o600, replace=False)
    certificate = _sign(authority, router, _read_key(key_path), dict.fromkeys(names), days)
    if not ca_path.exists():
        _write(ca_path, authority.certificate.public_bytes(_PEM), 0o644, replace=False)
    _write(cert_path, certificate.public_bytes(_PEM), 0o644, replace=True)
    return Tls(ca_path, cert_path, key_path)


def expiry(path: Path) -> datetime.datetime:
    return _read_certificate(path).not_valid_after_utc


def _sign(
    authority: Authority,
    router: str,
    key: ec.EllipticCurvePrivateKey,
    names: Iterable[x509.GeneralName],
    days: int,
) -> x509.Certificate:
    until = min(_now() + datetime.timedelta(days=days), authority.certificate.not_valid_after_utc)
    # The common name is for people. Peers check the DNS name.
    subject = _subject(router.encode()[:_MAX_COMMON_NAME_BYTES].decode(errors="ignore"))
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    issuer_key = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
    return (
        _builder(subject, authority.certificate.subject, key, until)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(_key_usage(signs_certificates=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(issuer_key, critical=False)
        .sign(authority.key, hashes.SHA256())
    )


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, until: datetime.datetime
) -> x509.CertificateBuilder:
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), _now() - _BACKDATE, until
    )
    return builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)


def _key_usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        labels = host.lower().removesuffix(".").split(".")
    if not all(label.isascii() and label.replace("-", "").isalnum() for label in labels):
        raise InputError(f"{host!r} is neither a host name nor an IP address")
    if labels[-1] == "dsdn":
        raise InputError(f"{host!r}: names under .dsdn are router identities, and a certificate has only one")
    return x509.DNSName(".".join(labels))


def _names_in(path: Path) -> list[x509.GeneralName]:
    extensions = _read_certificate(path).extensions
    try:
        return list(extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
    except x509.ExtensionNotFound:
        return []


def _subject(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _read_certificate(path: Path) -> x509.Certificate:
    return read_certificates(path)[0]


def _read_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = read_private_key(path)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"{path}: this is not an unencrypted elliptic-curve key in PEM form")
    return key


def _write(path: Path, content: bytes, mode: int, replace: bool) -> None:
    """The file appears whole or not at all, and is never more open than `mode`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(content)
                os.fchmod(descriptor, mode)
            (os.replace if replace else os.link)(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise OperationError(f"cannot write {path}: {error.strerror}") from None
