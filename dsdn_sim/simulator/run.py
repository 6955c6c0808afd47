"""Plays events on dSDN and its rivals side by side, and measures what each loses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from dsdn_agent.pacing import NEVER
from dsdn_core.policies.model import PolicySet
from dsdn_sim.clock import Clock
from dsdn_sim.simulator import rivals
from dsdn_sim.simulator.agents import Agents, History, epochs
from dsdn_sim.simulator.delays import Delays
from dsdn_sim.simulator.events import Event, Step, notice, steps
from dsdn_sim.simulator.figures import Figures, damage, latency_inflation
from dsdn_sim.simulator.figures import Outcome as Outcome
from dsdn_sim.simulator.fleet import Condition, Fleet, Views
from dsdn_sim.simulator.forwarding import Backups, Base, Bypasses, Fib, forward, standing
from dsdn_sim.simulator.impact import Meter, Series
from dsdn_sim.simulator.rivals import Change, Timing, latest
from dsdn_sim.simulator.routes import Flags, Floats, Routes
from dsdn_sim.simulator.solutions import Solver, backups_in, choose_bypass
from dsdn_topology.network import Network
from te_solver.problem import BYPASS_STRATEGIES

SYSTEMS = ("dsdn", "central", "igp", "omniscient")
# Those whose links' loads are reported. Once they have converged, the others' are dSDN's.
LOADED = ("dsdn", "igp")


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
    policies: PolicySet | None = None


class Simulator:
    def __init__(self, setup: Setup, threads: int = 0) -> None:
        self.setup = setup
        self.fleet = Fleet(setup.network, setup.settings, setup.policies)
        self.delays = setup.delays.sized(len(self.fleet.flows))
        self.solver = Solver(self.fleet, threads)
        self.meter = Meter(self.fleet)
        self.views = Views(self.fleet, self.fleet.healthy)

    @cached_property
    def healthy_routes(self) -> dict[str, Routes]:
        placed = self.solver.whole(self.views).in_order()
        return dict.fromkeys(SYSTEMS, placed) | {"igp": self.solver.shortest(self.views).in_order()}

    @cached_property
    def bases(self) -> dict[str, Base]:
        made = {
            routes: Base(routes, len(self.fleet.link_keys)) for routes in set(self.healthy_routes.values())
        }
        return {name: made[routes] for name, routes in self.healthy_routes.items()}

    def baseline(self) -> Outcome:
        """What is lost with no failure at all, and each link's load."""
        healthy, outcome = self.fleet.healthy, {}
        figures = Figures(self.meter, self.classes, healthy)
        for name in LOADED:
            subflows = forward(standing(self.healthy_routes[name]), healthy.up, [(0, {})])
            series = self.meter.measure(subflows, healthy, 0)
            outcome[name] = figures.instant(series) | {"loads": figures.utilisation(series.loads_bps)}
        return outcome

    def unmet_policies(self, views: Views) -> Outcome:
        policing = self.fleet.policing
        return {"unmet_policies": policing.unmet(views.islands(), views.condition.own)} if policing else {}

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
            run = run or _Run(self, f"{self.setup.seed}/{step.name}")
            yield run.take(step, following.at_s if following else NEVER)


