"""Runs the cores on asyncio. Long computations go to a thread, so that hellos leave on time."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, ParamSpec

from dsdn_agent.bus import Subscriber, Topic
from dsdn_agent.model.view import View
from dsdn_agent.runtime import Result, Step, is_large
from dsdn_agent.subscription import Subscription

Arguments = ParamSpec("Arguments")


class LoopRuntime:
    def __init__(self, tasks: asyncio.TaskGroup) -> None:
        self._tasks = tasks

    def repeat(self, step: Step, *inputs: Topic[Any]) -> Subscriber:
        subscription = Subscription(*inputs)

        async def run() -> None:
            with subscription:
                while True:
                    await subscription.wait(step(time.monotonic()))

        self._tasks.create_task(run())
        return subscription

    def compute(self, work: Callable[[], Result], done: Callable[[Result], None], long: bool = True) -> None:
        async def in_thread() -> None:
            done(await asyncio.to_thread(work))

        if long:
            self._tasks.create_task(in_thread())
        else:
            done(work())


async def offload(
    view: View, work: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    if is_large(view):
        return await asyncio.to_thread(work, *args, **kwargs)
    return work(*args, **kwargs)
