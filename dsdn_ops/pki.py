"""A certificate authority for one network, and certificates bound to router ids."""

import datetime
import ipaddress
import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dsdn_agent.model.trust import OPERATOR, dns_name
from dsdn_agent.pem import read_certificates, read_private_key
from dsdn_agent.trust.authorities import MAX_CHAIN_BYTES, PREFIX_URI, alternative_names, is_issued_by
from dsdn_core.errors import InputError, OperationError
from dsdn_core.limits import check_name
from dsdn_core.rpc import Tls
from dsdn_ops.ledger import Entry, Ledger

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
    directory: Path

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.directory)


def create_authority(directory: Path, days: int = CA_DAYS) -> Authority:
    """Write `ca.crt` and `ca.key`. An authority that is already there is never replaced."""
    cert_path, key_path = directory / "ca.crt", directory / "ca.key"
    for path in (key_path, cert_path):
        if os.path.lexists(path):
            raise OperationError(f"{path} exists; a new CA would lock out every router that trusts this one")
    key = _new_key()
    # Authorities of different networks get different names, so that one file can trust two.
    certificate = _self_signed(_subject(f"dSDN CA {os.urandom(4).hex()}"), key, days)
    _write(key_path, _key_pem(key), 0o600, replace=False)
    _write(cert_path, certificate.public_bytes(_PEM), 0o644, replace=False)
    return Authority(certificate, key, directory)


def load_authority(directory: Path, may_have_expired: bool = False) -> Authority:
    cert_path, key_path = directory / "ca.crt", directory / "ca.key"
    if not cert_path.exists():
        raise InputError(f"{cert_path}: there is no CA here; `dsdn pki init` makes one")
    authority = Authority(_read_certificate(cert_path), _read_key(key_path), directory)
    if authority.certificate.public_key() != authority.key.public_key():
        raise InputError(f"{key_path}: this is not the key of {cert_path}")
    if (expiry := authority.certificate.not_valid_after_utc) <= _now() and not may_have_expired:
        raise InputError(f"{cert_path}: the CA expired on {expiry:%Y-%m-%d}; `dsdn pki renew` extends it")
    return authority


def renew_authority(directory: Path, days: int = CA_DAYS) -> Authority:
    """With the same key and name, so all that it has signed stays good. It may have expired."""
    old = load_authority(directory, may_have_expired=True)
    certificate = _self_signed(old.certificate.subject, old.key, days)
    _trust(directory / "ca.crt", certificate)
    return Authority(certificate, old.key, directory)


def issue(
    authority: Authority,
    router: str,
    directory: Path,
    days: int = ROUTER_DAYS,
    hosts: Iterable[str] = (),
    prefixes: Iterable[str] | None = None,
    new_key: bool = False,
) -> Tls:
    """Write `ca.crt`, `router.crt` and `router.key` for a router, or renew the ones that are there.

    Renewal keeps the hosts, the limit on prefixes unless one is given, and the key unless that is revoked.
    """
    _check_holder(router, "router")
    if router.startswith(OPERATOR):
        raise InputError(f"router {router!r}: a name that begins so is an operator's; see --operator")
    files = Tls(directory / "ca.crt", directory / "router.crt", directory / "router.key")
    names = [*map(_host_name, hosts), *map(_prefix_name, prefixes or ())]
    _issue(authority, router, files, days, names, keeps_prefixes=prefixes is None, new_key=new_key)
    return files


def issue_operator(
    authority: Authority, operator: str, directory: Path, days: int = ROUTER_DAYS, new_key: bool = False
) -> Tls:
    """As `issue`, with `operator.crt` and `operator.key`. They sign commands, and are no router's."""
    _check_holder(operator, "operator")
    if len((OPERATOR + operator).encode()) > _MAX_COMMON_NAME_BYTES:
        raise InputError(f"operator {operator!r}: the name is too long for a certificate")
    files = Tls(directory / "ca.crt", directory / "operator.crt", directory / "operator.key")
    _issue(authority, OPERATOR + operator, files, days, [], keeps_prefixes=False, new_key=new_key)
    return files


def issued(authority: Authority) -> list[Entry]:
    """The ledger's certificates, and those that the first release, which kept none, left in `routers/`."""
    entries = {each.serial: each for each in authority.ledger.entries if each.event == "issued"}
    for path in sorted(authority.directory.glob("routers/*/router.crt")):
        certificate = _read_certificate(path)
        if is_issued_by(certificate, authority.certificate):
            name = unquote(path.parent.name)
            is_its_name = x509.DNSName(dns_name(name)) in alternative_names(certificate)
            entry = _entry(name if is_its_name else holder_of(certificate), certificate)
            entries.setdefault(entry.serial, entry)
    return sorted(entries.values(), key=lambda each: (each.name, each.not_before))


def expiry(path: Path) -> datetime.datetime:
    return _read_certificate(path).not_valid_after_utc


def holder_of(certificate: x509.Certificate) -> str:
    """By the common name, which holds only the start of a long router id."""
    return "".join(
        str(each.value) for each in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    )


