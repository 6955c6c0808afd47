"""A gNMI subscription that comes back by itself."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any, Protocol

import grpc
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc

from dsdn_agent.gnmi.tree import Tree, apply_notification
from dsdn_agent.pacing import Backoff
from dsdn_agent.platform import Platform
from dsdn_agent.tasks import pause_before_retry
from dsdn_core import rpc
from dsdn_core.errors import InputError

SYNC_SECONDS = 30
PATHS_AT_ONCE = 500
# Routers limit calls, so a stream with nothing left to ask for is slow to ask again.
REFUSED_RETRY_SECONDS = 10.0

_SUBSCRIBE = "/gnmi.gNMI/Subscribe"
_ELEMENT = re.compile(r"([^/\[]+)((?:\[[^\]]*\])*)")
_KEY = re.compile(r"\[([^=]+)=([^\]]*)\]")
# One path that a router lacks may fail the whole call (gNMI §3.5.2.4).
_REFUSALS = (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.NOT_FOUND, grpc.StatusCode.UNIMPLEMENTED)

# Subscriptions that the agent can do without, by name.
Optional = Mapping[str, list[Any]]


class Listener(Protocol):
    def notified(self, notification: Any) -> None: ...

    def synced(self) -> None: ...


def gnmi_path(text: str) -> Any:
    elements = (
        gnmi_pb2.PathElem(name=name, key=dict(_KEY.findall(keys))) for name, keys in _ELEMENT.findall(text)
    )
    return gnmi_pb2.Path(elem=elements)


def on_change(paths: Iterable[str]) -> list[Any]:
    return [each_change(path) for path in paths]


def each_on_change(paths: Mapping[str, list[str]]) -> Optional:
    return {name: on_change(some) for name, some in paths.items()}


def each_sampled(paths: Mapping[str, list[str]], interval: float) -> Optional:
    return {name: sampled(some, interval) for name, some in paths.items()}


def each_change(path: str) -> Any:
    return gnmi_pb2.Subscription(path=gnmi_path(path), mode=gnmi_pb2.ON_CHANGE)


def sampled(paths: Iterable[str], interval: float) -> list[Any]:
    return [
        gnmi_pb2.Subscription(
            path=gnmi_path(path),
            mode=gnmi_pb2.SAMPLE,
            sample_interval=int(interval * 1e9),
            suppress_redundant=True,
        )
        for path in paths
    ]


async def stay_subscribed(
    platform: Platform,
    subscriptions: list[Any],
    new_listener: Callable[[], Listener],
    lost: Callable[[str], None],
    optional: Optional | None = None,
    refused: Callable[[Mapping[str, str]], None] = lambda _: None,
) -> None:
    """Each stream gets a listener of its own, since it starts again from nothing.

    `refused` is told which of `optional` the stream goes without, and why.
    """
    backoff = Backoff(0.05, 1.0)
    while True:
        started = time.monotonic()
        try:
            await _subscribe_to_what_there_is(platform, subscriptions, optional or {}, new_listener, refused)
            cause = "the router ended the stream"
        except grpc.aio.AioRpcError as error:
            cause = rpc.describe(error)
        except TimeoutError:
            cause = f"no sync_response in {SYNC_SECONDS} s"
        except InputError as error:
            cause = str(error)
        lost(f"gNMI at {platform.gnmi.address}: {cause}")
        if time.monotonic() - started > 1:
            backoff.reset()
        await pause_before_retry(backoff.delay())


async def _subscribe_to_what_there_is(
    platform: Platform,
    required: list[Any],
    optional: Optional,
    new_listener: Callable[[], Listener],
    refused: Callable[[Mapping[str, str]], None],
) -> None:
    refused({})
    try:
        await subscribe(platform, joined(required, optional), new_listener())
    except grpc.aio.AioRpcError as error:
        if not (optional and is_refusal(error)):
            raise
        while lacking := await refusals(platform, required, optional, SYNC_SECONDS):
            refused(lacking)
            if rest := joined(
                required, {name: each for name, each in optional.items() if name not in lacking}
            ):
                await subscribe(platform, rest, new_listener())
                return
            await pause_before_retry(REFUSED_RETRY_SECONDS)
        raise


def joined(required: list[Any], optional: Optional) -> list[Any]:
    return [*required, *(each for some in optional.values() for each in some)]


def is_refusal(error: grpc.aio.AioRpcError) -> bool:
    return error.code() in _REFUSALS


async def refusals(
    platform: Platform, required: list[Any], optional: Optional, seconds: float
) -> dict[str, str]:
    """Asks for each of `optional` alone, since errors need not name a path. Raises if `required` fails."""
    if required:
        await first_state(platform, required, seconds)
    reasons = {}
    for name, subscriptions in optional.items():
        try:
            await first_state(platform, subscriptions, seconds)
        except grpc.aio.AioRpcError as error:
            if not is_refusal(error):
                raise
            reasons[name] = rpc.describe(error)
    return reasons


class _SyncedError(Exception):
    """Ends a subscription."""


class _Collector:
    def __init__(self) -> None:
        self.tree: Tree = {}

    def notified(self, notification: Any) -> None:
        apply_notification(self.tree, notification)

    def synced(self) -> None:
        raise _SyncedError


async def first_state(platform: Platform, subscriptions: list[Any], seconds: float) -> Tree:
    collector = _Collector()
    with contextlib.suppress(_SyncedError):
        async with asyncio.timeout(seconds):
            await subscribe(platform, subscriptions, collector)
    return collector.tree


async def subscribe(platform: Platform, subscriptions: list[Any], listener: Listener) -> None:
    await stream(platform, subscribe_request(platform, subscriptions), listener)


def subscribe_request(platform: Platform, subscriptions: Iterable[Any]) -> bytes:
    """Serialised in pieces, which protobuf reads as one: a single long call would stop every thread."""
    wanted = gnmi_pb2.SubscriptionList(
        mode=gnmi_pb2.SubscriptionList.STREAM, encoding=platform.profile.encoding
    )
    if platform.profile.origin:
        wanted.prefix.origin = platform.profile.origin
    pieces, rest = [gnmi_pb2.SubscribeRequest(subscribe=wanted).SerializeToString()], iter(subscriptions)
    while some := list(islice(rest, PATHS_AT_ONCE)):
        pieces.append(gnmi_pb2.SubscribeRequest(subscribe={"subscription": some}).SerializeToString())
    return b"".join(pieces)


async def stream(platform: Platform, request: bytes, listener: Listener) -> None:
    async with rpc.open_channel(platform.gnmi.address, platform.gnmi.tls_files()) as channel:
        method: Any = channel.stream_stream(_SUBSCRIBE, None, gnmi_pb2.SubscribeResponse.FromString)
        call = method(metadata=platform.metadata)
        async with asyncio.timeout(SYNC_SECONDS) as sync_deadline:
            # If the call has failed already, the read says why.
            with contextlib.suppress(asyncio.InvalidStateError):
                await call.write(request)
            while (response := await call.read()) is not grpc.aio.EOF:
                if response.sync_response:
                    sync_deadline.reschedule(None)
                    listener.synced()
                elif response.HasField("update"):
                    listener.notified(response.update)


async def get(platform: Platform, path: str, timeout: float) -> Tree:
    request = gnmi_pb2.GetRequest(path=[gnmi_path(path)], encoding=platform.profile.encoding)
    if platform.profile.origin:
        request.prefix.origin = platform.profile.origin
    async with rpc.open_channel(platform.gnmi.address, platform.gnmi.tls_files()) as channel:
        stub = gnmi_pb2_grpc.gNMIStub(channel)
        response = await stub.Get(request, metadata=platform.metadata, timeout=timeout)
    tree: Tree = {}
    for notification in response.notification:
        apply_notification(tree, notification)
    return tree
