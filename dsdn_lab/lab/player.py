"""Sends numbered UDP packets between the lab's hosts, and reports which of them never arrived.

It is a process of its own so that nothing its caller does can hold a packet back. It reads one line of
JSON, prints when it started, plays until its time is up or its input closes, and prints the outcome.
"""

import contextlib
import heapq
import json
import random
import select
import socket
import struct
import sys
import time
from array import array
from dataclasses import dataclass, field
from typing import Any

from dsdn_lab.lab import namespaces, priority

_UDP_HEADER = struct.Struct("!HHHH")
_PAYLOAD = struct.Struct("!II")  # the stream, and the packet's number in it
_FIRST_PORT = 20_000
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_BUFFER_BYTES = 32 << 20
_COLLECT_EVERY_S = 0.02


@dataclass
class _Stream:
    number: int
    sender: socket.socket
    destination: tuple[str, int]
    packets_per_s: float
    udp_bytes: int
    flows: int
    noise: float
    sent_ms: "array[int]" = field(default_factory=lambda: array("I"))
    arrivals: bytearray = field(default_factory=bytearray)

    def send(self, now_s: float) -> None:
        sequence, (address, port) = len(self.sent_ms), self.destination
        header = _UDP_HEADER.pack(_FIRST_PORT + sequence % self.flows, port, self.udp_bytes, 0)
        self.sent_ms.append(int(now_s * 1000))
        self.arrivals.append(0)
        # A packet that the host refuses counts as lost.
        with contextlib.suppress(OSError):
            self.sender.sendto(
                (header + _PAYLOAD.pack(self.number, sequence)).ljust(self.udp_bytes), (address, 0)
            )

    def gap(self, now_s: float) -> float:
        """With noise, the rate takes a new value each second."""
        wobble = random.Random(self.number << 32 | int(now_s)).uniform(-1, 1) if self.noise else 0
        return 1 / (self.packets_per_s * (1 + self.noise * wobble))

    def outcome(self) -> dict[str, Any]:
        return {
            "sent_ms": self.sent_ms.tolist(),
            "lost_ms": [ms for ms, arrivals in zip(self.sent_ms, self.arrivals, strict=True) if not arrivals],
            "twice": sum(arrivals > 1 for arrivals in self.arrivals),
        }


class Player:
    def __init__(self, specs: list[dict[str, Any]]) -> None:
        self._senders: dict[tuple[str, int, int], socket.socket] = {}
        self._receivers: dict[tuple[str, str], socket.socket] = {}
        self.streams = [self._open(number, **spec) for number, spec in enumerate(specs)]

    def play(self, start: float, seconds: float, linger_s: float) -> None:
        # Streams start out of step, or equal ones would send in bursts for ever.
        offsets = random.Random(0)
        due = [(offsets.random() * stream.gap(0), stream.number) for stream in self.streams]
        heapq.heapify(due)
        collect_at = 0.0
        while due[0][0] < seconds:
            now = time.monotonic() - start
            if now >= collect_at:
                self._collect()
                collect_at = now + _COLLECT_EVERY_S
                if select.select([sys.stdin], [], [], 0)[0]:
                    break
            elif now < due[0][0]:
                time.sleep(min(due[0][0], collect_at) - now)
            else:
                planned, number = due[0]
                self.streams[number].send(now)
                heapq.heapreplace(due, (planned + self.streams[number].gap(planned), number))
        time.sleep(linger_s)
        self._collect()

    def _collect(self) -> None:
        for receiver in self._receivers.values():
            with contextlib.suppress(BlockingIOError):
                while True:
                    number, sequence = _PAYLOAD.unpack(receiver.recv(_PAYLOAD.size))
                    arrivals = self.streams[number].arrivals
                    arrivals[sequence] = min(arrivals[sequence] + 1, 2)

    def _open(
        self,
        number: int,
        source_namespace: str,
        target_namespace: str,
        address: str,
        dscp: int,
        packet_bytes: int,
        packets_per_s: float,
        flows: int,
        noise: float,
    ) -> _Stream:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        sender_key, receiver_key = (source_namespace, family, dscp), (target_namespace, address)
        if sender_key not in self._senders:
            self._senders[sender_key] = _sender(*sender_key)
        if receiver_key not in self._receivers:
            self._receivers[receiver_key] = _receiver(target_namespace, family, address)
        destination = address, self._receivers[receiver_key].getsockname()[1]
        udp_bytes = packet_bytes - (40 if family == socket.AF_INET6 else 20)
        return _Stream(number, self._senders[sender_key], destination, packets_per_s, udp_bytes, flows, noise)


def _sender(namespace: str, family: int, dscp: int) -> socket.socket:
    """A raw socket, so that one serves any number of source ports."""
    sender = namespaces.socket_in(namespace, family, socket.SOCK_RAW, socket.IPPROTO_UDP)
    if family == socket.AF_INET6:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_CHECKSUM, 6)
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
    else:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
    sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
    sender.setblocking(False)
    return sender


def _receiver(namespace: str, family: int, address: str) -> socket.socket:
    receiver = namespaces.socket_in(namespace, family, socket.SOCK_DGRAM)
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    receiver.bind((address, 0))
    receiver.setblocking(False)
    return receiver


def main() -> None:
    request = json.loads(sys.stdin.readline())
    player = Player(request["streams"])
    # A sender that waits for the processor during an outage would miss the outage.
    priority.favour()
    start = time.monotonic()
    print(start, flush=True)
    player.play(start, request["seconds"], request["linger_s"])
    json.dump([stream.outcome() for stream in player.streams], sys.stdout)


if __name__ == "__main__":
    main()
