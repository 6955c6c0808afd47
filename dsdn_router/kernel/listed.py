"""Tells gNMI's subscribers which of the prefixes that they list have no route."""

import asyncio
from collections.abc import AsyncGenerator, Set

from dsdn_core.networks import Network
from dsdn_router.kernel.ports import Ports
from dsdn_router.kernel.watch import RouteWatch


class ListedPrefixes:
    def __init__(self, watch: RouteWatch) -> None:
        self._watch = watch
        self._unrouted: frozenset[Network] = frozenset()
        self._subscribers: dict[asyncio.Event, frozenset[Network]] = {}

    async def follow(self, listed: frozenset[Network]) -> AsyncGenerator[frozenset[Network], None]:
        changed = asyncio.Event()
        self._subscribers[changed] = listed
        # A subscriber's list outlives it until the next comes, so that an agent's restart changes no route.
        self._watch.set_listed(frozenset().union(*self._subscribers.values()))
        try:
            while True:
                await changed.wait()
                changed.clear()
                yield self._unrouted & listed
        finally:
            del self._subscribers[changed]

    def update(self, ports: Ports, core: Set[str]) -> None:
        # Replies could not come back through an ignored port, so a route by one is no way out.
        edge = (each for each in ports.interfaces.values() if each.ifindex not in ports.ignored)
        exits = [each for each in edge if each.up and each.name not in core]
        own = (address.packed for each in exits for address in each.addresses)
        selection = self._watch.selection
        self._unrouted = selection.unrouted({each.ifindex for each in exits}, own)
        for changed, listed in self._subscribers.items():
            # Otherwise the table has yet to be read for this list.
            if listed <= selection.listed.networks:
                changed.set()
