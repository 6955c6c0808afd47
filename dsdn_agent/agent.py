"""Wires the modules to the bus and runs them."""

import asyncio
import contextlib
import gc
import sys
from collections.abc import Callable, Coroutine, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig
from dsdn_agent.debug.journal import keep_journal
from dsdn_agent.debug.service import DebugService
from dsdn_agent.exchange.service import NodeStateExchange
from dsdn_agent.local_state.service import LocalState
from dsdn_agent.pathing.probe_service import PathProbes
from dsdn_agent.pathing.service import Pathing
from dsdn_agent.platform import platform_of
from dsdn_agent.programmer.service import Programmer
from dsdn_agent.reload import reload_on_hangup
from dsdn_agent.statedb.service import StateDb
from dsdn_agent.statedb.state_file import StateFile
from dsdn_core.config import load_config
from dsdn_core.daemon import run_daemon
from dsdn_core.errors import InputError, OperationError
from dsdn_core.log import configure_logging

log = structlog.get_logger()


def main(config_path: Path) -> None:
    config = load_config(config_path, AgentConfig)
    configure_logging(config.log)
    # Planning runs in a thread on large networks, and hellos wait this long for their turn.
    sys.setswitchinterval(0.001)
    # A full collection stops every thread, and our large tables hold no cycles.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
    run_daemon(_run_with_reload(config, config_path))
    log.info("stopped; the router keeps forwarding")


async def run_agent(bus: Bus) -> None:
    """If any module fails, the agent exits: a restart loses no traffic, and a half-alive agent might."""
    config = bus.config.value
    platform = platform_of(config.router)
    with contextlib.closing(StateFile(config.state_dir)) as state_file:
        stored = state_file.load(config.router_id)
        pathing, programmer = Pathing(bus), Programmer(bus, platform)
        modules = [
            LocalState(bus, platform, stored.rates()).run,
            NodeStateExchange(bus, platform, stored.own_links()).run,
            StateDb(bus, state_file, stored).run,
            pathing.run,
            programmer.run,
            PathProbes(bus, platform).run,
            DebugService(bus, programmer.audit, pathing.ask_solver, platform).run,
            *_optional_modules(bus),
        ]
        log.info("started", router=config.router_id, platform=config.router.platform, tls=not config.insecure)
        await _together(keep_journal(bus), *(run() for run in modules))


def _optional_modules(bus: Bus) -> Iterator[Callable[[], Coroutine[Any, Any, None]]]:
    """Each is imported only if it is configured, which keeps a plain agent small."""
    config = bus.config.value
    if config.demand.ipfix:
        from dsdn_agent.local_state.ipfix.collector import IpfixCollector

        yield IpfixCollector(bus, config.demand.ipfix).run
    if config.metrics:
        from dsdn_agent.telemetry.metrics import serve_metrics

        yield partial(serve_metrics, bus, config.metrics)
    if config.mqtt:
        from dsdn_agent.telemetry.mqtt import MqttBridge

        yield MqttBridge(bus, config.mqtt).run


async def _run_with_reload(config: AgentConfig, path: Path) -> None:
    bus = Bus(config)
    await _together(reload_on_hangup(bus, path), run_agent(bus))


async def _together(*jobs: Coroutine[Any, Any, None]) -> None:
    try:
        async with asyncio.TaskGroup() as tasks:
            for job in jobs:
                tasks.create_task(job)
    except* (InputError, OperationError) as errors:
        raise errors.exceptions[0] from None
