"""Waiting on the event loop for topics to change."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from typing import Any, Self

from dsdn_agent.bus import Topic
from dsdn_agent.pacing import NEVER


class Subscription:
    """Wakes its one reader when any of some topics has changed since it last waited."""

    def __init__(self, *topics: Topic[Any]) -> None:
        self._topics = topics
        self._changed = asyncio.Event()

    def __enter__(self) -> Self:
        for topic in self._topics:
            topic.subscribers[self] = None
        return self

    def __exit__(self, *_: object) -> None:
        for topic in self._topics:
            topic.subscribers.pop(self, None)

    def wake(self) -> None:
        self._changed.set()

    async def wait(self, deadline: float = NEVER) -> None:
        """Until a change or the deadline, which is on the monotonic clock."""
        if self._changed.is_set():
            # A reader that never has to wait must still let others run.
            await asyncio.sleep(0)
        else:
            with contextlib.ExitStack() as stack:
                if deadline < NEVER:
                    delay = max(0.0, deadline - time.monotonic())
                    stack.callback(asyncio.get_running_loop().call_later(delay, self.wake).cancel)
                await self._changed.wait()
        self._changed.clear()


async def wait_until(is_done: Callable[[], bool], seconds: float, *topics: Topic[Any]) -> bool:
    """Looks at once, and again after each change. False if the time runs out."""
    deadline = time.monotonic() + seconds
    with Subscription(*topics) as subscription:
        while not is_done():
            if time.monotonic() >= deadline:
                return False
            await subscription.wait(deadline)
    return True


async def changes(*topics: Topic[Any]) -> AsyncIterator[None]:
    """Yields at once, and again after each change."""
    with Subscription(*topics) as subscription:
        while True:
            yield
            await subscription.wait()