def _issue(
    authority: Authority,
    holder: str,
    files: Tls,
    days: int,
    names: list[x509.GeneralName],
    keeps_prefixes: bool,
    new_key: bool,
) -> None:
    ca_path, cert_path, key_path, _ = files
    assert ca_path and cert_path and key_path
    ledger, identity = authority.ledger, x509.DNSName(dns_name(holder))
    names = [identity, *names]
    old = _read_certificate(cert_path) if cert_path.exists() else None
    if old:
        if identity not in (held := alternative_names(old)):
            raise InputError(f"{cert_path}: this certificate belongs to another router than {holder!r}")
        names += [each for each in held if keeps_prefixes or not str(each.value).startswith(PREFIX_URI)]
    if ca_path.exists() and not any(
        _is_same_ca(each, authority.certificate) for each in read_certificates(ca_path)
    ):
        raise InputError(f"{ca_path}: this router trusts another CA; add the new one to this file first")
    before = _entry(holder, old) if old else None
    if old and before and before not in ledger.entries and is_issued_by(old, authority.certificate):
        ledger.add(before)

    # A revocation covers the certificates up to some start, so each starts after the one before.
    revoked_until, old_start = ledger.revoked_until(holder), before.not_before if before else 0
    earlier = max([revoked_until, old_start, *(each.not_before for each in ledger.issued(holder))])
    start = max(_now() - _BACKDATE, datetime.datetime.fromtimestamp(earlier + 1, datetime.UTC))
    # Whoever stole a revoked key could use it with the new certificate.
    new_key = new_key or not key_path.exists() or 0 < revoked_until >= old_start
    key = _new_key() if new_key else _read_key(key_path)
    certificate = _sign(authority, holder, key, dict.fromkeys(names), start, days)
    if len(certificate.public_bytes(serialization.Encoding.DER)) > MAX_CHAIN_BYTES:
        raise InputError(f"{cert_path}: so many prefixes and hosts do not fit in a certificate")
    ledger.add(_entry(holder, certificate))
    _trust(ca_path, authority.certificate)
    if new_key:
        _write(key_path, _key_pem(key), 0o600, replace=True)
    _write(cert_path, certificate.public_bytes(_PEM), 0o644, replace=True)


def _check_holder(name: str, kind: str) -> None:
    try:
        check_name(name)
    except ValueError as error:
        raise InputError(f"{kind} {name!r}: {error}") from None


def _entry(holder: str, certificate: x509.Certificate) -> Entry:
    uris = alternative_names(certificate).get_values_for_type(x509.UniformResourceIdentifier)
    return Entry(
        event="issued",
        name=holder,
        not_before=int(certificate.not_valid_before_utc.timestamp()),
        not_after=int(certificate.not_valid_after_utc.timestamp()),
        serial=f"{certificate.serial_number:x}",
        prefixes=[each.removeprefix(PREFIX_URI) for each in uris if each.startswith(PREFIX_URI)],
    )


def _trust(path: Path, authority: x509.Certificate) -> None:
    """Puts a CA's certificate in a file, in place of any from before its renewal."""
    held = read_certificates(path) if path.exists() else [authority]
    if not path.exists() or authority not in held:
        renewed = (authority if _is_same_ca(each, authority) else each for each in held)
        _write(path, b"".join(each.public_bytes(_PEM) for each in renewed), 0o644, replace=True)


def _is_same_ca(one: x509.Certificate, other: x509.Certificate) -> bool:
    return one.subject == other.subject and one.public_key() == other.public_key()


def _self_signed(name: x509.Name, key: ec.EllipticCurvePrivateKey, days: int) -> x509.Certificate:
    return (
        _builder(name, name, key, _now() - _BACKDATE, _now() + datetime.timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_key_usage(signs_certificates=True), critical=True)
        .sign(key, hashes.SHA256())
    )


def _sign(
    authority: Authority,
    holder: str,
    key: ec.EllipticCurvePrivateKey,
    names: Iterable[x509.GeneralName],
    start: datetime.datetime,
    days: int,
) -> x509.Certificate:
    until = min(_now() + datetime.timedelta(days=days), authority.certificate.not_valid_after_utc)
    # The common name is for people. Peers check the DNS name.
    subject = _subject(holder.encode()[:_MAX_COMMON_NAME_BYTES].decode(errors="ignore"))
    serves = [] if holder.startswith(OPERATOR) else [ExtendedKeyUsageOID.SERVER_AUTH]
    uses = [*serves, ExtendedKeyUsageOID.CLIENT_AUTH]
    issuer_key = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
    return (
        _builder(subject, authority.certificate.subject, key, min(start, until), until)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(_key_usage(signs_certificates=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(issuer_key, critical=False)
        .sign(authority.key, hashes.SHA256())
    )


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    start: datetime.datetime,
    until: datetime.datetime,
) -> x509.CertificateBuilder:
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), start, until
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


def _prefix_name(prefix: str) -> x509.GeneralName:
    try:
        return x509.UniformResourceIdentifier(f"{PREFIX_URI}{ipaddress.ip_network(prefix)}")
    except ValueError as error:
        raise InputError(f"--prefix: {error}") from None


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
