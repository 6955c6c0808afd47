"""The hello datagram: a protobuf message and a tag that only its sender could have made."""

import hmac

from google.protobuf.message import DecodeError

from dsdn_core import limits
from dsdn_core.proto.exchange_pb2 import Hello

TAG_BYTES = 16
MAX_HELLO_BYTES = 1200


def write_hello(hello: Hello, key: bytes) -> bytes:
    body = hello.SerializeToString()
    return body + _tag(body, key)


def read_hello(datagram: bytes) -> Hello | None:
    """What a datagram claims, or None if it is no hello."""
    try:
        hello = Hello.FromString(datagram[:-TAG_BYTES])
        limits.check_name(hello.router)
        limits.check_name(hello.interface)
    except (DecodeError, ValueError):
        return None
    sane = limits.MIN_HELLO_MS <= hello.interval_ms <= limits.MAX_HELLO_MS and 0 < hello.stream_port < 65536
    return hello if sane else None


def is_authentic(datagram: bytes, key: bytes) -> bool:
    return hmac.compare_digest(datagram[-TAG_BYTES:], _tag(datagram[:-TAG_BYTES], key))


def _tag(body: bytes, key: bytes) -> bytes:
    return hmac.digest(key, body, "sha256")[:TAG_BYTES]
