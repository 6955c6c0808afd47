"""Hands a problem's flows to the kernel, each on the shortest paths that it may take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from te_solver import _kernel
from te_solver.canonical import flow_numbers, kernel_network
from te_solver.checks import MAX_HOPS_IN_ALL, TooLargeError
from te_solver.placement import Flows, Verdicts
from te_solver.problem import Column, Flags, Problem
from te_solver.threads import thread_count

if TYPE_CHECKING:
    from dsdn_core.policies.profiles import Profile

# Numbers of profiles. The second closes every link, so that no search gives its flows another path.
UNCONSTRAINED, PINNED = 0, 1
NO_PIN = -1
_NO_ROWS = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Restrictions:
    """The paths that policies leave to each demand: those of a profile, or one that is fixed."""

    # The same profiles twice, by number.
    kernel_profiles: _kernel.Profiles
    profiles: Mapping[int, "Profile"]
    link_delays_us: Column
    pins: Sequence[tuple[int, ...]]
    # One row a demand. A demand that is PINNED and has no pin gets no path.
    profile_numbers: Column
    pin_numbers: Column

    def take(self, rows: Column | Flags) -> Self:
        return replace(self, profile_numbers=self.profile_numbers[rows], pin_numbers=self.pin_numbers[rows])


class Prepared(NamedTuple):
    """What policies, if there are any, make of a problem in canonical order."""

    # With their weights, and its demands in order of source, class, profile and target.
    problem: Problem
    # None if no flow's paths are limited.
    restrictions: Restrictions | None = None
    verdicts: Verdicts | None = None
    warnings: tuple[str, ...] = ()


def load_kernel(
    problem: Problem,
    restrictions: Restrictions | None,
    threads: int,
    cancellation: _kernel.Cancellation,
    cache: _kernel.TreeCache | None = None,
) -> _kernel.Solver:
    demands = problem.demands
    kernel = _kernel.Solver(
        kernel_network(problem),
        demands.sources,
        demands.targets,
        demands.bps,
        demands.classes,
        demands.weights,
        demands.starts,
        restrictions.kernel_profiles if restrictions else _kernel.Profiles(_NO_ROWS),
        restrictions.profile_numbers if restrictions else _NO_ROWS,
        thread_count(threads, steps=len(problem.routers) * len(problem.links) + len(demands)),
        cancellation,
    )
    if not kernel.route(cache, MAX_HOPS_IN_ALL):
        raise TooLargeError(f"the paths would have more than {MAX_HOPS_IN_ALL:,} hops in all")
    if restrictions and restrictions.pins:
        rows = np.flatnonzero(restrictions.pin_numbers != NO_PIN)
        flows, firsts = np.unique(flow_numbers(demands)[rows], return_index=True)
        paths = [restrictions.pins[number] for number in restrictions.pin_numbers[rows[firsts]].tolist()]
        kernel.pin(flows, np.fromiter(map(len, paths), np.int64), np.fromiter(chain(*paths), np.int64))
    return kernel


def read_flows(kernel: _kernel.Solver, problem: Problem, reached: bool = True) -> Flows:
    """In the kernel's own numbering."""
    unchanged = np.arange(max(len(problem.routers) + len(problem.sites), len(problem.links)))
    return Flows(*kernel.flows(reached, None, unchanged, unchanged))