class _Run:
    def __init__(self, simulator: Simulator, seed: str) -> None:
        self._simulator, self._clock, self._fleet = simulator, Clock(seed), simulator.fleet
        self._dice = {name: Clock(f"{seed}/{name}") for name in ("routers", "central", "igp")}
        self._truth = self._settled = simulator.views
        self._fibs = {name: Fib(base) for name, base in simulator.bases.items()}
        self._agents = Agents(
            self._fleet, simulator.solver, simulator.delays, self._clock, self._truth, self._fibs["dsdn"]
        )
        self._rival_bypasses: History = {}
        self._strict = self._fleet.policing.is_strict if self._fleet.policing else None

    def take(self, step: Step, next_at: float) -> Outcome:
        simulator, agents, clock, start = self._simulator, self._agents, self._clock, step.at_s
        clock.now = start
        if clock.idle and self._settled is not self._truth:
            agents.settle(self._truth)
            self._settled = self._truth
        before, figures = self._truth, Figures(simulator.meter, simulator.classes, step.condition)
        noticing = notice(self._fleet, before.condition, step, simulator.delays, self._dice["routers"])
        failed = np.flatnonzero(before.condition.up & ~step.condition.up).tolist()
        own_backups = agents.backups()
        backups = own_backups if self._settled is before else backups_in(self._fleet, before.of)
        strategies = self._compare_bypasses(step, failed, own_backups, figures) if failed else {}
        self._protect_rivals(step, failed, start + noticing.failover_s)
        agents.play(step, noticing)
        clock.run_until(next_at)
        agents.flush()
        self._truth = Views(self._fleet, step.condition)
        best = simulator.solver.whole(self._truth)
        timings = self._program(Change(start, before.condition, step.condition, noticing), best)
        protection = dict.fromkeys(("central", "igp"), (self._rival_bypasses, backups))
        if self._fleet.policing:
            protection["igp"] = self._rival_bypasses, backups_in(self._fleet, before.of, obeying=False)
        protection["dsdn"] = agents.bypass_history, own_backups
        series = {
            name: self._series(name, step, next_at, *protection.get(name, ({}, None))) for name in SYSTEMS
        }
        systems, horizon = {}, simulator.delays.horizon_s
        for name, timing in timings.items():
            is_done = clock.idle or name != "dsdn"
            # A system may still be programming for an earlier event.
            end = max(horizon, timing.convergence_s, series[name].times[-1]) if is_done else NEVER
            impact = figures.over(series[name], series["omniscient"], float(min(end, next_at - start)))
            systems[name] = (timing._asdict() if is_done else dict.fromkeys(timing._fields)) | impact
        for name in LOADED:
            systems[name]["loads"] = figures.utilisation(series[name].loads_bps)
            systems[name]["peaks"] = figures.utilisation(series[name].peaks_bps)
        return {
            "name": step.name,
            "kind": step.kind,
            "at_s": start,
            "window_s": min(horizon, next_at - start),
            **damage(self._fleet, step.condition, best),
            **simulator.unmet_policies(self._truth),
            "systems": systems,
            "bypasses": strategies,
            **({"paths": self._paths()} if simulator.setup.paths else {}),
        }

    def _protect_rivals(self, step: Step, failed: list[int], at_s: float) -> None:
        """They have the bypasses that a converged dSDN has, and do not mend one that breaks."""
        fleet, kept = self._fleet, self._rival_bypasses
        self._rival_bypasses = {link: kept[link] for link in kept if not step.condition.up[link]}
        for link in failed:
            view = self._truth.of(fleet.network.links[link].source)
            paths = choose_bypass(
                fleet, self._simulator.solver.solve(view), view, link, fleet.config.te.bypass
            )
            self._rival_bypasses[link] = [(at_s, paths)]

    def _program(self, change: Change, best: Routes) -> dict[str, Timing]:
        fleet, fibs, solver, delays = self._fleet, self._fibs, self._simulator.solver, self._simulator.delays
        heard, solved, done = self._agents.progress(change.at_s)
        shortest = solver.shortest(self._truth, self._may_move_on_igp(change.after))
        fibs["omniscient"].install(
            change.at_s, best, fibs["omniscient"].differing(best, np.arange(len(best)))
        )
        return {
            # Each part is that of the router for which it is longest, so they add up to more than the whole.
            "dsdn": Timing(latest(heard), latest(solved - heard), latest(done - solved), latest(done)),
            "central": rivals.program_centrally(
                fleet, fibs["central"], best, change, delays, self._dice["central"]
            ),
            "igp": rivals.program_igp(fleet, fibs["igp"], shortest, change, delays, self._dice["igp"]),
            "omniscient": Timing(),
        }

    def _may_move_on_igp(self, condition: Condition) -> Flags | None:
        """A failure moves only the flows that cross it, or that have more equal paths than they may use."""
        fib, healthy = self._fibs["igp"], self._fleet.healthy
        if (
            condition.rates_bps is not healthy.rates_bps
            or (condition.capacity_bps != healthy.capacity_bps).any()
        ):
            return None
        limits = self._simulator.views.of(0).topology.routers[self._fleet.network.names[0]].limits
        is_full = fib.base.routes.path_counts >= min(limits.max_paths, limits.buckets)
        return np.asarray(is_full | fib.base.users(~condition.up) | fib.changed)

    def _series(
        self, system: str, step: Step, end: float, bypasses: History, backups: Backups | None
    ) -> Series:
        in_force = epochs(bypasses if self._simulator.setup.bypasses else {}, step.at_s, end)
        fib, up = self._fibs[system], step.condition.up
        strict = None if system == "igp" else self._strict
        subflows = forward(fib.advance(step.at_s, end, up), up, in_force, backups, strict)
        return self._simulator.meter.measure(subflows, step.condition, step.at_s, fib.base)

    def _compare_bypasses(self, step: Step, failed: list[int], backups: Backups, figures: Figures) -> Outcome:
        """As in the paper's table 2: the forwarders have switched, and no agent has acted yet."""
        earlier = {link: changes[-1][1] for link, changes in self._agents.bypass_history.items()}
        fib, up = self._fibs["dsdn"], step.condition.up
        routes = fib.touched(up)
        hit = routes.take(np.flatnonzero(routes.crossing(~up)))
        results: dict[str, Outcome] = {}
        seen: list[tuple[Bypasses, Outcome]] = []
        for strategy in BYPASS_STRATEGIES:
            bypasses = earlier | {link: self._agents.bypass(link, strategy) for link in failed}
            if (result := next((result for same, result in seen if same == bypasses), None)) is None:
                subflows = forward(standing(routes), up, [(0, bypasses)], backups, self._strict)
                result = figures.instant(self._simulator.meter.measure(subflows, step.condition, 0, fib.base))
                result["latency_inflation"] = latency_inflation(self._fleet, hit, subflows)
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
