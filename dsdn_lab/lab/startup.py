"""Brings a lab up. Whatever goes wrong on the way, nothing is left behind."""

import asyncio
import contextlib
import functools
import itertools
import os
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path

from dsdn_agent.config import AgentConfig
from dsdn_core.errors import OperationError
from dsdn_core.proto import debug_pb2
from dsdn_lab.lab import configs, frr, links, namespaces, plan, processes, state, wires
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.plan import LabOptions
from dsdn_lab.lab.state import Lab, LabRouter
from dsdn_lab.lab.teardown import down
from dsdn_topology.formats import to_yaml
from dsdn_topology.network import Network

# Told what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]
_Starter = Callable[[LabRouter], Awaitable[None]]


def _quiet(step: str, done: int, total: int) -> None:
    pass


async def up(network: Network, options: LabOptions, progress: Progress = _quiet) -> Lab:
    """Returns when the network has converged."""
    network = plan.prepare(network)
    lab = plan.lay_out(network, options, state.scratch_root() / f"dsdn-lab-{secrets.token_hex(4)}")
    if options.frr:
        frr.require_installed()
    try:
        state.register(lab)
    except OSError as error:
        raise OperationError(
            f"cannot record the lab in {state.state_directory()}: {error.strerror}"
        ) from None
    try:
        progress("laying links", 0, 1)
        config = _write_files(lab, network, options)
        # The fork servers load their code while the links are laid.
        with _starters(lab, options) as starters:
            if lab.forwarder == "ebpf":
                await _lay_links(lab, config)
            await _start_all(lab, starters, progress)
        progress("converging", 0, 1)
        await _converge(lab, network, options)
    except BaseException as error:
        down(lab)
        if isinstance(error, OSError):
            raise OperationError(f"cannot bring the lab up: {error}") from None
        raise
    return lab


@contextlib.asynccontextmanager
async def running(network: Network, options: LabOptions, progress: Progress = _quiet) -> AsyncIterator[Lab]:
    lab = await up(network, options, progress)
    try:
        yield lab
    finally:
        down(lab)


def _write_files(lab: Lab, network: Network, options: LabOptions) -> AgentConfig:
    Path(lab.directory).mkdir(mode=0o700)
    lab.path("network.yaml").write_text(to_yaml(network), encoding="utf-8")
    links.record(lab, lab.links, "down")
    return configs.write_all(lab, network, options)


async def _lay_links(lab: Lab, config: AgentConfig) -> None:
    from dsdn_lab.lab import wiring

    lab.path("bpf").mkdir()
    namespaces.mount("bpf", lab.path("bpf"), "bpf")
    await wiring.build(lab, config.edge_mtu, configs.class_marks(config))
    if any(end.delay_ms for link in lab.links for end in link.ends):
        await wires.apply(lab)


@contextlib.contextmanager
def _starters(lab: Lab, options: LabOptions) -> Iterator[list[_Starter]]:
    with contextlib.ExitStack() as stack:
        # Agents last: each finds its router and solver serving, and never has to retry.
        daemons = ("router", "solver", "agent") if options.dsdn else ()
        starters: list[_Starter] = [
            stack.enter_context(contextlib.closing(processes.ForkServer(lab, daemon))).start
            for daemon in daemons
        ]
        yield (
            [*starters, functools.partial(frr.start, lab, options.bfd_interval_ms)]
            if options.frr
            else starters
        )


async def _start_all(lab: Lab, starters: list[_Starter], progress: Progress) -> None:
    jobs = list(itertools.product(starters, lab.routers))
    total = len(jobs)

    async def work() -> None:
        while jobs:
            progress("starting processes", total - len(jobs), total)
            start, router = jobs.pop(0)
            await start(router)

    # More at once would be no quicker, and would starve those that are already running.
    workers = [asyncio.create_task(work()) for _ in range(2 * len(os.sched_getaffinity(0)))]
    try:
        await asyncio.gather(*workers)
    finally:
        for worker in workers:
            worker.cancel()
        await asyncio.wait(workers)


async def _converge(lab: Lab, network: Network, options: LabOptions) -> None:
    """Links come up together and last, so that the network converges once, and not once for each router."""
    if lab.forwarder == "memory":
        relay = lab.path("relay")
        processes.spawn(lab, [*processes.PYTHON, "-m", "dsdn_lab.lab.relay", f"{relay}.json"], relay)
        await processes.wait_until_serving(relay, relay.with_suffix(".sock"), "the relay of hellos")
    await links.set_state(lab, lab.links, "up")
    timeout_s = 90 + 5 * len(lab.routers)
    if lab.forwarder == "ebpf":
        from dsdn_lab.lab import wiring

        await wiring.hosts_ready(lab)
    if options.frr:
        await frr.converged(lab, timeout_s)
    if options.dsdn:
        async with Agents(lab) as agents:
            for router in network.routers:
                if router.drained:
                    await agents.call(router.name, "Drain", debug_pb2.DrainRequest())
            await agents.converged(timeout_s, check=lambda: _require_all_running(lab))
            if options.policies:
                await agents.apply_policies(options.policies, timeout_s)


def _require_all_running(lab: Lab) -> None:
    for router in lab.routers:
        for daemon, pid in processes.pids(router).items():
            if pid is None:
                log = processes.log_tail(router.path(daemon))
                raise OperationError(f"the {daemon} of {router.name!r} has ended. {log}")
