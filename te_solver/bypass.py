"""Planned bypasses: where each link's traffic goes when it fails (dSDN, appendix C)."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dsdn_core.errors import InputError
from te_solver import _kernel
from te_solver._kernel import Cancellation, Shortfall, Strategy
from te_solver.canonical import canonicalise, kernel_network, ranks
from te_solver.checks import (
    MAX_BPS,
    MAX_SHARED_RISKS,
    TooLargeError,
    check_bypass_policy,
    check_problem,
    check_range,
)
from te_solver.placement import Bypass, Path
from te_solver.problem import BypassPolicy, Column, Demands, Problem
from te_solver.threads import thread_count


def plan_bypasses(
    problem: Problem,
    loads_bps: ArrayLike,
    policy: BypassPolicy,
    links: Iterable[int] | None = None,
    *,
    threads: int = 0,
    cancellation: Cancellation | None = None,
) -> tuple[Bypass, ...]:
    """A bypass for each of `links` (by default all), given the load of every link.

    A drained link gets one too, since traffic may cross it until every headend has heard.
    """
    problem = replace(problem, demands=Demands.of([], [], []))
    check_problem(problem)
    check_bypass_policy(policy)
    count = len(problem.links)
    loads = np.asarray(loads_bps, dtype=np.int64)
    if loads.shape != (count,):
        raise InputError(f"there are {loads.size} loads for {count} links")
    check_range("link", "load", loads, 0, MAX_BPS)
    wanted = np.fromiter(range(count) if links is None else links, dtype=np.int64)
    check_range("bypass", "link", wanted, 0, count - 1)

    # Drained links stay in the network with no capacity, which no bypass uses.
    capacities = np.where(problem.links.drained, 0, problem.links.capacity_bps)
    kept = replace(problem.links, capacity_bps=capacities, drained=np.zeros(count, dtype=bool))
    canonical = canonicalise(replace(problem, links=kept))
    rank = ranks(canonical.given_links, count)
    wanted = wanted[rank[wanted] >= 0]
    detours = _kernel.plan_detours(
        kernel_network(canonical.problem),
        loads[canonical.given_links],
        _links_at_risk(canonical.problem, rank[wanted].tolist()),
        Strategy[policy.strategy.upper().replace("-", "_")],
        min(policy.max_hops, len(problem.routers)) or len(problem.routers),
        thread_count(threads, steps=len(wanted) * count),
        cancellation or Cancellation(),
    )
    return tuple(
        _bypass(problem, link, detour, canonical.given_links, policy)
        for link, detour in zip(wanted.tolist(), detours, strict=True)
    )


def _links_at_risk(problem: Problem, links: list[int]) -> list[tuple[int, list[int]]]:
    groups = defaultdict(list)
    for group in problem.risk_groups:
        for link in group.links:
            groups[link].append(group.links)
    if sum(len(group) for link in links for group in groups[link]) > MAX_SHARED_RISKS:
        raise TooLargeError(f"more than {MAX_SHARED_RISKS:,} pairs of links share a risk group")
    return [(link, sorted(set().union(*groups[link]) - {link})) for link in links]


def _bypass(
    problem: Problem, link: int, detour: _kernel.Detour, given: Column, policy: BypassPolicy
) -> Bypass:
    paths = tuple(Path(tuple(given[route.links].tolist()), route.weight) for route in detour.paths)
    notes = []
    match detour.shortfall:
        case Shortfall.NO_OTHER_WAY:
            notes.append(f"no other path leads to {problem.routers.names[problem.links.targets[link]]}")
        case Shortfall.TOO_LONG:
            notes.append(
                f"every other path is longer than {policy.max_hops} hop{'s' * (policy.max_hops > 1)}"
            )
        case Shortfall.SHARES_RISK:
            used = {each for path in paths for each in path.links}
            shared = {g.name for g in problem.risk_groups if link in g.links and not used.isdisjoint(g.links)}
            notes.append(f"no path avoids risk group {', '.join(sorted(shared))}")
    if detour.overflow:
        notes.append("too little spare capacity for the link's whole load")
    return Bypass(link, paths, "; ".join(notes))
