"""Questions of a planner: what a failure does to a problem, and how far its demand can grow."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import te_solver
from dsdn_core.limits import MAX_BPS
from dsdn_core.text import quote
from te_solver import Flows, Placement, Problem

Solve = Callable[[Problem], Placement]

# Growth is found to within this part of itself.
PRECISION = 0.005
# Rounding may leave a few bits of a flow unplaced.
_ROUNDING = 1e-6


class Failure(NamedTuple):
    name: str
    links: tuple[int, ...]
    routers: tuple[int, ...] = ()


def link_failure(problem: Problem, a: int, b: int) -> Failure:
    """Every link between two routers, both ways."""
    links, names = problem.links, problem.routers.names
    between = ((links.sources == a) & (links.targets == b)) | ((links.sources == b) & (links.targets == a))
    if not between.any():
        raise ValueError(f"there is no link between {quote(names[a])} and {quote(names[b])}")
    return Failure(f"link {names[a]} – {names[b]}", tuple(np.flatnonzero(between).tolist()))


def router_failure(problem: Problem, router: int) -> Failure:
    attached = np.flatnonzero((problem.links.sources == router) | (problem.links.targets == router))
    return Failure(f"router {problem.routers.names[router]}", tuple(attached.tolist()), (router,))


def single_failures(problem: Problem) -> list[Failure]:
    """Each link, router and risk group. Parallel links fail one at a time."""
    circuits = _circuits(problem)
    failures, repeats = [], Counter[frozenset[int]]()
    for circuit in circuits:
        a, b = int(problem.links.sources[circuit[0]]), int(problem.links.targets[circuit[0]])
        repeats[ends := frozenset((a, b))] += 1
        suffix = f" #{repeats[ends]}" * (repeats[ends] > 1)
        failures.append(Failure(link_failure(problem, a, b).name + suffix, tuple(circuit)))
    failures += [router_failure(problem, router) for router in range(len(problem.routers))]
    circuit_of = {link: circuit for circuit in circuits for link in circuit}
    for group in problem.risk_groups:
        links = {link for member in group.links for link in circuit_of[member]}
        failures.append(Failure(f"risk group {group.name}", tuple(sorted(links))))
    return [failure for failure in failures if failure.links]


def _circuits(problem: Problem) -> list[list[int]]:
    """Each link with the first opposite one that is free."""
    circuits: list[list[int]] = []
    waiting: dict[tuple[int, int], deque[list[int]]] = defaultdict(deque)
    for link, (a, b) in enumerate(
        zip(problem.links.sources.tolist(), problem.links.targets.tolist(), strict=True)
    ):
        if waiting[b, a]:
            waiting[b, a].popleft().append(link)
        else:
            circuits.append([link])
            waiting[a, b].append(circuits[-1])
    return circuits


def failed_links(problem: Problem, failures: Iterable[Failure]) -> NDArray[np.bool_]:
    return np.isin(np.arange(len(problem.links)), [link for failure in failures for link in failure.links])


def after(problem: Problem, failures: Iterable[Failure]) -> Problem:
    """Failed links are drained, so all keep their numbers."""
    drained = problem.links.drained | failed_links(problem, failures)
    return replace(problem, links=replace(problem.links, drained=drained))


def is_own(problem: Problem, failures: Iterable[Failure], flows: Flows) -> NDArray[np.bool_]:
    """Whether each flow starts or ends at a dead router, so that no network could carry it."""
    dead = [router for failure in failures for router in failure.routers]
    sites = [
        n for n, site in enumerate(problem.sites, len(problem.routers)) if set(site.routers) <= set(dead)
    ]
    return np.isin(flows.sources, dead) | np.isin(flows.targets, dead + sites)


def scaled(problem: Problem, factor: float) -> Problem:
    bps = np.rint(np.minimum(problem.demands.bps * factor, 2.0**62)).astype(np.int64)
    return replace(problem, demands=replace(problem.demands, bps=bps))


def link_loads(flows: Flows, rates: NDArray[np.int64], link_count: int) -> NDArray[np.float64]:
    """What the paths put on each link, if each flow sends at this rate."""
    of_path = np.repeat(np.arange(len(flows)), flows.path_counts)
    totals = np.maximum(np.bincount(of_path, flows.weights, len(flows)), 1)
    on_path = (rates / totals)[of_path] * flows.weights
    return np.bincount(flows.links, np.repeat(on_path, flows.hop_counts), link_count).astype(np.float64)


def offered_utilisation(problem: Problem, placement: Placement) -> NDArray[np.float64]:
    """Nothing polices the headends, so this is what each link is asked to carry, even beyond the whole."""
    loads = link_loads(placement.flows, placement.flows.demand_bps, len(problem.links))
    return loads / np.maximum(problem.links.capacity_bps, 1)


@dataclass(frozen=True)
class Growth:
    """The most that all demands can be multiplied by and still fit. None where nothing has a path."""

    healthy: float | None
    worst: float | None
    worst_failure: str | None


@dataclass(frozen=True)
class GrowthReport:
    placed: Growth
    shortest: Growth
    failures: int
    # The failures that leave some traffic no path at any size, a dead router's own aside.
    cutting: tuple[str, ...]


def growth(problem: Problem, solve: Solve, threads: int = 0) -> GrowthReport:
    """Of the traffic that has a path. It takes about two solves for each failure."""

    def on_shortest(failures: Sequence[Failure]) -> tuple[float, int]:
        failed = after(problem, failures)
        placement = te_solver.solve(
            failed, te_solver.Options(te_solver.Algorithm("shortest")), threads=threads
        )
        fullest, lost = float(offered_utilisation(failed, placement).max(initial=0)), placement.unreachable
        is_new = ~np.isin(_keys(lost), unreachable) & ~is_own(problem, failures, lost)
        if not failures:
            unreachable.extend(_keys(lost).tolist())
        return 1 / fullest if fullest else np.inf, int(lost.demand_bps[is_new].sum())

    unreachable: list[int] = []
    healthy, _ = on_shortest(())
    results = [(failure, *on_shortest([failure])) for failure in single_failures(problem)]
    # The failures that are hard on shortest paths come first, so that few of the rest need a search.
    hardest = sorted((each for each in results if np.isfinite(each[1])), key=lambda each: each[1])
    worst, cause = np.inf, None
    for failure, start, _ in hardest:
        failed = after(problem, [failure])
        if cause is None or not _fits(failed, solve, worst):
            worst, cause = _largest(failed, solve, min(start, worst), worst), failure.name
    first = (hardest[0][1], hardest[0][0].name) if hardest else (None, None)
    has_traffic = np.isfinite(healthy)
    return GrowthReport(
        Growth(_largest(problem, solve, healthy) if has_traffic else None, worst if cause else None, cause),
        Growth(healthy if has_traffic else None, *first),
        len(results),
        tuple(failure.name for failure, _, cut_bps in results if cut_bps),
    )


def _keys(flows: Flows) -> NDArray[np.int64]:
    return flows.sources << 32 | flows.targets


def _fits(problem: Problem, solve: Solve, factor: float) -> bool:
    if problem.demands.bps.max(initial=0) * factor > MAX_BPS:
        return False
    flows = solve(scaled(problem, factor)).flows
    return bool((flows.allocated_bps >= flows.demand_bps * (1 - _ROUNDING) - 64).all())


def _largest(problem: Problem, solve: Solve, start: float, too_much: float = np.inf) -> float:
    """By bisection from a guess. The answer is a factor that was tried, and fitted."""
    low, high, factor = 0.0, too_much, start * (1 - _ROUNDING)
    while high > low * (1 + PRECISION) and factor > start * 1e-6:
        low, high = (factor, high) if _fits(problem, solve, factor) else (low, factor)
        factor = 2 * low if np.isinf(high) else (low + high) / 2
    return low
