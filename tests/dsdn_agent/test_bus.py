"""Who may write a topic, and how a reader waits for one."""

import asyncio
import contextlib
import re
import time
from collections import defaultdict

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.config import AgentConfig
from dsdn_agent.subscription import Subscription
from dsdn_agent.tasks import pause_before_retry
from tests.support import ROOT


def test_each_topic_has_one_writer():
    package, writers = ROOT / "dsdn_agent", defaultdict(set)
    for path in package.rglob("*.py"):
        writing = (
            r"(?:_replace\(|^ +)self\.(\w+)(?:\.publish\(|, source)"
            if path.name == "bus.py"
            else r"bus\.(\w+)\.publish\("
        )
        for topic in re.findall(writing, path.read_text(), re.MULTILINE):
            writers[topic].add(path.relative_to(package).parts[0])
    bus = Bus(AgentConfig(router_id="A", insecure=True))
    topics = [name for name, value in vars(bus).items() if isinstance(value, Topic)]
    assert {name: len(modules) for name, modules in writers.items()} == dict.fromkeys(topics, 1)


async def is_woken(subscription, deadline=float("inf")):
    waiting = asyncio.create_task(subscription.wait(deadline))
    for _ in range(5):
        await asyncio.sleep(0)
    woken = waiting.done()
    waiting.cancel()
    return woken


async def test_many_changes_wake_a_reader_once_and_an_equal_value_never():
    one, other = Topic([1]), Topic(0)
    with Subscription(one, other) as subscription:
        one.publish([1])
        assert not await is_woken(subscription)
        one.publish([2])
        other.publish(1)
        assert await is_woken(subscription) and not await is_woken(subscription)
    one.publish([3])
    assert not await is_woken(subscription)


async def test_a_deadline_wakes_a_reader_and_leaves_no_timer_behind():
    subscription = Subscription()
    assert await is_woken(subscription, time.monotonic() - 1)
    assert not await is_woken(subscription, time.monotonic() + 3600)
    await asyncio.sleep(0)
    assert all(timer.cancelled() for timer in asyncio.get_running_loop()._scheduled)


async def test_a_retry_loop_ends_even_if_an_error_has_hidden_its_cancellation():
    async def retry():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Future()
        await pause_before_retry(0)

    task = asyncio.create_task(retry())
    await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
