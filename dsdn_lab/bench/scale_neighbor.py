"""A stand-in for a neighbour's agent: real hellos and a real stream, with NSUs of the caller's choosing."""

import asyncio
import os
import secrets
import time
from collections.abc import Callable, Iterable

import grpc

from dsdn_agent.config import HelloConfig
from dsdn_agent.exchange import streams
from dsdn_agent.exchange.database import weight
from dsdn_agent.exchange.flooding import FRAME_BYTES, FRAME_UPDATES, LIFETIME
from dsdn_agent.exchange.port import Dial, Identity, Port, SendHello
from dsdn_agent.exchange.sockets import HelloSocket
from dsdn_agent.subscription import Subscription
from dsdn_agent.tasks import race
from dsdn_agent.trust.verifier import Verifier
from dsdn_core import rpc
from dsdn_core.proto.exchange_pb2 import Frame, Nsu, Summary

HOST = "127.0.0.1"


def frames_of(nsus: Iterable[Nsu], seal: Callable[[Nsu], bytes] = Nsu.SerializeToString) -> list[Frame]:
    """Each as full as an agent would make it."""
    frames, size = [Frame()], 0
    for nsu in nsus:
        if size >= FRAME_BYTES or len(frames[-1].updates.updates) == FRAME_UPDATES:
            frames.append(Frame())
            size = 0
        raw = seal(nsu)
        frames[-1].updates.updates.add(nsu=raw, remaining_lifetime_ms=int(1000 * LIFETIME))
        size += weight(nsu.part, len(raw))
    return frames


class Neighbor:
    """It always dials, so its name must sort before the agent's."""

    def __init__(
        self, name: str, interface: str, hello: HelloConfig, tls: rpc.Tls, signer: Verifier | None
    ) -> None:
        """Without a signer, it is as a router of the first release."""
        self._signer = signer
        self.name = name
        # The longest time between two of the agent's hellos.
        self.longest_silence = 0.0
        self._tls = tls
        self._hellos = HelloSocket(f"{HOST}:0")
        self.address = rpc.join_address(HOST, self._hellos.port)
        me = Identity(name, secrets.randbits(64) | 1, self._hellos.port)
        self.port = Port(me, interface, os.urandom(32), hello.model_copy(update={"echo": False}))
        self._agent_port = 0
        self._heard_at: float | None = None
        self._work = Subscription()
        self._dials: asyncio.Queue[Dial] = asyncio.Queue()
        self._outbox: asyncio.Queue[Frame] = asyncio.Queue(1)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._hellos.socket, self._read_hellos)
        try:
            await race(self._say_hello(), self._stay_connected())
        finally:
            loop.remove_reader(self._hellos.socket)
            self._hellos.socket.close()

    async def send(self, frames: Iterable[Frame]) -> None:
        """Returns as fast as the agent reads."""
        for frame in frames:
            await self._outbox.put(frame)

    def _read_hellos(self) -> None:
        for datagram in self._hellos.receive():
            now, self._agent_port = time.monotonic(), datagram.port
            self.longest_silence = max(self.longest_silence, now - (self._heard_at or now))
            self._heard_at = now
            self.port.set_carrier(True, now)
            self.port.hello_received(datagram.data, datagram.host, now)
            self._work.wake()

    async def _say_hello(self) -> None:
        while True:
            self._read_hellos()
            for action in self.port.poll(time.monotonic()):
                if isinstance(action, SendHello):
                    self._hellos.send(action.datagram, HOST, self._agent_port, 0)
                elif isinstance(action, Dial):
                    self._dials.put_nowait(action)
            await self._work.wait(self.port.deadline)

    async def _stay_connected(self) -> None:
        while True:
            dial = await self._dials.get()
            address, opening = rpc.join_address(dial.address, dial.port), self.port.opening(dial.interface)
            if self._signer:
                self._signer.prove(opening, dial.router)
            try:
                async with streams.dial(address, dial.router, self._tls, opening) as stream:
                    self.port.stream_opened(stream.opening, time.monotonic())
                    self._work.wake()
                    await race(self._write(stream), self._discard(stream))
            except (streams.StreamError, grpc.aio.AioRpcError, asyncio.InvalidStateError) as error:
                self.port.dial_failed(str(error), time.monotonic())
            self.port.stream_closed()

    async def _write(self, stream: streams.Stream) -> None:
        await stream.write(Frame(summary=Summary()))
        while True:
            await stream.write(await self._outbox.get())

    async def _discard(self, stream: streams.Stream) -> None:
        while await stream.read() is not grpc.aio.EOF:
            pass
