"""Signing and verifying with the keys that TLS uses, and where a signature goes in a message."""

from collections.abc import Callable

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature

from dsdn_agent.model.trust import TrustError
from dsdn_core.proto.exchange_pb2 import Command, Nsu

# What is signed begins with one of these, so no signature is good for another purpose. They are longer than
# the part of a TLS handshake's signed data that the peer chooses.
NSU, COMMAND, OPEN = (
    f"dSDN {name}, version 1".encode().ljust(64, b"\0") for name in ("NSU", "Command", "Open")
)

_SHA256 = hashes.SHA256()
_ECDSA = ec.ECDSA(_SHA256)


def sign(key: object, data: bytes) -> bytes:
    if isinstance(key, ec.EllipticCurvePrivateKey):
        r, s = decode_dss_signature(key.sign(data, _signing_ecdsa()))
        return encode_dss_signature(r, min(s, key.curve.group_order - s))
    if isinstance(key, rsa.RSAPrivateKey):
        return key.sign(data, padding.PKCS1v15(), _SHA256)
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return key.sign(data)
    raise TrustError("its key is none of ECDSA, RSA and Ed25519")


def checker(key: object) -> Callable[[bytes, bytes], bool]:
    """Whether a signature of some data is by this public key."""

    def has_signed(signature: bytes, data: bytes) -> bool:
        try:
            if isinstance(key, ec.EllipticCurvePublicKey):
                key.verify(signature, data, _ECDSA)
                # Anyone can turn (r, s) into (r, -s), and so make an NSU look like another.
                return 2 * decode_dss_signature(signature)[1] < key.curve.group_order
            if isinstance(key, rsa.RSAPublicKey):
                key.verify(signature, data, padding.PKCS1v15(), _SHA256)
                return True
            if isinstance(key, ed25519.Ed25519PublicKey):
                key.verify(signature, data)
                return True
        except (InvalidSignature, ValueError):
            pass
        return False

    return has_signed


def sealed(message: Nsu | Command, key: object) -> bytes:
    """The message, and then its signature. Protobuf reads the two as one."""
    raw = message.SerializeToString()
    return raw + type(message)(signature=sign(key, _purpose(message) + raw)).SerializeToString()


def signed_data(message: Nsu | Command, raw: bytes) -> bytes:
    """What the signature of `message`, which was read from `raw`, must cover."""
    trailer = type(message)(signature=message.signature).SerializeToString()
    if not trailer or not raw.endswith(trailer):
        raise TrustError("it does not end in a signature")
    return _purpose(message) + raw[: -len(trailer)]


def _purpose(message: Nsu | Command) -> bytes:
    return NSU if isinstance(message, Nsu) else COMMAND


def _signing_ecdsa() -> ec.ECDSA:
    """RFC 6979 where OpenSSL has it: a router that has just booted may have little entropy."""
    try:
        return ec.ECDSA(_SHA256, deterministic_signing=True)
    except UnsupportedAlgorithm:
        return _ECDSA
