"""The gNMI stream that tells which of `prefixes.static` the router has a route for."""

import asyncio
import time
from collections.abc import Callable, Iterable, Set
from typing import Any

import grpc

from dsdn_agent.bus import Bus
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification, entries, leaf
from dsdn_agent.local_state.prefix_core import StaticPrefixes
from dsdn_agent.pacing import Backoff
from dsdn_agent.platform import Platform
from dsdn_agent.runtime import Runtime
from dsdn_agent.tasks import pause_before_retry
from dsdn_core import rpc
from dsdn_core.errors import InputError

# A refusal ends only with an upgrade of the router, and a long request is costly to read.
REFUSED_RETRY_SECONDS = 30.0

_REFUSALS = (
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNIMPLEMENTED,
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
)


class RoutedPrefixes:
    def __init__(self, bus: Bus, runtime: Runtime, platform: Platform) -> None:
        self._platform = platform
        self._streams = asyncio.TaskGroup()
        self._stream: asyncio.Task[None] | None = None
        self._core = StaticPrefixes(bus, runtime, self._watch)

    async def run(self) -> None:
        async with self._streams:
            await asyncio.Future()

    def _watch(self, prefixes: Iterable[str] | None) -> None:
        if self._stream:
            self._stream.cancel()
        self._stream = self._streams.create_task(self._follow(prefixes)) if prefixes else None

    async def _follow(self, prefixes: Iterable[str]) -> None:
        core, platform = self._core, self._platform
        paths = (f"kernel/routed-prefixes/prefix[prefix={text}]/state/routed" for text in prefixes)
        request = await asyncio.to_thread(gnmi.subscribe_request, platform, map(gnmi.each_change, paths))
        backoff, place = Backoff(0.05, 1.0), f"gNMI at {platform.gnmi.address}"
        while True:
            started = time.monotonic()
            try:
                await gnmi.stream(platform, request, _Answers(core.answered))
                core.lost(f"{place}: the router ended the stream")
            except grpc.aio.AioRpcError as error:
                if error.code() in _REFUSALS:
                    core.refused()
                    await pause_before_retry(REFUSED_RETRY_SECONDS)
                else:
                    core.lost(f"{place}: {rpc.describe(error)}")
            except TimeoutError:
                core.timed_out(f"{place}: no sync_response in {gnmi.SYNC_SECONDS} s")
            except InputError as error:
                core.lost(f"{place}: {error}")
            if time.monotonic() - started > 1:
                backoff.reset()
            await pause_before_retry(backoff.delay())


class _Answers:
    """One stream's answers. A prefix with no value counts as routed."""

    def __init__(self, changed: Callable[[Set[str]], None]) -> None:
        self._changed = changed
        self._unrouted: set[str] = set()
        self._synced = False

    def notified(self, notification: Any) -> None:
        for path in notification.delete:
            keys = [
                each.key["prefix"] for each in (*notification.prefix.elem, *path.elem) if "prefix" in each.key
            ]
            self._unrouted -= set(keys or self._unrouted)
        tree: Tree = {}
        apply_notification(tree, notification)
        for text, node in entries(tree, "kernel", "routed-prefixes", "prefix"):
            if leaf(node, "state", "routed") is False:
                self._unrouted.add(text)
            else:
                self._unrouted.discard(text)
        if self._synced:
            self._changed(self._unrouted)

    def synced(self) -> None:
        self._synced = True
        self._changed(self._unrouted)
