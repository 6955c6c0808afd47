"""Keeps a selection of the kernel's routes up to date. No packet waits for it."""

import asyncio
import time
from collections.abc import Callable, Iterator

from dsdn_core.networks import Network, NetworkSet
from dsdn_router.kernel import netlink, routes
from dsdn_router.kernel.selection import Selection

# After each reading of the table, rest for this many times as long as it took.
_REST = 4
_EVENTS_AT_ONCE = 256
_DELETE_NEXT_HOP_OBJECT = 105


class RouteWatch:
    def __init__(self, on_change: Callable[[], None], on_tampering: Callable[[], None]) -> None:
        """`on_tampering` is called when another program may have removed or replaced a route of ours."""
        self.events = netlink.subscribe(netlink.ROUTES | netlink.NEXT_HOP_OBJECTS, own_changes=False)
        self.listed = NetworkSet(())
        self.endpoints: frozenset[bytes] = frozenset()
        self.selection = Selection(self.listed, ())
        self._on_change, self._on_tampering = on_change, on_tampering
        self._next: Selection | None = None
        self._stale = asyncio.Event()

    def set_listed(self, networks: frozenset[Network]) -> None:
        if networks != self.listed.networks:
            self.listed = NetworkSet(networks)
            self.mark_stale()

    def set_endpoints(self, endpoints: frozenset[bytes]) -> None:
        if endpoints != self.endpoints:
            self.endpoints = endpoints
            self.mark_stale()

    def mark_stale(self) -> None:
        self._stale.set()

    def read_now(self) -> None:
        for _ in self._read_table():
            pass

    async def follow(self) -> None:
        while True:
            await self._stale.wait()
            started = time.monotonic()
            for _ in self._read_table():
                await asyncio.sleep(0)
            self._on_change()
            await asyncio.sleep(_REST * (time.monotonic() - started))

    def read_events(self) -> None:
        changed = False
        try:
            for event in netlink.read_events(self.events, _EVENTS_AT_ONCE):
                matters = self._apply(event, self.selection)
                changed |= matters
                if self._next is not None and (self._apply(event, self._next) or matters):
                    # The reading may yet bring an older word on the same route.
                    self.mark_stale()
        except OSError:
            netlink.drain(self.events)
            self.mark_stale()
            self._on_tampering()
        if self.selection.is_doubtful:
            self.selection.is_doubtful = False
            self.mark_stale()
        if changed:
            self._on_change()

    def _apply(self, event: netlink.Message, selection: Selection) -> bool:
        if event.kind == routes.NEW_ROUTE:
            replaces = bool(event.flags & netlink.REPLACE)
            if replaces and routes.may_displace_ours(event.body):
                self._on_tampering()
            return selection.add(event.body, replaces)
        if event.kind == routes.DELETE_ROUTE and routes.is_ours(event.body):
            self._on_tampering()
        elif event.kind == routes.DELETE_ROUTE:
            return selection.remove(event.body)
        elif event.kind == _DELETE_NEXT_HOP_OBJECT and self.listed.networks:
            # Its IPv4 routes go with it, and the kernel says nothing of them.
            self.mark_stale()
        return False

    def _read_table(self) -> Iterator[None]:
        """Pauses after each batch, so that a large table delays no link event."""
        self._stale.clear()
        self._next = selection = Selection(self.listed, self.endpoints)
        for batch in routes.main_table():
            for message in batch:
                selection.add(message)
            yield
        self.selection, self._next = selection, None
