"""Interface settings that gNMI Set changes, and their file."""

from pathlib import Path
from typing import Literal

import structlog
from pydantic import BaseModel, ValidationError

from dsdn_router.alarms import unwritable
from dsdn_router.forwarder import Forwarder

log = structlog.get_logger()


class _Stored(BaseModel):
    version: Literal[1] = 1
    speeds_bps: dict[str, int] = {}
    disabled: set[str] = set()


class PortSettings:
    def __init__(self, path: Path, forwarder: Forwarder) -> None:
        self._path = path
        self._forwarder = forwarder
        self._stored = _Stored()
        self._is_behind = False
        try:
            self._stored = _Stored.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            pass
        except (OSError, ValidationError):
            log.warning("stored interface settings cannot be read and are ignored", path=str(path))
        # The kernel remembers for itself, and `ip link` may have overruled us since.
        if forwarder.config.forwarder == "memory":
            for name in self._stored.disabled & forwarder.interfaces.keys():
                forwarder.set_enabled(name, False)

    def stated_speed_bps(self, name: str) -> int | None:
        """The speed from gNMI or the config, which wins over the port's own."""
        return self._stored.speeds_bps.get(name, self._forwarder.config.interface(name).speed_bps)

    def set_speed(self, name: str, speed_bps: int | None) -> None:
        if speed_bps is None:
            self._stored.speeds_bps.pop(name, None)
        else:
            self._stored.speeds_bps[name] = speed_bps
        self._forwarder.notify()
        self._save()

    def set_enabled(self, name: str, enabled: bool) -> None:
        self._forwarder.set_enabled(name, enabled)
        if enabled:
            self._stored.disabled.discard(name)
        else:
            self._stored.disabled.add(name)
        self._save()

    def catch_up(self) -> None:
        if self._is_behind:
            self._save()

    def _save(self) -> None:
        fresh, failures = self._path.with_suffix(".new"), []
        try:
            fresh.write_text(self._stored.model_dump_json(), encoding="utf-8")
            fresh.replace(self._path)
        except OSError as error:
            failures.append(unwritable("settings", self._path, error))
        self._is_behind = bool(failures)
        self._forwarder.alarms.report("settings", failures)
