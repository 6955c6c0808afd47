"""NodeStateExchange's gRPC streams."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Iterable

import grpc

from dsdn_agent.bus import Bus
from dsdn_agent.exchange import streams
from dsdn_agent.exchange.core import Exchange
from dsdn_agent.exchange.discovery import Discovery
from dsdn_agent.exchange.flooding import MAX_FRAME_BYTES
from dsdn_agent.exchange.port import Dial, Identity
from dsdn_agent.exchange.sockets import HelloSocket
from dsdn_agent.exchange.streams import Stream, StreamError
from dsdn_agent.exchange.trust import TrustSetup
from dsdn_agent.json_file import JsonFile
from dsdn_agent.model.local import Caller, OwnLink
from dsdn_agent.model.trust import TrustError
from dsdn_agent.platform import Platform
from dsdn_agent.runtime import Runtime
from dsdn_agent.subscription import Subscription, wait_until
from dsdn_agent.tasks import race
from dsdn_agent.trust.files import TlsFiles
from dsdn_agent.trust.stored import TRUST_FILE_NAME, StoredTrust
from dsdn_agent.trust.verifier import Verifier
from dsdn_core import limits, rpc
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto.exchange_pb2 import Frame, Open
from dsdn_core.proto.exchange_pb2_grpc import add_ExchangeServicer_to_server

DIAGNOSE_SECONDS = 2.0
RENEWAL_LOOK_SECONDS = 2.0
SAVE_SECONDS = 5.0


class _Link:
    """The stream that an interface floods on."""

    def __init__(self) -> None:
        self.closed = asyncio.Event()
        self.unsent = Subscription()


class ExchangeService:
    def __init__(
        self, bus: Bus, runtime: Runtime, platform: Platform, stored_links: Iterable[OwnLink]
    ) -> None:
        self._bus = bus
        self._discovery = Discovery(bus, platform)
        self._links: dict[str, _Link] = {}
        self._dials = asyncio.TaskGroup()
        me = Identity(bus.config.value.router_id, secrets.randbits(64) or 1, self._discovery.udp_port)
        self._tls_files = TlsFiles(me.router, self._tls) if self._tls else None
        trust = self._trust_setup(self._tls_files) if self._tls_files else None
        self._core = Exchange(bus, runtime, me, stored_links, self._discovery, self, time.time, trust=trust)

    @property
    def hello_socket(self) -> HelloSocket:
        return self._discovery.hellos

    @property
    def verifier(self) -> Verifier | None:
        return self._core.trust.verifier if self._core.trust else None

    async def run(self) -> None:
        server = rpc.new_server(MAX_FRAME_BYTES, max_calls=2 * limits.MAX_LINKS, keepalive=True)
        add_ExchangeServicer_to_server(self, server)
        host, _ = rpc.split_address(self._bus.config.value.listen)
        rpc.listen(server, rpc.join_address(host, self._discovery.udp_port), self._tls)
        await server.start()
        try:
            async with self._dials:
                await race(
                    self._discovery.deliver_to(self._core.neighbors),
                    self._diagnose_callers(),
                    self._watch_files(),
                )
        finally:
            await server.stop(None)

    async def give_command(self, raw: bytes) -> None:
        """Returns once it is on disk."""
        try:
            self._core.give(raw, time.monotonic())
        except TrustError as error:
            raise InputError(f"the command is refused: {error}") from None
        assert self._core.trust
        saved = self._core.trust.saved
        if not await wait_until(lambda: raw in saved.value, SAVE_SECONDS, saved):
            raise OperationError("the command is flooded, but this router has not yet saved it")

    async def Flood(self, _: object, context: "grpc.aio.ServicerContext[Frame, Frame]") -> None:
        try:
            stream = await streams.accept(context, secure=self._tls is not None)
            interface = stream.opening.peer_interface
            self._admit(interface, stream)
        except StreamError as error:
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
        await stream.write(Frame(open=self._core.opening(interface, stream.opening)))
        # A revocation may have come meanwhile.
        if self._core.refusal(interface, stream.opening, time.monotonic()):
            return
        await self._flood(interface, stream)

    def dial(self, interface: str, dial: Dial, opening: Open) -> None:
        address = rpc.join_address(self._host(interface, dial.address), dial.port)
        self._dials.create_task(self._dial(interface, address, dial.router, opening))

    def close(self, interface: str) -> None:
        if link := self._links.pop(interface, None):
            link.closed.set()

    def wake_writer(self, interface: str) -> None:
        self._links[interface].unsent.wake()

    @property
    def _tls(self) -> rpc.Tls | None:
        tls = self._bus.config.value.tls
        return tls.files() if tls else None

    def _trust_setup(self, tls_files: TlsFiles) -> TrustSetup:
        file = JsonFile(self._bus.config.value.state_dir / TRUST_FILE_NAME, StoredTrust)
        stored = file.load().in_next_epoch(time.time())
        # Before any number of the epoch is used. A disk that fails is reported with the next save.
        file.save(stored)
        return TrustSetup(tls_files.credentials, stored, file.save)

    async def _watch_files(self) -> None:
        while True:
            await asyncio.sleep(RENEWAL_LOOK_SECONDS)
            self._look_for_renewal()

    def _look_for_renewal(self) -> None:
        if self._tls_files and (credentials := self._tls_files.renewed()):
            self._core.renew(credentials, time.monotonic())
            self._bus.note("config", "the TLS files have changed, and the new ones are in use")

    def _host(self, interface: str, address: str) -> str:
        destination = self._discovery.destinations.get(interface)
        return f"{address}%{destination.ifindex}" if destination and destination.link_local else address

    async def _diagnose_callers(self) -> None:
        """Both ends try a handshake, so each can give the reason even if the other cannot be asked."""

        async def try_one(interface: str, caller: Caller) -> None:
            # It loads a third copy of OpenSSL, which a healthy agent does without.
            from dsdn_agent.handshake import diagnose

            why = await diagnose(self._host(interface, caller.address), caller.port, caller.router, self._tls)
            self._core.diagnosed(interface, why, time.monotonic())

        with Subscription(self._bus.adjacencies) as changed:
            while True:
                adjacencies = self._bus.adjacencies.value or {}
                if trials := [
                    try_one(name, each.caller) for name, each in adjacencies.items() if each.caller
                ]:
                    await asyncio.gather(*trials)
                    await asyncio.sleep(DIAGNOSE_SECONDS)
                else:
                    await changed.wait()

    async def _dial(self, interface: str, address: str, router: str, opening: Open) -> None:
        try:
            async with streams.dial(address, router, self._tls, opening) as stream:
                self._admit(interface, stream)
                await self._flood(interface, stream)
        except StreamError as error:
            self._core.dial_failed(interface, str(error), time.monotonic())

    def _admit(self, interface: str, stream: Stream) -> None:
        # TLS has just read the files, and we must believe the same CAs.
        self._look_for_renewal()
        if refusal := self._core.refusal(interface, stream.opening, time.monotonic()):
            raise StreamError(refusal)

    async def _flood(self, interface: str, stream: Stream) -> None:
        self.close(interface)
        link = self._links[interface] = _Link()
        self._core.stream_opened(interface, stream.opening, time.monotonic())

        async def until_closed() -> None:
            await link.closed.wait()

        try:
            with contextlib.suppress(grpc.aio.BaseError, grpc.aio.AioRpcError, asyncio.InvalidStateError):
                await race(
                    until_closed(), self._read(interface, link, stream), self._write(interface, link, stream)
                )
        finally:
            if not link.closed.is_set():
                self.close(interface)
                self._core.stream_closed(interface, time.monotonic())

    async def _read(self, interface: str, link: _Link, stream: Stream) -> None:
        while (frame := await stream.read()) is not grpc.aio.EOF and not link.closed.is_set():
            now = time.monotonic()
            resume_at = self._core.frame_received(interface, frame, now)
            # While we do not read, flow control holds the peer back.
            await asyncio.sleep(max(0.0, resume_at - now))

    async def _write(self, interface: str, link: _Link, stream: Stream) -> None:
        while not link.closed.is_set():
            if frame := self._core.next_frame(interface, time.monotonic()):
                await stream.write(frame)
            else:
                await link.unsent.wait()
