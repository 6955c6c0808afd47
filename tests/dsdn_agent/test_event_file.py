import asyncio
import contextlib

from dsdn_agent.bus import EVENTS_KEPT, Bus
from dsdn_agent.config import AgentConfig
from dsdn_agent.debug import event_file
from dsdn_agent.debug.event_file import EventFile
from dsdn_agent.debug.journal import keep_journal
from tests.support import eventually


@contextlib.asynccontextmanager
async def journal(directory):
    bus, file = Bus(AgentConfig(router_id="A", insecure=True)), EventFile(directory)
    tasks = [asyncio.create_task(job) for job in (keep_journal(bus, file.load()), file.keep(bus))]
    yield bus
    await eventually(lambda: not bus.news, "the journal")
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


def stored(directory):
    return [(each.number, each.event.text) for each in EventFile(directory).load()]


async def test_events_outlive_a_restart_and_a_line_that_was_cut_short(tmp_path):
    async with journal(tmp_path) as bus:
        bus.note("adjacency", "one\nline")
        bus.note("demand", "not worth a write")
        bus.note("probe", "two")
    with (tmp_path / "agent-events.jsonl").open("ab") as file:
        file.write(b'{"version": 1, "number": 4, "te\xff')
    async with journal(tmp_path) as bus:
        bus.note("config", "three")
        await eventually(lambda: len(stored(tmp_path)) == 3, "a write, as if the agent were then killed")
    assert stored(tmp_path) == [(1, "one\nline"), (3, "two"), (4, "three")]


async def test_demand_pushes_out_no_other_event(tmp_path):
    async with journal(tmp_path) as bus:
        bus.note("adjacency", "old")
        for _ in range(3):
            for _ in range(EVENTS_KEPT // 2):
                bus.note("demand", "moved")
            await eventually(lambda: not bus.news, "the journal")
    assert bus.events.value[0].event.text == "old" and len(bus.events.value) <= EVENTS_KEPT


async def test_a_file_that_cannot_be_written_is_a_warning_and_catches_up(tmp_path, monkeypatch):
    monkeypatch.setattr(event_file, "RETRY_SECONDS", 0)
    monkeypatch.setattr(event_file, "WRITE_DELAY_SECONDS", 0.01)
    (tmp_path / "agent-events.new").mkdir()
    async with journal(tmp_path) as bus:
        bus.note("adjacency", "early")
        await eventually(bus.all_warnings, "the warning")
        (tmp_path / "agent-events.new").rmdir()
        await eventually(lambda: not bus.all_warnings(), "the warning to end")
        assert stored(tmp_path)[0] == (1, "early") and not bus.all_problems()
