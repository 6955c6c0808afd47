"""Running coroutines side by side."""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def race(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run until the first ends, cancel the rest, and raise what the first raised, not wrapped in a group."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in sorted(done, key=tasks.index):
        # gRPC cancels a read or write whose call has been cancelled; that is an end like any other.
        if not task.cancelled():
            task.result()


async def pause_before_retry(seconds: float) -> None:
    """A gRPC call that fails just as its task is cancelled may hide the cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
    await asyncio.sleep(seconds)
