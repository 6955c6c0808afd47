"""Keeps events across a restart, one JSON object a line."""

import asyncio
import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dsdn_agent.bus import EVENTS_KEPT, Bus
from dsdn_agent.model.events import Event, TimedEvent
from dsdn_agent.subscription import Subscription

VERSION = 1
# Most events have their timings by then.
WRITE_DELAY_SECONDS = 0.5
RETRY_SECONDS = 5.0
MOST_BYTES_READ = 16 << 20


class _Line(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: int = VERSION
    number: int = Field(ge=0, lt=1 << 63)
    time_unix: float = Field(ge=0, lt=1 << 35)
    kind: str
    text: str
    origin: str
    propagate: float | None = None
    compute: float | None = None
    program: float | None = None
    repair: float | None = None


class EventFile:
    def __init__(self, directory: Path) -> None:
        self._path = directory / "agent-events.jsonl"
        # None while the file's end cannot be trusted, so that it must be written anew.
        self._lines: int | None = None

    def load(self) -> list[TimedEvent]:
        """A line that a crash or a full disk has cut short costs only itself."""
        events = []
        with contextlib.suppress(OSError), self._path.open("rb") as file:
            for text in file.read(MOST_BYTES_READ).splitlines()[-EVENTS_KEPT:]:
                with contextlib.suppress(ValidationError):
                    line = _Line.model_validate_json(text)
                    timings = line.propagate, line.compute, line.program, line.repair
                    event = Event(line.kind, line.text, line.origin, 0.0)
                    events.append(TimedEvent(line.number, event, line.time_unix, *timings, restored=True))
        return events

    async def keep(self, bus: Bus) -> None:
        written = 0
        with Subscription(bus.events) as changed:
            try:
                while True:
                    await changed.wait()
                    await asyncio.sleep(WRITE_DELAY_SECONDS)
                    events, error = _worth_keeping(bus), None
                    if events and events[-1].number > written:
                        error = await asyncio.to_thread(self._write, events, written)
                        written = written if error else events[-1].number
                    bus.warn("event file", "host", [error] if error else [])
                    if error:
                        await asyncio.sleep(RETRY_SECONDS)
                        changed.wake()
            finally:
                self._lines = None
                self._write(_worth_keeping(bus), written)

    def _write(self, events: Sequence[TimedEvent], written: int) -> str | None:
        """Returns what went wrong, if anything."""
        lines, self._lines = self._lines, None
        try:
            if lines is None or lines > 2 * EVENTS_KEPT:
                draft = self._path.with_suffix(".new")
                draft.write_text("".join(map(_line, events)))
                draft.replace(self._path)
                self._lines = len(events)
            else:
                new = [_line(each) for each in events if each.number > written]
                with self._path.open("a") as file:
                    file.writelines(new)
                self._lines = lines + len(new)
        except OSError as error:
            return f"cannot write {self._path}: {error.strerror}; a restart would lose the latest events"
        return None


def _worth_keeping(bus: Bus) -> list[TimedEvent]:
    """Demand may change every second, which would wear out a router's flash."""
    return [each for each in bus.events.value if each.event.kind != "demand"]


def _line(entry: TimedEvent) -> str:
    fields = {**entry.event._asdict(), **entry._asdict(), "version": VERSION}
    return json.dumps({name: fields[name] for name in _Line.model_fields}) + "\n"
