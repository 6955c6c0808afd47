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
_WATCH_S = 5
# For the probes to start or to stop, and for the first search of each link's MTU.
_SETTLE_S = 2


async def run(announce: Announce) -> list[Figure]:
    """A probe's whole round trip runs on its sender's thread, which so pays for returning a neighbour's."""
    announce("the probes' cost to a router with four links")
    star = small_network([("hub", f"leaf{number}", 10) for number in range(4)], 10**10)
    async with startup.running(star, dsdn_lab()) as lab:
        hub = lab.router("hub")
        await asyncio.sleep(_SETTLE_S)
        if not (prober := _threads(hub, "router", _THREAD)):
            raise OperationError("the router sends no link probes")
        thread, with_probes = await asyncio.gather(_percent_of_a_core(prober), _percent_of_daemons(hub))
        configs.reconfigure(hub, "link_probes.enabled=false")
        await asyncio.sleep(_SETTLE_S)
        if _threads(hub, "router", _THREAD):
            raise OperationError("the router's link probes did not stop")
        without = await _percent_of_daemons(hub)
    return [
        Figure("probes_cpu", "the probes' thread on four links, of a core", "%", [thread], at_most=1),
        Figure(
            "probes_cpu_all", "all they add to its router and agent", "%", [with_probes - without], at_most=1
        ),
    ]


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
