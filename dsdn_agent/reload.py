"""Reading the config again on SIGHUP."""

import asyncio
import signal
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig
from dsdn_core.config import load_config
from dsdn_core.errors import InputError
from dsdn_core.log import configure_logging

Model = TypeVar("Model", bound=BaseModel)

# These name sockets, streams and files that are opened once.
NEEDS_RESTART = (
    "router_id",
    "state_dir",
    "listen",
    "tls",
    "insecure",
    "router",
    "te.solver",
    "demand.counters",
    "demand.interval_s",
    "demand.ipfix",
    "debug",
    "metrics",
    "mqtt",
)


async def reload_on_hangup(bus: Bus, path: Path) -> None:
    hangup = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)
    while await hangup.wait():
        hangup.clear()
        try:
            config = await asyncio.to_thread(load_config, path, AgentConfig)
        except InputError as error:
            bus.report("config", "config", [f"keeping the last good config: {error}"])
        else:
            apply_config(bus, config)


def apply_config(bus: Bus, new: AgentConfig) -> None:
    old = bus.config.value
    postponed = [key for key in NEEDS_RESTART if _get(old, key) != _get(new, key)]
    for key in postponed:
        new = _with(new, key, _get(old, key))
    if new.insecure:
        new = _with(new, "signatures", old.signatures)
    changed = [key for key in AgentConfig.model_fields if getattr(old, key) != getattr(new, key)]
    configure_logging(new.log)
    bus.config.publish(new)
    bus.note("config", f"reloaded: {', '.join(changed) or 'nothing'} changed")
    bus.report(
        "config", "config", [f"the new `{key}` takes effect only after a restart" for key in postponed]
    )


def _get(config: BaseModel, dotted: str) -> Any:
    return reduce(getattr, dotted.split("."), config)


def _with(config: Model, dotted: str, value: Any) -> Model:
    key, _, rest = dotted.partition(".")
    return config.model_copy(update={key: _with(getattr(config, key), rest, value) if rest else value})
