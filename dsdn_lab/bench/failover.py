"""What traffic loses when links fail and come back, with dSDN and with FRR's IS-IS."""

import asyncio
import itertools
import os
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from dsdn_core.errors import OperationError
from dsdn_core.proto import debug_pb2
from dsdn_lab.bench.failures import Failure, Failures
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab, peer_lab
from dsdn_lab.lab import frr, links, processes, startup, traffic
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.ports import packets
from dsdn_lab.lab.state import Lab, LabLink
from dsdn_lab.lab.traffic import Stream
from dsdn_topology.formats import read_network

Settle = Callable[[], Awaitable[None]]

DEFAULT_TRIALS = 10
_LEAD_IN_S = 0.15
_MOST_LEAD_INS = 100
# Several times any outage that either protocol should have.
_OUTAGE_WINDOW_S = 0.7
_BURN = "import sys, time\nend = time.monotonic() + float(sys.argv[1])\nwhile time.monotonic() < end: pass"


class Trial(NamedTuple):
    """A packet is a millisecond."""

    lost: int
    # From the cut to the last packet that was lost.
    back_after_ms: float
    lost_on_return: int


async def run(trials: int | None, busy_seconds: float, with_frr: bool, announce: Announce) -> list[Figure]:
    """With `trials` left out, carrier loss is tried on every link, and the rest ten times."""
    network = read_network("abilene")
    failures = Failures(network)
    count = trials or DEFAULT_TRIALS
    single = _take(failures.of_each_link(), count)
    every_link = single if trials else failures.of_each_link()

    announce("starting Abilene")
    async with (
        startup.running(network, dsdn_lab(f"hello.interval_ms={frr.BFD_INTERVAL_MS}")) as lab,
        Agents(lab) as agents,
    ):

        async def series(what: str, cases: Sequence[Failure], fault: links.LinkState) -> list[Trial]:
            announce(what)
            return [await _trial(lab, case, fault, agents.converged) for case in cases]

        carrier = await series("carrier loss", every_link, "down")
        silent = await series("silent failure", single, "drop")
        router = await series("all links of a router", _take(failures.of_each_router(), count), "down")
        double = await series("two links at once", _take(failures.of_two_links(), count), "down")
        announce("carrier loss, with the headend's agent and solver stopped")
        headless = [await _headless_trial(agents, case) for case in single]
        announce("changes of paths")
        moved = [await _lost_to_new_paths(agents, case) for case in single]
        alarms = []
        if busy_seconds:
            announce(f"every core busy for {busy_seconds:g} s")
            alarms.append(await _false_alarms(agents, busy_seconds))

    frr_carrier, frr_silent = [], []
    if with_frr:
        async with startup.running(network, peer_lab(frr=True)) as lab:
            await _frr_settled(lab)
            announce("FRR: carrier loss")
            frr_carrier = [await _trial(lab, case, "down", lambda: _frr_settled(lab)) for case in every_link]
            announce("FRR: silent failure")
            frr_silent = [await _trial(lab, case, "drop", lambda: _frr_settled(lab)) for case in single]

    returns = [trial.lost_on_return for trial in carrier + silent + router + double]
    frr_returns = [trial.lost_on_return for trial in frr_carrier + frr_silent]
    return [
        Figure("carrier", "lost to a carrier loss", "ms", _lost(carrier), _lost(frr_carrier), 10),
        Figure("headless", "the same, headend's agent and solver stopped", "ms", _lost(headless), (), 10),
        Figure("silent", "lost to a silent failure", "ms", _lost(silent), _lost(frr_silent), 175),
        Figure(
            "router", "back after a router loses all links", "ms", _back(router), (), 250, every_trial=True
        ),
        Figure("two_links", "back after two links are cut", "ms", _back(double), (), 250, every_trial=True),
        Figure("return", "lost when links come back", "ms", returns, frr_returns, 0, every_trial=True),
        Figure("new_paths", "lost to a drain and an undrain", "ms", moved, (), 0, every_trial=True),
        Figure("false_alarms", f"false alarms in {busy_seconds:g} busy seconds", "", alarms, (), 0),
    ]


def _take(failures: Sequence[Failure], count: int) -> list[Failure]:
    return list(itertools.islice(itertools.cycle(failures), count))


def _lost(trials: Sequence[Trial]) -> list[float]:
    return [trial.lost for trial in trials]


def _back(trials: Sequence[Trial]) -> list[float]:
    return [trial.back_after_ms for trial in trials]


async def _frr_settled(lab: Lab) -> None:
    await frr.converged(lab, 60)
    await asyncio.sleep(frr.QUIET_S)


async def _trial(lab: Lab, failure: Failure, fault: links.LinkState, settle: Settle) -> Trial:
    cut = [link for pair in failure.cut for link in lab.links_between(*pair)]
    async with traffic.playing(lab, [Stream(failure.source, failure.target)]) as probe:
        await _wait_until_carrying(lab, cut)
        cut_at = probe.now()
        await links.set_state(lab, cut, fault)
        await asyncio.sleep(frr.QUIET_S if lab.frr else _OUTAGE_WINDOW_S)
        restored_at = probe.now()
        await links.set_state(lab, cut, "up")
        await settle()
    [outcome] = probe.outcomes
    last_loss = outcome.last_loss(0, restored_at) or cut_at
    return Trial(outcome.lost(0, restored_at), max(0, last_loss - cut_at) * 1000, outcome.lost(restored_at))


async def _wait_until_carrying(lab: Lab, cut: Sequence[LabLink]) -> None:
    """A cut that the probe does not cross would lose nothing, and prove nothing."""
    for _ in range(_MOST_LEAD_INS):
        before = _packets_sent(lab, cut)
        await asyncio.sleep(_LEAD_IN_S)
        if _packets_sent(lab, cut) - before > 0.7 * _LEAD_IN_S * 1000:
            return
    raise OperationError(f"the probe does not cross the link {cut[0].a.router} – {cut[0].b.router}")


def _packets_sent(lab: Lab, cut: Sequence[LabLink]) -> int:
    ends = (end for link in cut for end in link.ends)
    return sum(packets(lab.router(end.router).namespace, end.interface).sent for end in ends)


async def _headless_trial(agents: Agents, failure: Failure) -> Trial:
    lab, headend = agents.lab, agents.lab.router(failure.source)

    async def restart() -> None:
        await asyncio.gather(*(processes.start(lab, headend, daemon) for daemon in ("solver", "agent")))
        await agents.converged()

    for daemon in ("agent", "solver"):
        processes.stop(headend, daemon)
    return await _trial(lab, failure, "down", restart)


async def _lost_to_new_paths(agents: Agents, failure: Failure) -> int:
    [(router, neighbor)] = failure.cut
    async with traffic.playing(agents.lab, [Stream(failure.source, failure.target)]) as probe:
        for undrain in (False, True):
            await agents.call(router, "Drain", debug_pb2.DrainRequest(neighbor=neighbor, undrain=undrain))
            await agents.converged()
    return probe.outcomes[0].lost()


async def _false_alarms(agents: Agents, seconds: float) -> int:
    """How often any adjacency went down, with one process spinning for each core."""

    async def flaps() -> int:
        tables = await agents.call_all("ListNeighbors")
        return sum(row.flaps for table in tables.values() for row in table.neighbors)

    before = await flaps()
    command = [*processes.PYTHON, "-c", _BURN, str(seconds)]
    for core in os.sched_getaffinity(0):
        processes.spawn(agents.lab, command, agents.lab.path(f"burner{core}"))
    await asyncio.sleep(seconds)
    return await flaps() - before
