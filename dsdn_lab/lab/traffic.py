"""Traffic between the lab's hosts: real packets in the eBPF lab, traced ones in the in-memory lab."""

import asyncio
import bisect
import contextlib
import itertools
import json
import math
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from dsdn_core.errors import OperationError
from dsdn_core.proto import router_pb2
from dsdn_lab.lab import processes, wires
from dsdn_lab.lab.state import Lab
from dsdn_lab.lab.tracing import Tracer

# A trace is an RPC for each hop, so each stands for many packets.
_TRACES_PER_S = 200
# Longer than any queue in the lab holds a packet at the rates that the benchmarks use.
_QUEUED_S = 0.4


@dataclass(frozen=True)
class Stream:
    """The defaults make a loss probe: a packet is a millisecond, and flows take turns."""

    source: str
    target: str
    packets_per_s: float = 1000
    # Of the IP packet.
    packet_bytes: int = 128
    flows: int = 16
    dscp: int = 0
    # Each second the rate is drawn anew from within this share of its mean.
    noise: float = 0
    # An address of the target's host. Left out, it is its IPv4 address.
    address: str = ""

    @classmethod
    def of_rate(cls, source: str, target: str, bps: float, dscp: int = 0, noise: float = 0) -> "Stream":
        return cls(source, target, bps / (8 * 1400), packet_bytes=1400, flows=1024, dscp=dscp, noise=noise)

    @property
    def bps(self) -> float:
        return self.packets_per_s * self.packet_bytes * 8


@dataclass
class Outcome:
    """When each packet was sent, and each lost one, in ms from the start. Windows are in seconds."""

    sent_ms: list[int] = field(default_factory=list)
    lost_ms: list[int] = field(default_factory=list)
    twice: int = 0

    def sent(self, start: float = 0, end: float = math.inf) -> int:
        return len(_between(self.sent_ms, start, end))

    def lost(self, start: float = 0, end: float = math.inf) -> int:
        return len(_between(self.lost_ms, start, end))

    def last_loss(self, start: float = 0, end: float = math.inf) -> float | None:
        losses = _between(self.lost_ms, start, end)
        return losses[-1] / 1000 if losses else None

    def delivered(self, start: float = 0, end: float = math.inf) -> float:
        sent = self.sent(start, end)
        return 1 - self.lost(start, end) / sent if sent else 0


@dataclass
class Playback:
    start: float
    # One for each stream, filled in when the playback ends.
    outcomes: list[Outcome] = field(default_factory=list)

    def now(self) -> float:
        return time.monotonic() - self.start


def playing(
    lab: Lab, streams: Sequence[Stream], most_seconds: float = 900
) -> contextlib.AbstractAsyncContextManager[Playback]:
    """Traffic flows for as long as the `async with` block runs."""
    return (_sending if lab.forwarder == "ebpf" else _tracing)(lab, streams, most_seconds)


async def play(lab: Lab, streams: Sequence[Stream], seconds: float) -> list[Outcome]:
    async with playing(lab, streams, seconds) as playback:
        await asyncio.sleep(seconds)
    return playback.outcomes


@contextlib.asynccontextmanager
async def _sending(lab: Lab, streams: Sequence[Stream], seconds: float) -> AsyncIterator[Playback]:
    pipe = asyncio.subprocess.PIPE
    player = await asyncio.create_subprocess_exec(
        *processes.PYTHON,
        "-m",
        "dsdn_lab.lab.player",
        stdin=pipe,
        stdout=pipe,
        stderr=pipe,
        start_new_session=True,
    )
    assert player.stdin and player.stdout
    try:
        specs = [_spec(lab, stream) for stream in streams]
        request = {"seconds": seconds, "linger_s": _QUEUED_S + _longest_flight_s(lab), "streams": specs}
        player.stdin.write(json.dumps(request).encode() + b"\n")
        if started := await player.stdout.readline():
            playback = Playback(float(started))
            yield playback
        player.stdin.close()
        output, errors = await player.communicate()
        if player.returncode:
            cause = errors.decode(errors="replace").strip().rpartition("\n")[2]
            raise OperationError(f"the traffic generator failed: {cause or 'it was killed'}")
        playback.outcomes = [Outcome(**each) for each in json.loads(output)]
    finally:
        if player.returncode is None:
            player.kill()
            await player.communicate()


def _longest_flight_s(lab: Lab) -> float:
    """A packet that is still on a wire is not lost."""
    delays_ms = sorted(max(wires.leaving(lab, end).delay_ms for end in link.ends) for link in lab.links)
    return sum(delays_ms[-len(lab.routers) :]) / 1000


def _spec(lab: Lab, stream: Stream) -> dict[str, Any]:
    target = lab.router(stream.target)
    return {
        "source_namespace": lab.router(stream.source).host_namespace,
        "target_namespace": target.host_namespace,
        "address": stream.address or target.host_ipv4,
        "dscp": stream.dscp,
        "packet_bytes": stream.packet_bytes,
        "packets_per_s": stream.packets_per_s,
        "flows": stream.flows,
        "noise": stream.noise,
    }


@contextlib.asynccontextmanager
async def _tracing(lab: Lab, streams: Sequence[Stream], seconds: float) -> AsyncIterator[Playback]:
    playback = Playback(time.monotonic(), [Outcome() for _ in streams])
    async with Tracer(lab) as tracer:
        task = asyncio.create_task(_trace_in_turn(lab, tracer, streams, playback, seconds))
        try:
            yield playback
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


async def _trace_in_turn(
    lab: Lab, tracer: Tracer, streams: Sequence[Stream], playback: Playback, seconds: float
) -> None:
    """Each trace adds the packets due since the last to the routers' counters, so demand is measured."""
    counted = [0] * len(streams)
    for turn, (number, stream) in enumerate(itertools.cycle(enumerate(streams))):
        await asyncio.sleep(turn / _TRACES_PER_S - playback.now())
        if (now := playback.now()) > seconds:
            return
        outcome, due = playback.outcomes[number], int(now * stream.packets_per_s)
        target = lab.router(stream.target)
        source = lab.router(stream.source)
        packet = router_pb2.TracedPacket(
            source=source.host_ipv6 if ":" in stream.address else source.host_ipv4,
            destination=stream.address or target.host_ipv4,
            dscp=stream.dscp,
            source_port=20_000 + len(outcome.sent_ms) % stream.flows,
            length=stream.packet_bytes,
        )
        journey = await tracer.follow(stream.source, packet, due - counted[number])
        counted[number] = due
        outcome.sent_ms.append(int(now * 1000))
        if journey.delivered_at != target.name:
            outcome.lost_ms.append(int(now * 1000))


def _between(times_ms: list[int], start: float, end: float) -> list[int]:
    return times_ms[bisect.bisect_left(times_ms, start * 1000) : bisect.bisect_left(times_ms, end * 1000)]
