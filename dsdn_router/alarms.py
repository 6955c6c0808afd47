"""What is wrong, and the router cannot put right. gNMI serves these as OpenConfig's alarms."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Literal, NamedTuple

import structlog

log = structlog.get_logger()

# With MAJOR, traffic is or may be lost.
Severity = Literal["MAJOR", "WARNING"]


class Alarm(NamedTuple):
    kind: str
    # An interface's name, or empty for the router as a whole.
    resource: str
    cause: str
    remedy: str
    severity: Severity = "MAJOR"

    @property
    def id(self) -> str:
        return f"{self.kind}:{self.resource}" if self.resource else self.kind

    @property
    def text(self) -> str:
        return f"{self.cause}; {self.remedy}"


def unwritable(what: str, path: Path, error: OSError) -> Alarm:
    cause = f"cannot write {path} ({error.strerror}), so a restart would lose the latest changes"
    return Alarm(f"{what}-not-stored", "", cause, "make room on the disk, or make it writable", "WARNING")


class Alarms:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self.active: dict[str, Alarm] = {}
        self.raised_ns: dict[str, int] = {}
        self._on_change = on_change
        self._by_source: dict[str, dict[str, Alarm]] = {}

    def report(self, source: str, found: Iterable[Alarm]) -> None:
        """All that one part of the router finds wrong now. Whatever else it had reported is cleared."""
        old, new = self._by_source.get(source, {}), {alarm.id: alarm for alarm in found}
        if new == old:
            return
        self._by_source[source] = new
        for name in old.keys() - new.keys():
            log.info("alarm cleared", alarm=name)
            del self.active[name], self.raised_ns[name]
        for name, alarm in new.items():
            if alarm != old.get(name):
                write = log.error if alarm.severity == "MAJOR" else log.warning
                write(alarm.cause, remedy=alarm.remedy, alarm=name)
                self.active[name] = alarm
                self.raised_ns.setdefault(name, time.time_ns())
        self._on_change()
