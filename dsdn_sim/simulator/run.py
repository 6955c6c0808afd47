"""Plays events on dSDN and its rivals side by side, and measures what each loses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np

from dsdn_agent.pacing import NEVER
from dsdn_sim.clock import Clock
from dsdn_sim.simulator import rivals
from dsdn_sim.simulator.agents import Agents, epochs
from dsdn_sim.simulator.delays import Delays
from dsdn_sim.simulator.events import Event, Step, steps
from dsdn_sim.simulator.fleet import Condition, Fleet, Views
from dsdn_sim.simulator.forwarding import Backups, Bypasses, Fib, Strands, Timeline, forward
from dsdn_sim.simulator.impact import Meter, Series, integrate
from dsdn_sim.simulator.routes import Floats, Paths, Routes, sum_by
from dsdn_sim.simulator.solutions import Solver
from dsdn_topology.network import Network
from te_solver.problem import BYPASS_STRATEGIES

SYSTEMS = ("dsdn", "central", "igp", "omniscient")

# Plain values, as `dsdn simulate --json` prints them.
Outcome = dict[str, Any]


@dataclass(frozen=True)
class Setup:
    network: Network
    delays: Delays
    seed: int = 1
    # Overrides of the agents' config, as KEY=VALUE.
    settings: tuple[str, ...] = ()
    bypasses: bool = True
    # Whether outcomes list every flow's last paths.
    paths: bool = False


class Simulator:
    def __init__(self, setup: Setup, threads: int = 0) -> None:
        self.setup = setup
        self.fleet = Fleet(setup.network, setup.settings)
        self.delays = setup.delays.sized(len(self.fleet.flows))
        self.solver = Solver(self.fleet, threads)
        self.meter = Meter(self.fleet)
        self.views = Views(self.fleet, self.fleet.healthy)

    @cached_property
    def healthy_routes(self) -> dict[str, Routes]:
        placed = self.solver.whole(self.views)
        return dict.fromkeys(SYSTEMS, placed) | {"igp": self.solver.whole(self.views, shortest=True)}

    def baseline(self) -> Outcome:
        """What is lost with no failure at all."""
        healthy = self.fleet.healthy
        return {
            name: self.instant(forward(_standing(routes), healthy.up, [(0, {})]), healthy)
            for name, routes in self.healthy_routes.items()
            if name in ("dsdn", "igp")
        }

    def instant(self, strands: Strands, condition: Condition) -> Outcome:
        series = self.meter.measure(strands, condition, 0)
        demand, groups = self.meter.demand_bps(condition), self.meter.group_counts(condition)

        def figures(chosen: Floats) -> Outcome:
            return {
                "loss": _ratio(series.loss_bps[0] @ chosen, demand @ chosen),
                "blast_radius": _ratio(series.violating[0] @ chosen, groups @ chosen),
            }

        return figures(np.ones(len(demand))) | {
            "classes": {name: figures(one) for name, one in self.classes.items()}
        }

    @cached_property
    def classes(self) -> dict[str, Floats]:
        """For each class with traffic, the vector that picks its column."""
        names, demand = self.fleet.flows.class_names, self.meter.demand_bps(self.fleet.healthy)
        return {name: one for name, one, bps in zip(names, np.eye(len(names)), demand, strict=True) if bps}

    def play(self, events: Sequence[Event]) -> Iterator[Outcome]:
        """Starts from the healthy network, so that no run depends on another."""
        run = None
        for step, following in pairwise(chain(steps(self.fleet, events), [None])):
            assert step is not None
            run = run or _Run(self, Clock(f"{self.setup.seed}/{step.name}"))
            yield run.take(step, following.at_s if following else NEVER)


class _Run:
    def __init__(self, simulator: Simulator, clock: Clock) -> None:
        self._simulator, self._clock, self._fleet = simulator, clock, simulator.fleet
        self._truth = self._settled = simulator.views
        self._fibs = {name: Fib(routes) for name, routes in simulator.healthy_routes.items()}
        self._agents = Agents(
            self._fleet, simulator.solver, simulator.delays, clock, self._truth, self._fibs["dsdn"]
        )
        self._central_bypasses: dict[int, list[tuple[float, Paths]]] = {}

    def take(self, step: Step, next_at: float) -> Outcome:
        simulator, agents, clock, start = self._simulator, self._agents, self._clock, step.at_s
        clock.now = start
        if clock.idle and self._settled is not self._truth:
            agents.settle(self._truth)
            self._settled = self._truth
        failed = np.flatnonzero(self._truth.condition.up & ~step.condition.up).tolist()
        backups = agents.backups()
        strategies = self._compare_bypasses(step, failed, backups) if failed else {}
        waited_s = agents.play(step)
        # A central controller installs the same bypasses, and is too slow to mend them.
        self._central_bypasses = {
            link: changes[:1] if link in failed else self._central_bypasses[link]
            for link, changes in agents.bypass_history.items()
        }
        clock.run_until(next_at)
        self._truth = Views(self._fleet, step.condition)
        timings = self._program_rivals(start, waited_s)
        series = {name: self._series(name, step, next_at, backups) for name in SYSTEMS}
        # A system may still be programming for an earlier event.
        ends = [
            *(each.convergence_s for each in timings.values()),
            *(each.times[-1] for each in series.values()),
        ]
        window = float(min(max(ends) if clock.idle else NEVER, next_at - start))
        systems = {}
        for name, timing in timings.items():
            times = timing._asdict() if clock.idle or name != "dsdn" else dict.fromkeys(timing._fields)
            systems[name] = times | _impact(simulator, series[name], step.condition, window)
        outcome = {
            "name": step.name,
            "kind": step.kind,
            "at_s": start,
            "window_s": window,
            "systems": systems,
        }
        return (
            outcome | {"bypasses": strategies} | ({"paths": self._paths()} if simulator.setup.paths else {})
        )

    def _program_rivals(self, start: float, waited_s: float) -> dict[str, rivals.Timing]:
        fleet, fibs, solver, delays = self._fleet, self._fibs, self._simulator.solver, self._simulator.delays
        progress = self._agents.progress(start)
        dsdn = rivals.dsdn_timing(progress)
        central = rivals.central_timing(dsdn, waited_s, delays)
        best, shortest = solver.whole(self._truth), solver.whole(self._truth, shortest=True)
        fibs["omniscient"] = Fib(best)
        return {
            "dsdn": dsdn,
            "central": rivals.program_centrally(fleet, fibs["central"], best, start, central, self._clock),
            "igp": rivals.program_igp(
                fleet, fibs["igp"], shortest, start, progress.heard, delays, self._clock
            ),
            "omniscient": rivals.Timing(),
        }

    def _series(self, system: str, step: Step, end: float, backups: Backups) -> Series:
        protected = self._simulator.setup.bypasses
        histories = (
            {"dsdn": self._agents.bypass_history, "central": self._central_bypasses} if protected else {}
        )
        strands = forward(
            self._fibs[system].advance(step.at_s, end),
            step.condition.up,
            epochs(histories.get(system, {}), step.at_s, end),
            backups if system == "dsdn" else None,
        )
        return self._simulator.meter.measure(strands, step.condition, step.at_s)

    def _compare_bypasses(self, step: Step, failed: list[int], backups: Backups) -> Outcome:
        """As in the paper's table 2: the forwarders have switched, and no agent has acted yet."""
        earlier = {link: changes[-1][1] for link, changes in self._agents.bypass_history.items()}
        routes, up = self._fibs["dsdn"].routes, step.condition.up
        results: dict[str, Outcome] = {}
        seen: list[tuple[Bypasses, Outcome]] = []
        for strategy in BYPASS_STRATEGIES:
            bypasses = earlier | {link: self._agents.bypass(link, strategy) for link in failed}
            if (result := next((result for same, result in seen if same == bypasses), None)) is None:
                strands = forward(_standing(routes), up, [(0, bypasses)], backups)
                result = self._simulator.instant(strands, step.condition)
                result["latency_inflation"] = _latency_inflation(self._fleet, routes, strands, step.condition)
                seen.append((bypasses, result))
            results[strategy] = result
        return results

    def _paths(self) -> list[Outcome]:
        network, flows = self._fleet.network, self._fleet.flows
        rows = zip(
            *(column.tolist() for column in flows.columns[:3]),
            self._fibs["dsdn"].routes.as_lists(),
            strict=True,
        )
        return [
            {
                "source": network.names[source],
                "target": network.targets[target],
                "class": flows.class_names[kind],
                "paths": [{"links": list(links), "weight": weight} for links, weight in paths if weight],
            }
            for source, target, kind, paths in rows
        ]


