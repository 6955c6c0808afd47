"""The simulator beside a real lab: the same failures, the paths that they end on, and the time taken."""

import asyncio
import time
from dataclasses import dataclass, replace
from typing import Any

from google.protobuf.json_format import MessageToDict

from dsdn_core.proto.debug_pb2 import EventTable
from dsdn_core.text import Source
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab
from dsdn_lab.lab import links, startup
from dsdn_lab.lab.agents import Agents, programmed_at
from dsdn_sim.simulator.delays import Delays, measured_delays
from dsdn_sim.simulator.events import single_failures
from dsdn_sim.simulator.run import Outcome, Setup, Simulator
from dsdn_topology.formats import read_network
from dsdn_topology.gravity import gravity_demands
from dsdn_topology.network import Network

# For each source, target and class, the interfaces of each path with its weight.
PathTable = dict[tuple[str, str, str], set[tuple[tuple[str, ...], int]]]

# Shortest paths overload, so that TE has choices to make.
_UTILISATION = 1.1
# No link fails silently here, and a busy machine must not make it seem that one has.
_SETTINGS = ("hello.multiplier=100", "demand.counters=false")


@dataclass(frozen=True)
class Trial:
    paths: PathTable
    # From the first router's knowing to the last one's last write.
    convergence_ms: float
    events: list[EventTable.Row]


def abilene() -> Network:
    """A lab's links have no delay."""
    network = read_network("abilene")
    network = replace(network, links=tuple(replace(link, delay_ms=0.0) for link in network.links))
    return network.with_demands(gravity_demands(network, _UTILISATION, mixed=True))


async def run(failures: int, announce: Announce) -> list[Figure]:
    network = abilene()
    announce(f"cutting {failures} links of Abilene")
    trials = await in_lab(network, failures, hands_off_s=0.6)
    announce("simulating the same")
    events = [MessageToDict(event) for trial in trials for event in trial.events]
    fitted = in_simulator(network, failures, measured_delays(Source("the lab", ""), events, network))
    assumed = in_simulator(network, failures, Delays())
    same = sum(trial.paths == path_table(network, each) for trial, each in zip(trials, assumed, strict=True))
    measured = [trial.convergence_ms for trial in trials]

    def modelled(outcomes: list[Outcome]) -> list[float]:
        return [1000 * each["systems"]["dsdn"]["convergence_s"] for each in outcomes]

    return [
        Figure("same_paths", "failures that end on the lab's paths", "", [same], at_least=failures),
        Figure("assumed", "convergence, modelled on the default delays", "ms", modelled(assumed), measured),
        Figure("fitted", "convergence, modelled on this lab's events", "ms", modelled(fitted), measured),
    ]


async def in_lab(network: Network, failures: int, hands_off_s: float = 0) -> list[Trial]:
    """Asking the agents slows them, so nobody asks for `hands_off_s` after a cut."""
    options = replace(dsdn_lab(*_SETTINGS), forwarder="memory", configured_demand=True)
    wanted, trials = {row[:3] for row in network.demand_rows()}, []
    async with startup.running(network, options) as lab, Agents(lab) as agents:
        for link in lab.links[:failures]:
            cut = time.time()
            await links.set_state(lab, [link], "down")
            await asyncio.sleep(hands_off_s)
            await agents.converged()
            events = await agents.topology_events(cut)
            took = max(map(programmed_at, events)) - min(event.time_unix for event in events)
            rows = [row for table in (await agents.call_all("ListPaths")).values() for row in table.routes]
            paths = {
                key: {(tuple(path.interfaces), path.weight) for path in row.paths}
                for row in rows
                if (key := (row.router, row.target, row.traffic_class)) in wanted
            }
            trials.append(Trial(paths, 1000 * took, events))
            await links.set_state(lab, [link], "up")
            await agents.converged()
    return trials


def in_simulator(network: Network, failures: int, delays: Delays) -> list[Outcome]:
    # The lab's clock starts when a router has noticed.
    simulator = Simulator(Setup(network, delays.model_copy(update={"detect_ms": (0,)}), paths=True))
    runs = single_failures(network, ["link"])[:failures]
    return [outcome for events in runs for outcome in simulator.play(events)]


def path_table(network: Network, outcome: Outcome) -> PathTable:
    def named(path: dict[str, Any]) -> tuple[tuple[str, ...], int]:
        return tuple(network.interfaces[link] for link in path["links"]), path["weight"]

    return {
        (flow["source"], flow["target"], flow["class"]): set(map(named, flow["paths"]))
        for flow in outcome["paths"]
    }
