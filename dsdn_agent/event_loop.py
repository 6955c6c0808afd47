"""Runs the cores on asyncio. Long computations go to a thread, so that hellos leave on time."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

from dsdn_agent.bus import Subscriber, Topic
from dsdn_agent.model.view import View
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Result, Step, is_large

Arguments = ParamSpec("Arguments")


class _Repeater:
    """Runs a step straight from its timer. Waking a task takes one more turn of a loop that may be busy."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self._loop = asyncio.get_running_loop()
        # It gets no result, only the step's exception.
        self._ended: asyncio.Future[None] = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        # The first turn is that of `run`.
        self._is_woken = True

    async def run(self, inputs: Sequence[Topic[Any]]) -> None:
        for topic in inputs:
            topic.subscribers[self] = None
        try:
            self._take_turn()
            await self._ended
        finally:
            self._stop_timer()
            for topic in inputs:
                topic.subscribers.pop(self, None)

    def wake(self) -> None:
        if not self._is_woken:
            self._is_woken = True
            self._stop_timer()
            self._loop.call_soon(self._take_turn)

    def _take_turn(self) -> None:
        if self._ended.done():
            return
        self._is_woken, self._timer = False, None
        try:
            deadline = self._step(time.monotonic())
        except Exception as error:
            self._ended.set_exception(error)
            return
        if deadline < NEVER and not self._is_woken:
            self._timer = self._loop.call_later(max(0.0, deadline - time.monotonic()), self._take_turn)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()


class LoopRuntime:
    def __init__(self, tasks: asyncio.TaskGroup) -> None:
        self._tasks = tasks

    def repeat(self, step: Step, *inputs: Topic[Any]) -> Subscriber:
        repeater = _Repeater(step)
        self._tasks.create_task(repeater.run(inputs))
        return repeater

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
