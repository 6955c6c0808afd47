"""Keeps events across a restart, one JSON object a line."""

import asyncio
import contextlib
import json
import threading
from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from dsdn_agent.bus import EVENTS_KEPT, Bus
from dsdn_agent.model.events import Event, TimedEvent
from dsdn_agent.subscription import changes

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
        self._written = 0
        # The last write, as the agent stops, may meet one that is still in its thread.
        self._writing = threading.Lock()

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
        try:
            async for _ in changes(bus.events):
                await asyncio.sleep(WRITE_DELAY_SECONDS)
                while error := await asyncio.to_thread(self._catch_up, bus.events.value):
                    bus.warn("event file", "host", [error])
                    await asyncio.sleep(RETRY_SECONDS)
                bus.warn("event file", "host", [])
        finally:
            self._catch_up(bus.events.value)

    def _catch_up(self, journal: Sequence[TimedEvent]) -> str | None:
        """Returns what went wrong, if anything."""
        # Demand may change every second, which would wear out a router's flash.
        events = [each for each in journal if each.event.kind != "demand"]
        with self._writing:
            if events and events[-1].number > self._written:
                try:
                    self._write(events)
                except OSError as error:
                    return (
                        f"cannot write {self._path}: {error.strerror}; a restart would lose the latest events"
                    )
                self._written = events[-1].number
        return None

    def _write(self, events: Sequence[TimedEvent]) -> None:
        lines, self._lines = self._lines, None
        if lines is None or lines > 2 * EVENTS_KEPT:
            draft = self._path.with_suffix(".new")
            draft.write_text("".join(map(_line, events)))
            draft.replace(self._path)
            self._lines = len(events)
        else:
            new = [_line(each) for each in events if each.number > self._written]
            with self._path.open("a") as file:
                file.writelines(new)
            self._lines = lines + len(new)


def _line(entry: TimedEvent) -> str:
    fields = {**entry.event._asdict(), **entry._asdict(), "version": VERSION}
    return json.dumps({name: fields[name] for name in _Line.model_fields}) + "\n"
