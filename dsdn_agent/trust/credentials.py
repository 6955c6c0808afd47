"""What a router or an operator signs with, and whom it believes."""

from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from dsdn_agent.model.trust import Certificate, TrustError
from dsdn_agent.trust.authorities import Authorities
from dsdn_agent.trust.signatures import sign


class SigningKey(NamedTuple):
    key: object
    # In DER. The CA's own key needs none.
    chain: tuple[bytes, ...] = ()


class Credentials(NamedTuple):
    authorities: Authorities
    # Both are None if others would not accept our signature, and `fault` then says why.
    key: SigningKey | None = None
    certificate: Certificate | None = None
    fault: str = ""


def read_credentials(dns_name: str, ca: bytes, cert: bytes, key: bytes) -> Credentials:
    """From the PEM of the three TLS files."""
    try:
        authorities = Authorities(x509.load_pem_x509_certificates(ca))
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return Credentials(Authorities([]), fault="the CA's file holds no PEM certificate")
    try:
        chain = tuple(each.public_bytes(Encoding.DER) for each in x509.load_pem_x509_certificates(cert))
        private = load_pem_private_key(key, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion):
        return Credentials(authorities, fault="its certificate or key is not PEM, or has a password")
    try:
        certificate = authorities.check(chain)
        if dns_name not in certificate.dns_names:
            raise TrustError("its certificate is another's")
        if not certificate.has_signed(sign(private, b""), b""):
            raise TrustError("its key is not that of its certificate")
    except TrustError as error:
        return Credentials(authorities, fault=str(error))
    return Credentials(authorities, SigningKey(private, chain), certificate)
