"""Netlink messages and sockets. Failures are OSError.

pyroute2 would double the router's memory and start-up time, and a link event waits for these dumps.
"""

import contextlib
import ctypes
import functools
import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

# Multicast groups.
LINKS, NEIGHBOURS, FILTERS, ADDRESSES, ROUTES = 0x1, 0x4, 0x8, 0x10 | 0x100, 0x40 | 0x400
RULES, SETTINGS, NEXT_HOP_OBJECTS = 0x80 | 1 << 18, 1 << 23 | 1 << 24, 1 << 31
# Flags of a request.
REPLACE, EXCLUSIVE, CREATE = 0x100, 0x200, 0x400
# Buses other than that of routing.
SOCKET_DIAGNOSTICS, GENERIC = 4, 16

_ERROR, _DONE = 2, 3
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_SOL_NETLINK, _SHORT_ERRORS, _STRICT_CHECKING = 270, 10, 12
_SO_ATTACH_FILTER = 26
_STATUS = struct.Struct("=i")
_LARGEST_DATAGRAM, _LONGEST_ACK = 1 << 16, 256
_EVENT_BUFFER_BYTES = 4 << 20


class Message(NamedTuple):
    kind: int
    flags: int
    body: bytes


def request(kind: int, body: bytes, flags: int = 0) -> None:
    """Change one thing. The kernel has done it by the time that `send` returns."""
    kernel = _requests()
    kernel.send(_message(kind, _ACK | flags, body))
    if code := -_STATUS.unpack_from(kernel.recv(_LONGEST_ACK), _HEADER.size)[0]:
        raise OSError(code, os.strerror(code))


def ask(kind: int, body: bytes, bus: int = socket.NETLINK_ROUTE) -> list[bytes]:
    with _open(bus) as kernel:
        kernel.send(_message(kind, _ACK, body))
        return [reply for batch in _replies(kernel) for reply in batch]


def dump(kind: int, body: bytes, bus: int = socket.NETLINK_ROUTE) -> Iterator[bytes]:
    for batch in dump_in_batches(kind, body, bus):
        yield from batch


def dump_in_batches(kind: int, body: bytes, bus: int = socket.NETLINK_ROUTE) -> Iterator[list[bytes]]:
    """The kernel leaves out whatever differs from the fields that `body` sets."""
    with _open(bus) as kernel:
        kernel.send(_message(kind, _DUMP, body))
        yield from _replies(kernel)


def subscribe(groups: int, own_changes: bool = True) -> socket.socket:
    events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)
    events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _EVENT_BUFFER_BYTES)
    if not own_changes:
        _ignore_sender(events, _requests().getsockname()[0])
    events.bind((0, groups))
    return events


def read_events(events: socket.socket, most: int) -> Iterator[Message]:
    """Each comes in a datagram of its own. Raises OSError if the kernel has had to drop some."""
    with contextlib.suppress(BlockingIOError):
        for _ in range(most):
            data = events.recv(_LARGEST_DATAGRAM)
            length, kind, flags, _, _ = _HEADER.unpack_from(data)
            yield Message(kind, flags, data[_HEADER.size : length])


def drain(events: socket.socket) -> None:
    """For events that only say when to look: neither their content nor an overflow matters."""
    with contextlib.suppress(OSError):
        while events.recv(1):
            pass


def attribute(kind: int, *parts: bytes) -> bytes:
    value = b"".join(parts)
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def word(kind: int, value: int) -> bytes:
    return attribute(kind, struct.pack("=I", value))


def text(kind: int, value: str) -> bytes:
    return attribute(kind, os.fsencode(value), b"\0")


def number(value: bytes | None) -> int:
    """An attribute's value, or 0 for one that is absent."""
    return int(struct.unpack_from("=I", value)[0]) if value else 0


def string(value: bytes | None) -> str:
    return (value or b"").rstrip(b"\0").decode(errors="backslashreplace")


def attributes(data: bytes, offset: int = 0) -> dict[int, bytes]:
    return dict(attribute_list(data, offset))


def attribute_list(data: bytes, offset: int = 0) -> Iterator[tuple[int, bytes]]:
    while offset < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        yield kind & 0x3FFF, data[offset + _ATTRIBUTE.size : offset + length]
        offset += length + 3 & ~3


def family_of(address: bytes) -> int:
    return socket.AF_INET if len(address) == 4 else socket.AF_INET6


@functools.cache
def _requests() -> socket.socket:
    """One socket makes every change, so that its id tells our events from other programs'."""
    return _open(socket.NETLINK_ROUTE)


def _open(bus: int) -> socket.socket:
    kernel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, bus)
    kernel.setsockopt(_SOL_NETLINK, _STRICT_CHECKING, 1)
    kernel.setsockopt(_SOL_NETLINK, _SHORT_ERRORS, 1)
    kernel.bind((0, 0))
    return kernel


def _message(kind: int, flags: int, body: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 1, 0) + body


def _replies(kernel: socket.socket) -> Iterator[list[bytes]]:
    while True:
        data, offset = kernel.recv(_LARGEST_DATAGRAM), 0
        bodies: list[bytes] = []
        while offset < len(data):
            length, kind, _, _, _ = _HEADER.unpack_from(data, offset)
            body = data[offset + _HEADER.size : offset + length]
            if kind in (_ERROR, _DONE):
                if code := -_STATUS.unpack_from(body)[0]:
                    raise OSError(code, os.strerror(code))
                yield bodies
                return
            bodies.append(body)
            offset += length + 3 & ~3
        yield bodies


def _ignore_sender(events: socket.socket, sender: int) -> None:
    load_word, jump_if_equal, accept_bytes, sender_offset = 0x20, 0x15, 0x06, 12
    program = [
        (load_word, 0, 0, sender_offset),
        (jump_if_equal, 0, 1, socket.htonl(sender)),
        (accept_bytes, 0, 0, 0),
        (accept_bytes, 0, 0, _LARGEST_DATAGRAM),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("=HBBI", *each) for each in program))
    events.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
    )
