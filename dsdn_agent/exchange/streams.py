"""Both ends of the gRPC stream on a link, up to the point where each knows who the other is."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple

import grpc

from dsdn_agent.exchange.flooding import MAX_FRAME_BYTES
from dsdn_core import limits, rpc
from dsdn_core.errors import InputError
from dsdn_core.ids import certificate_name
from dsdn_core.networks import MAC_ADDRESS
from dsdn_core.proto.exchange_pb2 import Frame, Open
from dsdn_core.proto.exchange_pb2_grpc import ExchangeStub

OPEN_SECONDS = 5.0


class StreamError(Exception):
    pass


class Stream(NamedTuple):
    opening: Open
    # Gives `grpc.aio.EOF` at the end.
    read: Callable[[], Awaitable[Any]]
    write: Callable[[Frame], Awaitable[None]]


@contextlib.asynccontextmanager
async def dial(address: str, router: str, tls: rpc.Tls | None, opening: Open) -> AsyncIterator[Stream]:
    """The channel lives only as long as the stream, and reads the certificate anew each time."""
    try:
        channel = rpc.open_channel(
            address,
            tls and tls._replace(server_name=certificate_name(router)),
            MAX_FRAME_BYTES,
            keepalive=True,
        )
    except InputError as error:
        raise StreamError(str(error)) from None
    async with channel:
        call = ExchangeStub(channel).Flood()
        try:
            async with asyncio.timeout(OPEN_SECONDS):
                with contextlib.suppress(asyncio.InvalidStateError):
                    await call.write(Frame(open=opening))
                theirs = _checked(await call.read())
        except grpc.aio.AioRpcError as error:
            raise StreamError(f"no stream to {router!r}: {rpc.describe(error)}") from None
        except TimeoutError:
            raise StreamError(f"no stream to {router!r}: no answer") from None
        if (theirs.router, theirs.peer_interface) != (router, opening.interface):
            raise StreamError(f"dialled {router!r} and reached {theirs.router!r}")
        yield Stream(theirs, call.read, call.write)


async def accept(context: "grpc.aio.ServicerContext[Frame, Frame]", secure: bool) -> Stream:
    try:
        theirs = _checked(await asyncio.wait_for(context.read(), OPEN_SECONDS))
    except TimeoutError:
        raise StreamError("no Open arrived") from None
    names = context.auth_context().get("x509_subject_alternative_name", ())
    if secure and certificate_name(theirs.router).encode() not in names:
        raise StreamError(f"the certificate is not that of {theirs.router!r}")
    return Stream(theirs, context.read, context.write)


def _checked(frame: Any) -> Open:
    if frame is grpc.aio.EOF or not frame.HasField("open"):
        raise StreamError("the stream did not begin with Open")
    opening: Open = frame.open
    try:
        limits.check_name(opening.router)
        limits.check_name(opening.interface)
    except ValueError as error:
        raise StreamError(f"its Open is malformed: {error}") from None
    if not 16 <= len(opening.hello_key) <= 64 or (
        opening.mac_address and not MAC_ADDRESS.fullmatch(opening.mac_address)
    ):
        raise StreamError("its Open has a malformed key or MAC address")
    return opening
