"""What traffic loses when links and routers fail and come back, with dSDN and with FRR's IS-IS."""

import asyncio
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from dsdn_lab.bench import false_alarms, outages, probe_cost, revocation
from dsdn_lab.bench.failures import Failure, Failures
from dsdn_lab.bench.figures import BFD_INTERVALS_MS, Announce, Figure, dsdn_lab, frr_lab
from dsdn_lab.bench.outages import Trial
from dsdn_lab.lab import frr, links, startup
from dsdn_lab.lab.agents import Agents
from dsdn_topology.formats import read_network
from dsdn_topology.network import Network

DEFAULT_TRIALS = 10

_Cases = Mapping[str, Sequence[Failure]]
_Trials = Mapping[str, Sequence[Trial]]


class _Outage(NamedTuple):
    text: str
    of: Literal["every link", "link", "router", "two links"]
    fault: links.LinkState
    at_most_ms: int
    headless: bool = False
    with_frr: bool = False
    # The time until traffic is back, in place of how much was lost.
    until_back: bool = False


_OUTAGES = {
    "carrier": _Outage("lost to a carrier loss", "every link", "down", 10, with_frr=True),
    "headless": _Outage("lost to a carrier loss, headend stopped", "link", "down", 10, headless=True),
    "silent": _Outage("lost to a silent failure", "link", "drop", 50, with_frr=True),
    "router_headless": _Outage(
        "lost to a router's carriers, headend stopped", "router", "down", 10, headless=True, with_frr=True
    ),
    "router_silent": _Outage("lost to a router that goes silent", "router", "drop", 50, with_frr=True),
    "router": _Outage("back after a router loses all links", "router", "down", 250, until_back=True),
    "two_links": _Outage("back after two links are cut", "two links", "down", 250, until_back=True),
}


@dataclass(frozen=True)
class Options:
    rows: Collection[str]
    # Left out, carrier loss is tried on every link, and the rest ten times.
    trials: int | None
    busy_seconds: float
    # FRR runs once with each.
    bfd_intervals_ms: Sequence[int]
    delays: bool


async def run(options: Options, announce: Announce) -> list[Figure]:
    network, figures = read_network("abilene"), []
    if any(row in options.rows for row in (*_OUTAGES, "new_paths")):
        figures += await _outages(network, options, announce)
    if "revoked" in options.rows:
        cases = Failures(network).of_each_router()[: options.trials or DEFAULT_TRIALS]
        figures += await revocation.run(network, cases, options.delays, announce)
    if "false_alarms" in options.rows and options.busy_seconds:
        timers = options.bfd_intervals_ms
        figures += await false_alarms.run(network, options.busy_seconds, timers, options.delays, announce)
    if "probes_cpu" in options.rows:
        figures += await probe_cost.run(announce)
    return figures


async def _outages(network: Network, options: Options, announce: Announce) -> list[Figure]:
    failures = Failures(network)
    pools = _pools(failures, options.trials)
    cases = {row: pools[outage.of] for row, outage in _OUTAGES.items() if row in options.rows}
    announce("starting Abilene")
    ours: dict[str, list[Trial]] = {row: [] for row in cases}
    moved = []
    async with (
        startup.running(network, replace(dsdn_lab(), delays=options.delays)) as lab,
        Agents(lab) as agents,
    ):
        for row, outage in ((row, _OUTAGES[row]) for row in cases):
            announce(outage.text)
            for case in cases[row]:
                ours[row].append(
                    await outages.headless_trial(agents, case, outage.fault)
                    if outage.headless
                    else await outages.trial(lab, case, outage.fault, agents.converged)
                )
        if "new_paths" in options.rows:
            announce("changes of paths")
            moved = [await outages.lost_to_new_paths(agents, case) for case in pools["link"]]

    shared = {row: some for row, some in cases.items() if _OUTAGES[row].with_frr}
    by_frr = {
        interval: await _with_frr(network, shared, interval, options.delays, announce)
        for interval in options.bfd_intervals_ms
        if shared
    }
    sides = [ours, *(by_frr.get(interval, {}) for interval in BFD_INTERVALS_MS)]
    figures: list[Figure] = []
    for row, some in cases.items():
        round_trips = [failures.round_trip_ms(case) for case in some] if options.delays else []
        figures += _figures_of(row, [side.get(row, ()) for side in sides], round_trips)
    returns = [[trial.lost_on_return for trials in side.values() for trial in trials] for side in sides]
    return [
        *figures,
        _figure("return", "lost when links come back", returns, 0),
        Figure("new_paths", "lost to a drain and an undrain", "ms", moved, (), 0, every_trial=True),
    ]


def _pools(failures: Failures, trials: int | None) -> _Cases:
    def take(some: Sequence[Failure]) -> list[Failure]:
        return list(itertools.islice(itertools.cycle(some), trials or DEFAULT_TRIALS))

    each_link = failures.of_each_link()
    return {
        "every link": take(each_link) if trials else each_link,
        "link": take(each_link),
        "router": take(failures.of_each_router()),
        "two links": take(failures.of_two_links()),
    }


async def _with_frr(
    network: Network, cases: _Cases, bfd_ms: int, delays: bool, announce: Announce
) -> _Trials:
    """FRR has no headend to stop."""
    async with startup.running(network, frr_lab(bfd_ms, delays)) as lab:

        async def settle() -> None:
            await frr.converged(lab, 60)
            await asyncio.sleep(frr.QUIET_S)

        await settle()
        trials = {}
        for row, some in cases.items():
            announce(f"FRR with BFD at {bfd_ms} ms: {_OUTAGES[row].text}")
            trials[row] = [await outages.trial(lab, case, _OUTAGES[row].fault, settle) for case in some]
    return trials


def _figures_of(
    row: str, sides: Sequence[Sequence[Trial]], round_trips_ms: Sequence[float]
) -> Iterator[Figure]:
    """Where links have delays, the goal is for what is left after each trial's own round trip."""
    outage = _OUTAGES[row]
    samples = [[trial.back_after_ms if outage.until_back else trial.lost for trial in side] for side in sides]
    yield _figure(row, outage.text, samples, None if round_trips_ms else outage.at_most_ms)
    if round_trips_ms:
        beyond = [
            [max(0, ms - trip) for ms, trip in zip(side, round_trips_ms, strict=False)] for side in samples
        ]
        yield _figure(f"{row}_beyond", "the same, less the link's round trip", beyond, outage.at_most_ms)


def _figure(key: str, text: str, sides: Sequence[Sequence[float]], at_most: int | None) -> Figure:
    ours, slow, fast = sides
    return Figure(key, text, "ms", ours, slow, at_most, every_trial=True, second_peer_samples=fast)
