"""A gNMI subscription that comes back by itself."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable, Iterable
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

_SUBSCRIBE = "/gnmi.gNMI/Subscribe"
_ELEMENT = re.compile(r"([^/\[]+)(?:\[([^=]+)=([^\]]*)\])?")


class Listener(Protocol):
    def notified(self, notification: Any) -> None: ...

    def synced(self) -> None: ...


def gnmi_path(text: str) -> Any:
    elements = (
        gnmi_pb2.PathElem(name=name, key={key: value} if key else {})
        for name, key, value in _ELEMENT.findall(text)
    )
    return gnmi_pb2.Path(elem=elements)


def on_change(paths: Iterable[str]) -> list[Any]:
    return [each_change(path) for path in paths]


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
) -> None:
    """Each stream gets a listener of its own, since it starts again from nothing."""
    backoff = Backoff(0.05, 1.0)
    while True:
        started = time.monotonic()
        try:
            await subscribe(platform, subscriptions, new_listener())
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
