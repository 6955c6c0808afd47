"""How much traffic changes its path when the solver's input barely changes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from te_solver import Options, Problem, solve

_GROWTH = 1.2
_NOISE = 0.02

# For each source, target and class: the demand, and the share on each path.
Splits = dict[tuple[int, int, int], tuple[int, dict[tuple[int, ...], float]]]


class Churn(NamedTuple):
    """Percentages of all demand, one for each trial."""

    one_flow: list[float]
    all_flows: list[float]
    # Of the flows that did not use the link.
    link_failure: list[float]


def measure(problem: Problem, options: Options, trials: int) -> Churn:
    random, demands, links = np.random.default_rng(1), problem.demands, problem.links
    before, churn = splits(problem, options), Churn([], [], [])
    for _ in range(trials):
        grown = np.where(np.arange(len(demands)) == random.integers(len(demands)), _GROWTH, 1)
        noisy = random.uniform(1 - _NOISE, 1 + _NOISE, len(demands))
        for samples, factors in (churn.one_flow, grown), (churn.all_flows, noisy):
            changed = replace(problem, demands=replace(demands, bps=(demands.bps * factors).astype(np.int64)))
            samples.append(percent_moved(before, splits(changed, options)))
        failed, cut = with_cable_cut(problem, int(random.integers(len(links))))
        churn.link_failure.append(percent_moved(before, splits(failed, options), cut))
    return churn


def with_cable_cut(problem: Problem, link: int) -> tuple[Problem, frozenset[int]]:
    """Without any link between the two ends of this one, and those links."""
    links = problem.links
    ends = [links.sources[link], links.targets[link]]
    is_cut = np.isin(links.sources, ends) & np.isin(links.targets, ends)
    failed = replace(problem, links=replace(links, drained=links.drained | is_cut))
    return failed, frozenset(np.flatnonzero(is_cut).tolist())


def splits(problem: Problem, options: Options) -> Splits:
    result: Splits = {}
    for flow in solve(problem, options).flows:
        total = sum(path.weight for path in flow.paths)
        shares = {path.links: path.weight / total for path in flow.paths if path.weight}
        result[flow.source, flow.target, flow.traffic_class] = flow.demand_bps, shares
    return result


def percent_moved(before: Splits, after: Splits, failed_links: frozenset[int] = frozenset()) -> float:
    moved = sum(
        demand * max(share - after[flow][1].get(path, 0), 0)
        for flow, (demand, shares) in before.items()
        if flow in after and all(failed_links.isdisjoint(path) for path in shares)
        for path, share in shares.items()
    )
    return 100 * moved / sum(demand for demand, _ in before.values())
