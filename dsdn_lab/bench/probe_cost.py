"""The processor time that link probes take on a router with four links."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

from dsdn_core.errors import OperationError
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab, small_network
from dsdn_lab.lab import configs, processes, startup
from dsdn_lab.lab.state import LabRouter

_THREAD = "dsdn-probes"
_HUBS = "east", "west"
# Twice the longest period of anything that is done for the probes.
_WATCH_S = 20
# For the probes to start or to stop, and for the first measurements of each link.
_SETTLE_S = 8


async def run(announce: Announce) -> list[Figure]:
    """A probe's whole round trip runs on its sender's thread, which so pays for returning a neighbour's.

    Two routers have the same four neighbours, and take turns to probe. The other is watched at the same
    time, since the machine's speed varies by more than the probes cost.
    """
    announce("the probes' cost to a router with four links")
    cables = [(hub, f"leaf{number}", 10) for hub in _HUBS for number in range(4)]
    async with startup.running(small_network(cables, 10**10), dsdn_lab()) as lab:
        east, west = map(lab.router, _HUBS)
        thread, added = zip(await _turn(east, west), await _turn(west, east), strict=True)
    return [
        Figure("probes_cpu", "the probes' thread on four links, of a core", "%", thread, at_most=1),
        Figure("probes_cpu_all", "all they add to its router and agent", "%", added, at_most=1),
    ]


async def _turn(probing: LabRouter, other: LabRouter) -> tuple[float, float]:
    """What the thread takes, and what the one router's daemons take beyond the other's."""
    configs.reconfigure(probing, "link_probes.enabled=true")
    configs.reconfigure(other, "link_probes.enabled=false")
    await asyncio.sleep(_SETTLE_S)
    if not (prober := _threads(probing, "router", _THREAD)):
        raise OperationError("the router sends no link probes")
    if _threads(other, "router", _THREAD):
        raise OperationError("the router's link probes did not stop")
    thread, with_probes, without = await asyncio.gather(
        _percent_of_a_core(prober), _percent_of_daemons(probing), _percent_of_daemons(other)
    )
    return thread, with_probes - without


def _threads(router: LabRouter, daemon: str, name: str = "") -> list[Path]:
    threads = Path(f"/proc/{processes.running_pid(router.path(daemon))}/task").iterdir()
    return [thread for thread in threads if name in (thread / "comm").read_text()]


async def _percent_of_daemons(router: LabRouter) -> float:
    return await _percent_of_a_core([*_threads(router, "router"), *_threads(router, "agent")])


async def _percent_of_a_core(threads: Sequence[Path]) -> float:
    before, started = _seconds_run(threads), time.monotonic()
    await asyncio.sleep(_WATCH_S)
    after = _seconds_run(threads)
    return 100 * sum(after[thread] - before[thread] for thread in after) / (time.monotonic() - started)


def _seconds_run(threads: Sequence[Path]) -> dict[Path, float]:
    """Of those that have not ended."""
    seconds = {}
    for thread in threads:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            seconds[thread] = int((thread / "schedstat").read_text().split()[0]) / 10**9
    return seconds
