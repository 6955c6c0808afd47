"""Reading certificates and keys from files."""

from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from dsdn_core.errors import InputError
from dsdn_core.files import read_input


def read_certificates(path: Path) -> list[x509.Certificate]:
    pem = read_input(path)
    try:
        return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion):
        raise InputError(f"{path}: this is not a PEM certificate") from None


def read_private_key(path: Path) -> PrivateKeyTypes | None:
    """None if the file holds no key, or one with a password."""
    pem = read_input(path)
    try:
        return load_pem_private_key(pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None
