"""Wires the modules to the bus and runs them."""

import asyncio
import contextlib
import gc
import sys
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import structlog

import dsdn_agent
from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig
from dsdn_agent.debug.event_file import EventFile
from dsdn_agent.debug.journal import keep_journal
from dsdn_agent.debug.service import DebugService
from dsdn_agent.event_loop import LoopRuntime
from dsdn_agent.exchange.service import ExchangeService
from dsdn_agent.health.alarms import follow_alarms
from dsdn_agent.health.certificate import watch_certificate
from dsdn_agent.health.core import HealthMonitor
from dsdn_agent.json_file import JsonFile
from dsdn_agent.local_state.service import LocalStateService
from dsdn_agent.pathing.probe_service import ProbeSockets
from dsdn_agent.pathing.service import PathingService
from dsdn_agent.platform import platform_of
from dsdn_agent.policy.book import PolicyBook
from dsdn_agent.policy.stored import POLICY_FILE_NAME, StoredPolicies
from dsdn_agent.programmer.service import ProgrammerService
from dsdn_agent.reload import reload_on_hangup
from dsdn_agent.runtime import Runtime
from dsdn_agent.statedb.core import StateDb
from dsdn_agent.statedb.state_file import StateFile
from dsdn_core.config import load_config
from dsdn_core.daemon import run_daemon
from dsdn_core.errors import InputError, OperationError
from dsdn_core.log import configure_logging

log = structlog.get_logger()

Job = Callable[[], Coroutine[Any, Any, None]]


def main(config_path: Path) -> None:
    config = load_config(config_path, AgentConfig)
    configure_logging(config.log)
    # Planning runs in a thread on large networks, and hellos wait this long for their turn.
    sys.setswitchinterval(0.001)
    # A collection stops every thread. So young ones are frequent and short, and a full one, which finds
    # nothing in our large tables, is rare.
    gc.collect()
    gc.freeze()
    gc.set_threshold(2000, 3, 100_000)
    run_daemon(_run_with_reload(config, config_path))
    log.info("stopped; the router keeps forwarding")


async def run_agent(bus: Bus) -> None:
    """If any module fails, the agent exits: a restart loses no traffic, and a half-alive agent might."""
    config = bus.config.value
    platform = platform_of(config.router)
    with contextlib.closing(StateFile(config.state_dir)) as state_file:
        stored = state_file.load(config.router_id)
        async with _task_group() as tasks:
            runtime = LoopRuntime(tasks)
            # Steps are woken in this order, and after a failure the Programmer's is the most urgent.
            programmer = ProgrammerService(bus, runtime, platform)
            exchange = ExchangeService(bus, runtime, platform, stored.own_links())
            local_state = LocalStateService(bus, runtime, platform, stored.rates(), stored.foreign_bps)
            StateDb(bus, runtime, stored, state_file.save)
            policy_file = JsonFile(config.state_dir / POLICY_FILE_NAME, StoredPolicies)
            policies = PolicyBook(
                bus, runtime, policy_file.load(), policy_file.save, exchange.verifier, time.time
            )
            pathing = PathingService(bus, runtime)
            probes = ProbeSockets(bus, platform, exchange.hello_socket)
            HealthMonitor(bus, runtime, dsdn_agent.version(), stored.edge_ports)
            debug = [
                DebugService(
                    bus,
                    endpoint,
                    programmer.audit,
                    pathing.ask_solver,
                    probes,
                    platform,
                    exchange.give_command,
                    policies,
                )
                for endpoint in config.debug_endpoints
            ]
            event_file = EventFile(config.state_dir)
            jobs: list[Job] = [
                partial(keep_journal, bus, event_file.load()),
                partial(event_file.keep, bus),
                *(service.run for service in (local_state, exchange, pathing, programmer)),
                *(service.run for service in debug),
                partial(probes.run, runtime),
                *_optional_modules(bus, runtime),
            ]
            if config.tls:
                jobs.append(partial(watch_certificate, bus, config.tls.files()))
            if platform.profile.kernel_routing:
                jobs.append(partial(follow_alarms, bus, platform))
            bus.note("config", f"the agent has started, as dsdn {dsdn_agent.version()}")
            for job in jobs:
                tasks.create_task(job())
            log.info(
                "started", router=config.router_id, platform=config.router.platform, tls=not config.insecure
            )


def _optional_modules(bus: Bus, runtime: Runtime) -> Iterator[Job]:
    """Each is imported only if it is configured, which keeps a plain agent small."""
    config = bus.config.value
    if config.demand.ipfix:
        from dsdn_agent.local_state.ipfix.collector import collect_ipfix

        yield partial(collect_ipfix, bus, runtime, config.demand.ipfix)
    if config.metrics:
        from dsdn_agent.telemetry.metrics import serve_metrics

        yield partial(serve_metrics, bus, config.metrics)
    if config.mqtt:
        from dsdn_agent.telemetry.mqtt import MqttBridge

        yield MqttBridge(bus, config.mqtt).run


async def _run_with_reload(config: AgentConfig, path: Path) -> None:
    bus = Bus(config)
    async with _task_group() as tasks:
        tasks.create_task(reload_on_hangup(bus, path))
        tasks.create_task(run_agent(bus))


@contextlib.asynccontextmanager
async def _task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """Raises an error that is meant for people as it is, not wrapped in a group."""
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
    except* (InputError, OperationError) as errors:
        raise errors.exceptions[0] from None
