"""Runs the chain of each class, in order of priority and with committed rates (OneWAN §5.2)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from te_solver.checks import MILLION
from te_solver.lp.arrays import Floats, Paths, as_paths, hop_counts
from te_solver.lp.fairness import Wants, share_fairly
from te_solver.lp.finders import Finders
from te_solver.lp.obeying import ObeyingFinders
from te_solver.lp.objectives import Surroundings, room_to_route
from te_solver.lp.placing import Room, place_rates
from te_solver.lp.policy import read_policies
from te_solver.lp.program import Program
from te_solver.lp.routing import Routing
from te_solver.lp.seeding import add_seed_paths, small_trunks
from te_solver.placement import Flows
from te_solver.plan import DeclinedError, Plan, Task
from te_solver.problem import UNIT_WEIGHT, Column

MAX_TRUNKS = 100_000
MAX_LINKS = 2_000

# A link with less than this part of its capacity left counts as full.
_FULL = 1e-4
# Even where metrics are zero, fewer hops are better.
_LEAST_METRIC = 1e-6


class Placed(NamedTuple):
    """Paths, with the trunk and the rate of each."""

    trunks: Column
    paths: Paths
    rates: Floats

    def loads(self) -> Floats:
        loads: Floats = self.paths.T @ self.rates
        return loads


class Planner:
    def __init__(self, task: Task) -> None:
        self._task, self._demands = task, task.problem.demands
        self._policies = read_policies(task.algorithm, task.problem.classes)
        links = task.problem.links
        _check_size("trunks with demand", int(np.count_nonzero(self._demands.bps)), MAX_TRUNKS)
        _check_size("links", len(links), MAX_LINKS)
        self._finders = (
            ObeyingFinders(task.problem, task.restrictions) if task.restrictions else Finders(task.problem)
        )
        self._unit = _unit_bps(links.capacity_bps)
        self._capacity = links.capacity_bps / self._unit
        self._metrics = np.maximum(links.metrics, _LEAST_METRIC)
        self._classes: list[int] = np.unique(self._demands.classes[self._demands.bps > 0]).tolist()
        self._warnings: list[str] = []

    def plan(self) -> Plan:
        classes = self._classes
        placed: dict[int, Placed] = {}
        # First each class claims as much of its commitment as it has a use for.
        for each in classes[1:]:
            if committed := self._policies[each].committed:
                placed[each] = self._place(each, self._taken(placed, each), committed)
        # Then each gives its claim back, and takes from all that the others do not hold.
        for each in classes:
            placed[each] = self._place(each, self._taken(placed, each))
        backups = [self._backups(placed[each], each) for each in classes]
        return self._as_plan([placed[each] for each in classes], backups)

    def _taken(self, placed: dict[int, Placed], traffic_class: int) -> Floats:
        others = (part.loads() for each, part in placed.items() if each != traffic_class)
        return sum(others, start=self._task.reserved_bps / self._unit)

    def _place(self, traffic_class: int, taken: Floats, share: float = 1) -> Placed:
        free = np.minimum(self._capacity - taken, share * self._capacity)
        free[free <= _FULL * share * self._capacity] = 0
        trunks = np.flatnonzero((self._demands.classes == traffic_class) & (self._demands.bps > 0))
        metrics = np.where(free > 0, self._metrics, np.inf)
        shortest = self._finders.cheapest(trunks, metrics)
        reached = hop_counts(shortest) > 0
        trunks, routing = trunks[reached], Routing(shortest[reached])
        if not len(trunks):
            return self._nothing()

        wants = self._wants(trunks)
        # With other weights, a trunk's being small no longer means that it is satisfied first.
        if (wants.weights == 1).all() and not wants.starts.any():
            routing.pinned = small_trunks(routing.paths, wants.demands, free)
        add_seed_paths(routing, self._finders, trunks, wants.demands, free, metrics)
        program = Program(self._finders, trunks, routing, free, self._task.cancellation.check)
        share_fairly(program, wants)
        links = Surroundings(
            self._capacity, taken, self._metrics, self._task.algorithm.headroom_ppm / MILLION
        )
        preferred, limits = room_to_route(program, links, self._policies[traffic_class].objectives)
        room = Room(*(self._in_bps(np.minimum(each, free)) for each in (preferred, limits, free)))
        return self._placed(*place_rates(self._task, trunks, self._in_bps(program.rates), room))

    def _in_bps(self, rates: Floats) -> Column:
        return np.rint(rates * self._unit).astype(np.int64)

    def _placed(self, trunks: Column, flows: Flows) -> Placed:
        owners = np.repeat(np.arange(len(flows)), flows.path_counts)
        shares = flows.weights / np.bincount(owners, flows.weights)[owners]
        rates = flows.allocated_bps[owners] * shares / self._unit
        offsets = np.concatenate([[0], np.cumsum(flows.hop_counts, dtype=np.int64)])
        paths = as_paths(offsets, flows.links.astype(np.int64), len(self._capacity))
        used = np.flatnonzero(rates)
        return Placed(trunks[owners[used]], paths[used], rates[used])

    def _wants(self, trunks: Column) -> Wants:
        rows = self._demands.take(trunks)
        return Wants(rows.bps / self._unit, rows.weights / UNIT_WEIGHT, rows.starts / self._unit)

    def _backups(self, placed: Placed, traffic_class: int) -> Placed:
        """Paths that avoid each risk of a flow's largest path, which is the one sure to survive rounding."""
        policy = self._policies[traffic_class]
        if not policy.diverse:
            return self._nothing()
        self._task.cancellation.check()
        flows = self._task.flows[placed.trunks]
        ranked = np.lexsort((-placed.rates, flows))
        largest = ranked[np.unique(flows[ranked], return_index=True)[1]]
        trunks, primaries = placed.trunks[largest], placed.paths[largest]
        longest = (primaries @ self._metrics) * policy.max_backup_stretch * (1 + 1e-12)
        metrics = np.where(self._capacity > 0, self._metrics, np.inf)
        found = self._finders.penalising(trunks, primaries, metrics, longest)
        if unfinished := np.count_nonzero(found.unfinished):
            self._warnings.append(
                f"class {self._task.problem.classes[traffic_class]!r}: {unfinished:,} of {len(trunks):,} "
                "flows need more backups than max_paths allows"
            )
        return Placed(np.repeat(trunks, found.counts), found.paths, np.zeros(found.counts.sum()))

    def _nothing(self) -> Placed:
        return Placed(np.zeros(0, np.int64), sparse.csr_array((0, len(self._capacity))), np.zeros(0))

    def _as_plan(self, primaries: list[Placed], backups: list[Placed]) -> Plan:
        parts = [self._nothing(), *primaries, *backups]
        paths = sparse.vstack([part.paths for part in parts], format="csr")
        rates = np.concatenate([part.rates for part in parts])
        return Plan(
            flows=self._task.flows[np.concatenate([part.trunks for part in parts])],
            bps=self._in_bps(rates),
            backup=rates == 0,
            hop_counts=hop_counts(paths),
            links=paths.indices.astype(np.int64),
            warnings=tuple(self._warnings),
        )


def _check_size(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise DeclinedError(f"the problem has {count:,} {what}, and lp takes up to {limit:,}")


def _unit_bps(capacity_bps: Column) -> float:
    """A power of two halfway between the narrowest link and the widest: GLOP's tolerances are absolute."""
    usable = capacity_bps[capacity_bps > 0].tolist() or [1]
    return float(1 << (min(usable).bit_length() + max(usable).bit_length()) // 2)
