"""The four RPCs of gNMI."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

import grpc
from grpc import StatusCode
from pygnmi.spec.v080 import gnmi_pb2

from dsdn_router.forwarder import Forwarder, KernelTable
from dsdn_router.gnmi import changes, kernel
from dsdn_router.gnmi.encoding import ENCODINGS, add_leaf, add_subtrees
from dsdn_router.gnmi.model import LEAVES, MODULES, State
from dsdn_router.gnmi.paths import Leaf, select, show
from dsdn_router.gnmi.subscription import Change, Feed, open_feeds
from dsdn_router.ports import PortSettings

Context = grpc.aio.ServicerContext[Any, Any]

MAX_PATHS = 1024
# A client decodes a message at one go, and an agent has hellos to send meanwhile.
_UPDATES_A_MESSAGE = 250


class GnmiService:
    def __init__(self, forwarder: Forwarder, settings: PortSettings) -> None:
        self._forwarder = forwarder
        self._settings = settings

    async def Capabilities(self, request: Any, context: Context) -> Any:
        return gnmi_pb2.CapabilityResponse(
            supported_models=[{"name": name, "organization": "OpenConfig working group"} for name in MODULES],
            supported_encodings=ENCODINGS,
            gNMI_version="0.8.0",
        )

    async def Get(self, request: Any, context: Context) -> Any:
        paths = request.path or [gnmi_pb2.Path()]
        await _check(request, paths, context)
        state, response = self._state(), gnmi_pb2.GetResponse()
        for path in paths:
            if answer := await self._look_up(request.prefix, path, context):
                response.notification.extend(each.update for each in _responses(request, [answer]))
                continue
            if not (selections := select(LEAVES, request.prefix, path)):
                await context.abort(StatusCode.UNIMPLEMENTED, f"{show(request.prefix, path)} is not served")
            found = [
                (selection, keys, value)
                for selection in selections
                if _is_of_type(selection.leaf, request.type)
                for keys, value in selection.read(state).items()
            ]
            if not found:
                await context.abort(StatusCode.NOT_FOUND, f"there is nothing at {show(request.prefix, path)}")
            notification = response.notification.add()
            _stamp(notification, request.prefix, time.time_ns())
            if request.encoding == gnmi_pb2.PROTO:
                for selection, keys, value in found:
                    add_leaf(notification, selection.leaf, keys, value, request.encoding)
            else:
                add_subtrees(notification, found, request.encoding)
        return response

    async def Set(self, request: Any, context: Context) -> Any:
        try:
            for change in changes.plan(request, self._state()):
                change()
        except LookupError as error:
            await context.abort(StatusCode.NOT_FOUND, str(error))
        except ValueError as error:
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error))
        except OSError as error:
            await context.abort(StatusCode.ABORTED, f"the kernel refused: {error.strerror}")
        results = [{"path": path, "op": "DELETE"} for path in request.delete]
        results += [{"path": update.path, "op": "REPLACE"} for update in request.replace]
        results += [{"path": update.path, "op": "UPDATE"} for update in request.update]
        prefix = request.prefix if request.HasField("prefix") else None
        return gnmi_pb2.SetResponse(prefix=prefix, response=results, timestamp=time.time_ns())

    async def Subscribe(self, requests: AsyncIterator[Any], context: Context) -> AsyncIterator[Any]:
        first = await anext(requests, None)
        if first is None or not first.subscribe.subscription:
            await context.abort(StatusCode.INVALID_ARGUMENT, "the first request must hold subscriptions")
        request = first.subscribe
        if self._forwarder.kernel and kernel.asks_for_routes(request):
            async for response in _follow_routes(self._forwarder.kernel, request, context):
                yield response
            return
        await _check(request, [each.path for each in request.subscription], context)
        try:
            feeds = open_feeds(request, time.monotonic())
        except ValueError as error:
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error))
        changed = asyncio.Event()
        self._forwarder.watchers.add(changed.set)
        try:
            for response in self._sync(request, feeds):
                yield response
            if request.mode == request.POLL:
                async for poll in requests:
                    if not poll.HasField("poll"):
                        await context.abort(
                            StatusCode.INVALID_ARGUMENT, "only polls may follow subscriptions"
                        )
                    for response in self._sync(request, feeds):
                        yield response
            while request.mode == request.STREAM:
                for response in _responses(request, await self._next_changes(feeds, changed)):
                    yield response
        finally:
            self._forwarder.watchers.discard(changed.set)

    async def _look_up(self, prefix: Any, path: Any, context: Context) -> Change | None:
        try:
            return kernel.look_up(self._forwarder.kernel, prefix, path) if self._forwarder.kernel else None
        except ValueError as error:
            await context.abort(StatusCode.INVALID_ARGUMENT, str(error))

    def _sync(self, request: Any, feeds: list[Feed]) -> Iterator[Any]:
        state = self._state()
        current = [change for feed in feeds for change in feed.changes(state, everything=True)]
        if not request.updates_only:
            yield from _responses(request, current)
        yield gnmi_pb2.SubscribeResponse(sync_response=True)

    async def _next_changes(self, feeds: list[Feed], changed: asyncio.Event) -> list[Change]:
        """A slow subscriber gets the newest state, since nothing is queued for it."""
        deadline = min((feed.deadline for feed in feeds), default=math.inf)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None if deadline == math.inf else deadline - time.monotonic()):
                await changed.wait()
        state, now, woken = self._state(), time.monotonic(), changed.is_set()
        changed.clear()
        due = [feed for feed in feeds if feed.deadline <= now or (woken and feed.on_change)]
        return [change for feed in due for change in feed.due(state, now)]

    def _state(self) -> State:
        return State(self._forwarder, self._settings)


async def _follow_routes(table: KernelTable, request: Any, context: Context) -> AsyncIterator[Any]:
    await _check(request, [], context)
    if len(request.subscription) > kernel.MAX_ROUTED_PREFIXES:
        text = f"a request names at most {kernel.MAX_ROUTED_PREFIXES} prefixes"
        await context.abort(StatusCode.RESOURCE_EXHAUSTED, text)
    if request.mode == request.POLL:
        await context.abort(StatusCode.UNIMPLEMENTED, "`routed-prefixes` is served as ONCE or STREAM")
    try:
        # A thread, so that a long list delays no link event.
        listed = await asyncio.to_thread(kernel.read_listed, request.prefix, request.subscription)
    except ValueError as error:
        await context.abort(StatusCode.INVALID_ARGUMENT, str(error))
    is_synced = False
    async with contextlib.aclosing(kernel.routed_changes(table, listed)) as news:
        async for found in news:
            for response in _responses(request, found if is_synced or not request.updates_only else []):
                yield response
            if not is_synced:
                is_synced = True
                yield gnmi_pb2.SubscribeResponse(sync_response=True)
            if request.mode == request.ONCE:
                return


def _responses(request: Any, changes: list[Change]) -> Iterator[Any]:
    # Rates are computed from timestamps, so all carry the time of the reading.
    timestamp = time.time_ns()
    for start in range(0, len(changes), _UPDATES_A_MESSAGE):
        response = gnmi_pb2.SubscribeResponse()
        notification = response.update
        _stamp(notification, request.prefix, timestamp)
        for leaf, keys, value in changes[start : start + _UPDATES_A_MESSAGE]:
            if value is None:
                leaf.write_path(notification.delete.add(), keys)
            else:
                add_leaf(notification, leaf, keys, value, request.encoding)
        yield response


def _stamp(notification: Any, prefix: Any, timestamp: int) -> None:
    notification.timestamp = timestamp
    if prefix.target:
        notification.prefix.target = prefix.target


def _is_of_type(leaf: Leaf, data_type: int) -> bool:
    if data_type == gnmi_pb2.GetRequest.ALL or leaf.elements[-2].key:
        return True
    return leaf.is_config == bool(data_type == gnmi_pb2.GetRequest.CONFIG)


async def _check(request: Any, paths: list[Any], context: Context) -> None:
    if request.encoding not in ENCODINGS:
        await context.abort(StatusCode.UNIMPLEMENTED, "the encodings are PROTO, JSON and JSON_IETF")
    if len(paths) > MAX_PATHS:
        await context.abort(StatusCode.RESOURCE_EXHAUSTED, f"a request names at most {MAX_PATHS} paths")
    if any(path.element and not path.elem for path in [request.prefix, *paths]):
        await context.abort(StatusCode.INVALID_ARGUMENT, "paths use `elem`; `element` is deprecated")
