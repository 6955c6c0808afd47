"""TCP connections between a lab's hosts, each writing at a rate that wanders."""

import asyncio
import contextlib
import random
import socket
import struct
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dsdn_core.errors import OperationError
from dsdn_lab.lab import namespaces
from dsdn_lab.lab.state import Lab, LabRouter
from dsdn_lab.lab.traffic import Stream

# Each second, a connection picks a rate within this part of its mean.
NOISE = 0.3

_WRITES_PER_S = 10
_CONNECT_TIMEOUT_S = 10
# A flow has a connection for each so many bit/s, so that its weights have something to divide.
_CONNECTION_BPS = 250_000
_CHUNK_BYTES = 1 << 16
# Of Linux's struct tcp_info: tcpi_total_retrans, tcpi_bytes_received and tcpi_reord_seen.
_TCP_INFO = struct.Struct("=100xI24xQ84xI")


class Counters(NamedTuple):
    retransmitted: int
    received_bytes: int
    # Times that a sender saw its segments overtake each other, which it tells apart from loss.
    reordered: int


@dataclass(frozen=True)
class Connection:
    sender: socket.socket
    receiver: socket.socket
    bps: float


def count(connections: Sequence[Connection]) -> Counters:
    sent = [_counters(each.sender) for each in connections]
    return Counters(
        sum(each.retransmitted for each in sent),
        sum(_counters(each.receiver).received_bytes for each in connections),
        sum(each.reordered for each in sent),
    )


@contextlib.asynccontextmanager
async def playing(lab: Lab, streams: Sequence[Stream]) -> AsyncIterator[list[Connection]]:
    with contextlib.ExitStack() as sockets:
        connections = []
        for stream in streams:
            ends = lab.router(stream.source), lab.router(stream.target)
            parts = 1 + int(stream.bps // _CONNECTION_BPS)
            connections += [Connection(*_connect(*ends, sockets), stream.bps / parts) for _ in range(parts)]
        task = asyncio.create_task(_play(connections))
        try:
            yield connections
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


def _connect(
    source: LabRouter, target: LabRouter, sockets: contextlib.ExitStack
) -> tuple[socket.socket, socket.socket]:
    with namespaces.entered(target.host_namespace):
        listener = socket.create_server((target.host_ipv4, 0))
    with listener:
        sender = namespaces.socket_in(source.host_namespace, socket.AF_INET, socket.SOCK_STREAM)
        sockets.enter_context(sender)
        try:
            sender.settimeout(_CONNECT_TIMEOUT_S)
            listener.settimeout(_CONNECT_TIMEOUT_S)
            sender.connect(listener.getsockname())
            receiver = sockets.enter_context(listener.accept()[0])
        except OSError as error:
            raise OperationError(f"TCP does not get from {source.name} to {target.name}: {error}") from None
    sender.setblocking(False)
    receiver.setblocking(False)
    return sender, receiver


async def _play(connections: Sequence[Connection]) -> None:
    """What a full socket refuses is dropped, as by an application that adapts to the network."""
    chance, buffer, last = random.Random(1), bytearray(_CHUNK_BYTES), time.monotonic()
    while True:
        rates = [each.bps * chance.uniform(1 - NOISE, 1 + NOISE) for each in connections]
        for _ in range(_WRITES_PER_S):
            await asyncio.sleep(1 / _WRITES_PER_S)
            now = time.monotonic()
            for connection, bps in zip(connections, rates, strict=True):
                with contextlib.suppress(BlockingIOError):
                    connection.sender.send(bytes(int(bps * (now - last) / 8)))
                with contextlib.suppress(BlockingIOError):
                    connection.receiver.recv_into(buffer)
            last = now


def _counters(connected: socket.socket) -> Counters:
    info = connected.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    return Counters(*_TCP_INFO.unpack(info))
