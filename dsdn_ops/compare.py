"""The algorithms side by side on one problem. Every figure is read from the placements, after rounding."""

import importlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsdn_topology.what_if import offered_utilisation
from te_solver import solve
from te_solver.placement import Flows, Placement
from te_solver.problem import Column, Options, Problem

ALGORITHMS = ("shortest", "waterfill", "lp")

# Limits so wide that rounding to them leaves the optimum as it is.
_AMPLE_PATHS, _AMPLE_BUCKETS = 16, 1024
# Rates below this part of the median link count as equal, or one starved flow would make the mean zero.
_FAIRNESS_FLOOR = 1e-4


@dataclass(frozen=True)
class Figures:
    algorithm: str
    # What really ran, which differs after a fallback.
    ran: str
    # The part of all demand that is placed.
    carried: float
    # Against the max-min fair optimum; None where `lp` cannot compute that.
    fairness: float | None
    max_utilisation: float
    # With all demand on the paths, whether it fits or not.
    max_offered_utilisation: float
    # Rate times metric, over the same on shortest paths.
    stretch: float
    protected: float
    solve_seconds: float
    warnings: tuple[str, ...]


def compare(problem: Problem, options: Options, threads: int = 0) -> list[Figures]:
    """`options` holds for all algorithms, but for the name in it."""
    # Loading a library is no part of an algorithm's time.
    importlib.import_module("te_solver.lp.planner")
    placements = {name: _solve(problem, options, name, threads) for name in ALGORITHMS}
    optimum = _fair_rates(problem, options, placements, threads)
    shortest = _mean_metrics(problem, placements["shortest"].flows)
    return [_figures(problem, name, each, optimum, shortest) for name, each in placements.items()]


def protected_share(problem: Problem, placement: Placement, classes: Iterable[int] | None = None) -> float:
    """The part of the placed traffic that keeps a path or a backup, whichever link or risk group fails."""
    flows = placement.flows
    paths_hit = (_path_links(problem, flows) @ _link_risks(problem)).sign()
    hits = (_flow_paths(flows) @ paths_hit).tocoo()
    exposed = np.zeros(len(flows), dtype=np.bool_)
    exposed[hits.row[hits.data == flows.path_counts[hits.row]]] = True
    rates = flows.allocated_bps.astype(np.float64)
    if classes is not None:
        rates *= np.isin(flows.classes, list(classes))
    return _ratio(rates[~exposed].sum(), rates.sum())


def _solve(problem: Problem, options: Options, name: str, threads: int) -> Placement:
    return solve(problem, Options(replace(options.algorithm, name=name)), threads=threads)


def _fair_rates(
    problem: Problem, options: Options, placements: dict[str, Placement], threads: int
) -> Column | None:
    for flows in (each.flows for each in placements.values()):
        if (flows.allocated_bps == flows.demand_bps).all():
            return flows.demand_bps
    if placements["lp"].algorithm != "lp":
        return None
    count = len(problem.routers)
    ample = replace(
        problem.routers, max_paths=np.full(count, _AMPLE_PATHS), buckets=np.full(count, _AMPLE_BUCKETS)
    )
    optimum = _solve(replace(problem, routers=ample), options, "lp", threads)
    return optimum.flows.allocated_bps if optimum.algorithm == "lp" else None


def _figures(
    problem: Problem, name: str, placement: Placement, optimum: Column | None, shortest: NDArray[np.float64]
) -> Figures:
    flows, capacity = placement.flows, problem.links.capacity_bps
    rates = flows.allocated_bps.astype(np.float64)
    demand = flows.demand_bps.sum(dtype=np.float64) + placement.unreachable.demand_bps.sum(dtype=np.float64)
    return Figures(
        algorithm=name,
        ran=placement.algorithm,
        carried=_ratio(rates.sum(), demand),
        fairness=None if optimum is None else _fairness(flows, optimum, capacity),
        max_utilisation=float((placement.loads_bps / np.maximum(capacity, 1)).max(initial=0)),
        max_offered_utilisation=float(offered_utilisation(problem, placement).max(initial=0)),
        stretch=_ratio((rates * _mean_metrics(problem, flows)).sum(), (rates * shortest).sum()),
        protected=protected_share(problem, placement),
        solve_seconds=placement.solve_seconds,
        warnings=placement.warnings,
    )


def _fairness(flows: Flows, optimum: Column, capacity: Column) -> float:
    """The geometric mean of min(rate / optimum, optimum / rate), the measure of Soroush (NSDI 2024)."""
    wanting = flows.demand_bps > 0
    if not wanting.any():
        return 1.0
    floor = max(_FAIRNESS_FLOOR * float(np.median(capacity)), 1)
    ratios = np.maximum(flows.allocated_bps[wanting], floor) / np.maximum(optimum[wanting], floor)
    return float(np.exp(-np.abs(np.log(ratios)).mean()))


def _mean_metrics(problem: Problem, flows: Flows) -> NDArray[np.float64]:
    metrics, grouping = _path_links(problem, flows) @ problem.links.metrics, _flow_paths(flows)
    means: NDArray[np.float64] = (grouping @ (metrics * flows.weights)) / (grouping @ flows.weights)
    return means


def _path_links(problem: Problem, flows: Flows) -> sparse.csr_array:
    return _incidence(flows.hop_counts, flows.links, len(problem.links))


def _flow_paths(flows: Flows) -> sparse.csr_array:
    return _incidence(flows.path_counts, np.arange(len(flows.weights)), len(flows.weights))


def _link_risks(problem: Problem) -> sparse.csr_array:
    count = len(problem.links)
    risks = [(link,) for link in range(count)] + [group.links for group in problem.risk_groups]
    members = np.array([link for risk in risks for link in risk], dtype=np.int64)
    return _incidence(np.array([len(risk) for risk in risks], dtype=np.int64), members, count).T


def _incidence(counts: NDArray[np.integer], columns: NDArray[np.integer], width: int) -> sparse.csr_array:
    """Row i has a one in each of the next `counts[i]` columns."""
    offsets = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    entries = (np.ones(len(columns)), columns.astype(np.int64), offsets)
    return sparse.csr_array(entries, shape=(len(counts), width))


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else 1.0
