import asyncio

import pytest

from dsdn_agent.bus import Topic
from dsdn_agent.event_loop import LoopRuntime
from dsdn_agent.pacing import NEVER


class DoneError(Exception):
    pass


async def test_a_step_runs_once_for_many_changes_then_at_its_deadline_and_its_error_ends_the_agent():
    topic, seen = Topic(0), []

    def step(now):
        seen.append(topic.value)
        if len(seen) == 1:
            topic.publish(1)
            topic.publish(2)
            return NEVER
        if len(seen) == 2:
            return now
        raise DoneError

    with pytest.raises(ExceptionGroup) as raised:
        async with asyncio.TaskGroup() as tasks:
            LoopRuntime(tasks).repeat(step, topic)
    assert raised.group_contains(DoneError)
    assert seen == [0, 2, 2] and not topic.subscribers


async def test_no_step_runs_after_the_agent_has_stopped():
    turns, started = [], asyncio.Event()

    def step(now):
        turns.append(now)
        started.set()
        return now

    async def agent():
        async with asyncio.TaskGroup() as tasks:
            steps.append(LoopRuntime(tasks).repeat(step))

    steps, task = [], asyncio.create_task(agent())
    await started.wait()
    task.cancel()
    await asyncio.wait([task])
    count = len(turns)
    steps[0].wake()
    for _ in range(3):
        await asyncio.sleep(0)
    assert len(turns) == count
