"""How soon a lab is up, how soon every router has answered a change, and what an idle router costs."""

import asyncio
import contextlib
import itertools
import os
import socket
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from dsdn_core.errors import OperationError
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab, peer_lab
from dsdn_lab.lab import frr, links, namespaces, processes, startup
from dsdn_lab.lab.agents import Agents, programmed_at
from dsdn_lab.lab.state import Lab, LabLink
from dsdn_topology.formats import read_network

# Asking the agents takes processor time from them, so nobody asks for this long after a change.
_HANDS_OFF_S = 0.6
_RTMGRP_ROUTES = 0x40 | 0x400


@dataclass
class _Usage:
    """One value for each router."""

    cpu_percent: list[float] = field(default_factory=list)
    megabytes: list[float] = field(default_factory=list)


async def run(
    trials: int, idle_seconds: float, large: bool, with_frr: bool, announce: Announce
) -> list[Figure]:
    network = read_network("abilene")
    announce("starting Abilene")
    started = time.monotonic()
    async with startup.running(network, dsdn_lab()) as lab, Agents(lab) as agents:
        up_s = time.monotonic() - started
        announce("restarting each process")
        await _restart_all(agents)
        announce(f"idling for {idle_seconds:g} s")
        agent, solver, router = await _usage(lab, [[daemon] for daemon in processes.DAEMONS], idle_seconds)
        announce(f"cutting and restoring {trials} links")
        timings = [await _time_link(agents, link) for link in _links_to_cut(lab, trials)]
    cut_ms, adjacency_ms, carrier_ms = zip(*timings, strict=True)

    frr_cut_ms, isis = [], _Usage()
    if with_frr:
        announce("the same with FRR")
        async with startup.running(network, peer_lab(frr=True)) as lab:
            [isis] = await _usage(lab, [["zebra", "isisd", "bfdd"]], idle_seconds / 2)
            frr_cut_ms = [await _time_frr(lab, link) for link in _links_to_cut(lab, trials)]

    figures = [
        Figure("abilene_up", "Abilene up and converged", "s", [up_s], at_most=20),
        Figure(
            "carrier_loss",
            "carrier lost to all reprogrammed",
            "ms",
            cut_ms,
            frr_cut_ms,
            250,
            every_trial=True,
        ),
        Figure(
            "adjacency_up", "adjacency up to all reprogrammed", "ms", adjacency_ms, (), 250, every_trial=True
        ),
        Figure("carrier_back", "carrier back to all reprogrammed", "ms", carrier_ms),
        Figure(
            "agent_cpu",
            "idle agent, of a core",
            "%",
            agent.cpu_percent,
            isis.cpu_percent,
            2,
            every_trial=True,
        ),
        Figure(
            "agent_memory",
            "idle agent, resident",
            "MB",
            agent.megabytes,
            isis.megabytes,
            80,
            every_trial=True,
        ),
        Figure("solver_cpu", "idle solver, of a core", "%", solver.cpu_percent),
        Figure("solver_memory", "idle solver, resident", "MB", solver.megabytes),
        Figure("router_cpu", "idle router, of a core", "%", router.cpu_percent),
        Figure("router_memory", "idle router, resident", "MB", router.megabytes),
    ]
    if large:
        announce("starting Geant2012")
        started = time.monotonic()
        async with startup.running(read_network("geant2012"), dsdn_lab()):
            figures.append(
                Figure("geant_up", "Geant2012 up and converged", "s", [time.monotonic() - started])
            )
    return figures


async def _restart_all(agents: Agents) -> None:
    """A forked process has touched fewer pages than one that was started, and would look smaller."""
    for router in agents.lab.routers:
        for daemon in processes.DAEMONS:
            processes.stop(router, daemon)
        await asyncio.gather(*(processes.start(agents.lab, router, daemon) for daemon in processes.DAEMONS))
    await agents.converged()


def _links_to_cut(lab: Lab, trials: int) -> Iterator[LabLink]:
    return itertools.islice(itertools.cycle(lab.links), trials)


async def _time_link(agents: Agents, link: LabLink) -> tuple[float, float, float]:
    """Milliseconds to the last router's last write: from the cut, the new adjacency, and the new carrier."""
    cut, _, rerouted = await _change(agents, link, "down")
    carrier, adjacency, restored = await _change(agents, link, "up")
    return (rerouted - cut) * 1000, (restored - adjacency) * 1000, (restored - carrier) * 1000


async def _change(agents: Agents, link: LabLink, state: links.LinkState) -> tuple[float, float, float]:
    """When the link was changed, when the first router knew, and when the last had finished."""
    changed = time.time()
    await links.set_state(agents.lab, [link], state)
    await asyncio.sleep(_HANDS_OFF_S)
    await agents.converged()
    events = await agents.topology_events(changed)
    if silent := {router.name for router in agents.lab.routers} - {event.router for event in events}:
        raise OperationError(f"{min(silent)!r} recorded no event for a link that went {state}")
    return changed, min(event.time_unix for event in events), max(map(programmed_at, events))


async def _time_frr(lab: Lab, link: LabLink) -> float:
    """FRR has no such events, so this is the time to the last change in any kernel's routes."""
    with _route_changes(lab) as times:
        cut = time.monotonic()
        await links.set_state(lab, [link], "down")
        await asyncio.sleep(1)
    await links.set_state(lab, [link], "up")
    await frr.converged(lab, 60)
    await asyncio.sleep(frr.QUIET_S)
    return (max(times, default=cut) - cut) * 1000


@contextlib.contextmanager
def _route_changes(lab: Lab) -> Iterator[list[float]]:
    loop, times = asyncio.get_running_loop(), list[float]()

    def note(monitor: socket.socket) -> None:
        with contextlib.suppress(OSError):
            monitor.recv(65536)
        times.append(time.monotonic())

    with contextlib.ExitStack() as stack:
        for router in lab.routers:
            monitor = stack.enter_context(
                namespaces.socket_in(router.namespace, socket.AF_NETLINK, socket.SOCK_RAW)
            )
            monitor.bind((0, _RTMGRP_ROUTES))
            loop.add_reader(monitor, note, monitor)
            stack.callback(loop.remove_reader, monitor)
        yield times


async def _usage(lab: Lab, groups: Sequence[Sequence[str]], seconds: float) -> list[_Usage]:
    """For each group of daemons, what they use together on each router."""

    def read(daemons: Sequence[str]) -> list[tuple[float, float]]:
        pids = [
            [processes.running_pid(router.path(daemon)) or 0 for daemon in daemons] for router in lab.routers
        ]
        return [(sum(map(_cpu_seconds, each)), sum(map(_megabytes, each))) for each in pids]

    await asyncio.sleep(2)
    before = [read(group) for group in groups]
    await asyncio.sleep(seconds)
    return [
        _Usage(
            [100 * (end[0] - start[0]) / seconds for start, end in zip(first, last, strict=True)],
            [megabytes for _, megabytes in last],
        )
        for first, last in zip(before, map(read, groups), strict=True)
    ]


def _cpu_seconds(pid: int) -> float:
    user, system = _stat(pid)[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _megabytes(pid: int) -> float:
    return int(_stat(pid)[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def _stat(pid: int) -> list[str]:
    if not (fields := processes.stat_fields(pid)):
        raise OperationError("a daemon of the lab has ended")
    return fields
