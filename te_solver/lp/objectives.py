"""The steps that follow fairness. They change paths and never rates, and each keeps what the last won."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from te_solver.lp.arrays import Floats, Matrix, dot
from te_solver.lp.program import Goal, Program
from te_solver.problem import Column

# A step that runs out of rounds keeps the best routing that it has.
MAX_ROUNDS = 60

_BATCH = 3000
# A step ends when it is proven this close to its optimum. The gap doubles with each round, so that small
# networks end exact and large ones end.
_FIRST_GAP, _LAST_GAP = 1e-6, 5e-3
# A later step may give up this part of what an earlier one won, which keeps it clear of rounding errors.
_SLACK = 1e-7
_UTILISATION_PASSES = 8


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The links as one class finds them."""

    capacity: Floats
    # The load of all other traffic.
    taken: Floats
    metrics: Floats
    # The part of each link to keep free.
    headroom: float


class _Soft(NamedTuple):
    """Bounds on the loads of some links, and the variables that relax them at a cost of one each."""

    links: Column
    bounds: Floats
    excess: Matrix


_ALL_HARD = _Soft(np.zeros(0, np.int64), np.zeros(0), sparse.csr_array((0, 0)))


def room_to_route(
    program: Program, links: Surroundings, objectives: tuple[str, ...]
) -> tuple[Floats, Floats]:
    """The load that each link should keep to, and the load that it must.

    Least cost within those is the kernel's work, so programs run only up to a `utilisation` step.
    """
    wanted = np.clip(links.capacity * (1 - links.headroom) - links.taken, 0, program.capacity)
    if "utilisation" not in objectives:
        return wanted, program.capacity
    steps = _Steps(program, links)
    steps.keep_headroom(wanted)
    if objectives[0] == "cost":
        steps.least_cost()
    under_peak = steps.least_utilisation()
    return np.minimum(wanted, under_peak), under_peak


class _Steps:
    def __init__(self, program: Program, links: Surroundings) -> None:
        self._program, self._links = program, links
        self._costs = links.metrics / links.metrics.mean()
        self._each_link = sparse.eye_array(len(links.capacity), format="csr")
        self._budget: float | None = None

    def keep_headroom(self, wanted: Floats) -> None:
        """Put as little as possible into the headroom, and that on short paths."""
        program = self._program
        if (program.loads() > wanted * (1 + _SLACK)).any():
            faint_costs = self._costs / (10 * self._costs.sum())
            self._minimise(faint_costs, _Soft(np.arange(len(wanted)), wanted, self._each_link))
        program.limits = np.maximum(wanted, program.loads())

    def least_cost(self) -> None:
        """Minimise the sum of rate times metric."""
        # Until a program has run, every trunk is on its shortest path.
        if self._program.rounds:
            self._minimise(self._costs, _ALL_HARD)
        self._budget = dot(self._costs, self._program.loads()) * (1 + _SLACK)

    def least_utilisation(self) -> Floats:
        """Minimise the utilisation of the fullest link that this class can do anything about.

        Returns the load at which each link reaches that peak.
        """
        program = self._program
        under_peak = program.capacity.copy()
        measured = np.flatnonzero((program.limits > 0) & (program.bottlenecks == 0))
        for _ in range(_UTILISATION_PASSES):
            if not len(measured):
                break
            capacity, taken = self._links.capacity[measured], self._links.taken[measured]
            peak_rows = _Soft(measured, -taken, sparse.csr_array(capacity[:, None]))
            self._minimise(np.zeros(len(self._costs)), peak_rows)
            loads = program.loads()[measured]
            peak = ((loads + taken) / capacity).max()
            under_peak[measured] = np.maximum(peak * (1 + _SLACK) * capacity - taken, 0)
            allowed = np.minimum(under_peak[measured], program.limits[measured])
            program.limits[measured] = np.maximum(allowed, loads)
            # Where others' traffic alone sets the peak, the rest of the network is still to be levelled.
            set_by_others = taken >= peak * (1 - 1e-6) * capacity
            if not set_by_others.any():
                break
            measured = measured[~set_by_others]
        return under_peak

    def _minimise(self, link_costs: Floats, soft: _Soft) -> None:
        goal = self._goal(link_costs, soft)
        lower_bound, allowed = 0.0, _FIRST_GAP
        for _ in range(MAX_ROUNDS):
            latest = self._program.improve(goal, _BATCH)
            lower_bound = max(lower_bound, latest.objective - latest.gap)
            if latest.objective - lower_bound <= allowed * latest.objective:
                return
            allowed = min(2 * allowed, _LAST_GAP)

    def _goal(self, link_costs: Floats, soft: _Soft) -> Goal:
        rows, bounds = [self._each_link[soft.links], self._each_link], [soft.bounds, self._program.limits]
        if self._budget is not None:
            rows.append(sparse.csr_array(self._costs[None, :]))
            bounds.append(np.array([self._budget]))
        matrix, excess = sparse.vstack(rows, format="csr"), soft.excess.copy()
        excess.resize((matrix.shape[0], excess.shape[1]))
        return Goal(link_costs, matrix, np.concatenate(bounds), excess, np.ones(excess.shape[1]))