def _standing(routes: Routes) -> Timeline:
    return Timeline(routes, np.zeros(len(routes)), np.full(len(routes), NEVER))


def _ratio(part: Any, whole: Any) -> float:
    return float(part / whole) if whole else 0.0


def _impact(simulator: Simulator, series: Series, condition: Condition, window: float) -> Outcome:
    demand, groups = simulator.meter.demand_bps(condition), simulator.meter.group_counts(condition)

    def curves(chosen: Floats) -> tuple[Floats, Floats]:
        blast = series.violating @ chosen / np.maximum(groups @ chosen, 1)
        return series.loss_bps @ chosen / np.maximum(demand @ chosen, 1), blast

    def figures(chosen: Floats) -> Outcome:
        loss, blast = curves(chosen)
        return {
            "bad_seconds": float(integrate(series.times, blast, window)),
            "blast_radius": float(blast.max()),
            "loss": float(loss.max()),
            "lost_bits": float(integrate(series.times, series.loss_bps @ chosen, window)),
            "lasting_loss": float(loss[-1]),
        }

    every = np.ones(len(demand))
    return figures(every) | {
        "classes": {name: figures(one) for name, one in simulator.classes.items()},
        "timeline": {"seconds": series.times.tolist(), "blast_radius": curves(every)[1].tolist()},
    }


def _latency_inflation(fleet: Fleet, routes: Routes, after: Strands, condition: Condition) -> float | None:
    """Delay after over delay before: the median of the flows that are rerouted and arrive."""
    hit = routes.take(np.flatnonzero(routes.crossing(~condition.up)))
    before = forward(_standing(hit), np.ones_like(condition.up), [(0, {})])
    old, new = (_mean_delays(fleet, strands)[hit.flows] for strands in (before, after))
    ratios = new[(old > 0) & (new > 0)] / old[(old > 0) & (new > 0)]
    return float(np.median(ratios)) if len(ratios) else None


def _mean_delays(fleet: Fleet, strands: Strands) -> Floats:
    link_us = np.array([round(link.delay_ms * 1000) for link in fleet.network.links], np.int64)
    shares = np.where(strands.dropped | (strands.on >= strands.off), 0, strands.shares)
    delays = sum_by(link_us[strands.links], strands.hop_counts)
    total, arrived = (
        np.bincount(strands.flows, each, len(fleet.flows)) for each in (shares * delays, shares)
    )
    return np.asarray(total / np.maximum(arrived, 1e-9))
