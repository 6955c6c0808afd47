"""Follows which of `prefixes.static` the router has a route for, so that the others are withdrawn."""

import asyncio
import heapq
import time
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

import grpc

from dsdn_agent.bus import Bus
from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import Tree, apply_notification, entries, leaf
from dsdn_agent.model.local import ListedPrefixes, Network
from dsdn_agent.pacing import Backoff
from dsdn_agent.platform import Platform
from dsdn_agent.subscription import changes
from dsdn_agent.tasks import pause_before_retry
from dsdn_core import rpc
from dsdn_core.errors import InputError

MOST_NAMED = 5
# A refusal ends only with an upgrade of the router, and a long request is costly to read.
REFUSED_RETRY_SECONDS = 30.0

_REFUSALS = (
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.UNIMPLEMENTED,
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
)


class RoutedPrefixes:
    def __init__(self, bus: Bus, platform: Platform) -> None:
        self._bus = bus
        self._platform = platform

    async def run(self) -> None:
        """Until a new list is answered the old one stands, so that no address is left uncovered meanwhile."""
        bus, asked, following = self._bus, None, None
        async with asyncio.TaskGroup() as tasks:
            async for _ in changes(bus.config):
                config = bus.config.value.prefixes
                networks = await asyncio.to_thread(_by_text, config.static)
                follow = config.follow_routes and self._platform.profile.kernel_routing and bool(networks)
                if asked == (follow, list(networks)):
                    continue
                asked = follow, list(networks)
                if following:
                    following.cancel()
                if follow:
                    following = tasks.create_task(self._follow(networks))
                else:
                    self._answered(networks, frozenset())

    async def _follow(self, networks: Mapping[str, Network]) -> None:
        paths = (f"kernel/routed-prefixes/prefix[prefix={text}]/state/routed" for text in networks)
        request = await asyncio.to_thread(
            gnmi.subscribe_request, self._platform, map(gnmi.each_change, paths)
        )
        backoff = Backoff(0.05, 1.0)
        while True:
            started = time.monotonic()
            try:
                await gnmi.stream(
                    self._platform, request, _Answers(lambda found: self._answered(networks, found))
                )
                self._lost(networks, "the router ended the stream")
            except grpc.aio.AioRpcError as error:
                if error.code() in _REFUSALS:
                    self._answered(networks, frozenset())
                    await pause_before_retry(REFUSED_RETRY_SECONDS)
                else:
                    self._lost(networks, rpc.describe(error))
            except TimeoutError:
                # The router does not say. New prefixes cannot wait for ever: they count as routed.
                last = self._bus.listed_prefixes.value
                self._answered(networks, last.unrouted if last else frozenset())
                self._lost(networks, f"no sync_response in {gnmi.SYNC_SECONDS} s")
            except InputError as error:
                self._lost(networks, str(error))
            if time.monotonic() - started > 1:
                backoff.reset()
            await pause_before_retry(backoff.delay())

    def _answered(self, networks: Mapping[str, Network], unrouted: Set[str]) -> None:
        bus, last = self._bus, self._bus.listed_prefixes.value
        before = last.unrouted if last else frozenset()
        after = frozenset(text for text in unrouted if text in networks)
        if gone := after - before:
            bus.note("prefixes", f"withdrawing {_some(gone)}: the router has no route")
        if back := {text for text in before - after if text in networks}:
            bus.note("prefixes", f"advertising {_some(back)} again")
        if last is None or last.networks is not networks or before != after:
            bus.listed_prefixes.publish(ListedPrefixes(networks, after))
        bus.report("gnmi routes", "gnmi", [])

    def _lost(self, networks: Mapping[str, Network], cause: str) -> None:
        """The last answers stand, for the prefixes that are still listed."""
        bus, last = self._bus, self._bus.listed_prefixes.value
        if last and last.networks is not networks and not last.networks.keys() <= networks.keys():
            kept = {text: each for text, each in last.networks.items() if text in networks}
            bus.listed_prefixes.publish(ListedPrefixes(kept, last.unrouted.intersection(kept)))
        address = self._platform.gnmi.address
        bus.report(
            "gnmi routes", "gnmi", [f"the routes of `prefixes.static` are stale: gNMI at {address}: {cause}"]
        )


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


def _by_text(networks: Iterable[Network]) -> dict[str, Network]:
    return {str(network): network for network in networks}


def _some(prefixes: Set[str]) -> str:
    more = f" and {len(prefixes) - MOST_NAMED} more" if len(prefixes) > MOST_NAMED else ""
    return ", ".join(heapq.nsmallest(MOST_NAMED, prefixes)) + more
