"""The kernel's events, as calls from the event loop."""

import asyncio
import contextlib
import socket
from collections.abc import Callable

from dsdn_router.kernel import netlink

_AT_ONCE = 4096
# News of a link reaches the agent first, and a burst of changes is handled once.
SETTLE_S = 0.02

# None if the kernel has had to drop some.
Batch = list[netlink.Message] | None


class Events:
    def __init__(self) -> None:
        self._cleanup = contextlib.ExitStack()

    def follow(self, groups: int, react: Callable[[Batch], None], own_changes: bool = True) -> None:
        events = netlink.subscribe(groups, own_changes)

        def read() -> None:
            try:
                found = list(netlink.read_events(events, _AT_ONCE))
            except OSError:
                found = None
            react(found)

        self.read_when_ready(events, read)

    def read_when_ready(self, events: socket.socket, read: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._cleanup.enter_context(events), read)
        self._cleanup.callback(loop.remove_reader, events)

    def close(self) -> None:
        self._cleanup.close()
