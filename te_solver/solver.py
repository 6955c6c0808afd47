"""A solve from end to end: check, put in order, place, and report in the caller's numbering."""

import hashlib
import time
from dataclasses import replace

import numpy as np

from dsdn_core.errors import InputError
from te_solver import _kernel
from te_solver._kernel import Cancellation, TreeCache
from te_solver.bypass import plan_bypasses
from te_solver.canonical import Canonical, canonicalise, flow_keys, flow_numbers
from te_solver.checks import check_options, check_problem
from te_solver.loading import Prepared, load_kernel, read_flows
from te_solver.mixed import model_mixture
from te_solver.placement import Bypass, Flows, Placement
from te_solver.plan import DeclinedError, Task
from te_solver.problem import Algorithm, Column, Options, Problem

# Any change that alters a placement needs a new version; the recorded digests in the tests hold us to it.
VERSIONS = {"waterfill": 2, "shortest": 2}


def solve(
    problem: Problem,
    options: Options | None = None,
    *,
    threads: int = 0,
    cache: TreeCache | None = None,
    cancellation: Cancellation | None = None,
) -> Placement:
    """Place every demand. `threads` (zero is all cores) and `cache` change the time, never the answer.

    Raises InputError for a bad problem, and CancelledError once `cancellation` is cancelled.
    """
    options = options or Options()
    cancellation = cancellation or Cancellation()
    check_options(options, problem)
    version = _version(options.algorithm.name)
    started = time.perf_counter()
    check_problem(problem)
    mixture = model_mixture(problem, options, version)
    canonical = canonicalise(problem)

    prepared = _prepare(problem, canonical, threads, cancellation)
    kernel = load_kernel(prepared.problem, prepared.restrictions, threads, cancellation, cache)
    is_shortest = mixture.is_shortest[canonical.given_targets[: len(problem.routers)]]
    if is_shortest.any():
        kernel.place_shortest(is_shortest)
    ran, warnings = _place(kernel, prepared, mixture.algorithm, is_shortest, threads, cancellation)

    headend = None if options.headend is None else canonical.router(options.headend)
    loads = np.zeros(len(problem.links), dtype=np.int64)
    loads[canonical.given_links] = kernel.loads()
    verdicts = prepared.verdicts
    return Placement(
        Flows(*kernel.flows(True, headend, canonical.given_targets, canonical.given_links)),
        Flows(*kernel.flows(False, headend, canonical.given_targets, canonical.given_links)),
        loads,
        _bypasses(problem, options, loads, threads, cancellation),
        _digest(kernel, canonical.problem),
        "shortest" if options.algorithm.name == "shortest" else ran,
        version,
        time.perf_counter() - started,
        # A headend knows the prefixes too, and judges the policies itself.
        mixture.warnings + (prepared.warnings if options.headend is None else ()) + warnings,
        verdicts.of_headend(options.headend) if verdicts and options.headend is not None else verdicts,
    )


def _prepare(problem: Problem, canonical: Canonical, threads: int, cancellation: Cancellation) -> Prepared:
    if problem.policies is None:
        return Prepared(canonical.problem)
    from te_solver.policies import apply_policies

    return apply_policies(problem, problem.policies, canonical, threads, cancellation)


def _version(name: str) -> int:
    if name == "lp":
        from te_solver import lp

        return lp.VERSION
    return VERSIONS[name]


def _place(
    kernel: _kernel.Solver,
    prepared: Prepared,
    algorithm: Algorithm,
    is_shortest: Column,
    threads: int,
    cancellation: Cancellation,
) -> tuple[str, tuple[str, ...]]:
    """Places the flows that are still waiting. Returns the algorithm that ran, and its warnings."""
    warnings: tuple[str, ...] = ()
    if prepared.restrictions and not algorithm.improve:
        raise InputError("B4's plain filling cannot keep to policies")
    if algorithm.name == "lp":
        try:
            return "lp", _place_by_lp(kernel, prepared, algorithm, is_shortest, threads, cancellation)
        except DeclinedError as reason:
            warnings = (f"lp fell back to waterfill: {reason}",)
    place = kernel.place_waterfill if algorithm.improve else kernel.place_greedily
    place(algorithm.headroom_ppm)
    return "waterfill", warnings


def _place_by_lp(
    kernel: _kernel.Solver,
    prepared: Prepared,
    algorithm: Algorithm,
    is_shortest: Column,
    threads: int,
    cancellation: Cancellation,
) -> tuple[str, ...]:
    from te_solver import lp

    problem, demands = prepared.problem, prepared.problem.demands
    lost = read_flows(kernel, problem, reached=False)
    keys = flow_keys(demands.sources, demands.classes, demands.targets)
    is_lost = np.isin(keys, flow_keys(lost.sources, lost.classes, lost.targets))
    is_waiting = ~is_lost & (is_shortest[demands.sources] == 0)
    kernel_flows, flow_of_row = np.unique(flow_numbers(demands)[is_waiting], return_inverse=True)
    waiting = replace(problem, demands=demands.take(is_waiting))
    reserved = np.array(kernel.loads(), dtype=np.int64)
    restrictions = prepared.restrictions.take(is_waiting) if prepared.restrictions else None
    plan = lp.plan(Task(waiting, flow_of_row, algorithm, reserved, threads, cancellation, restrictions))
    columns = (kernel_flows[plan.flows], plan.bps, plan.backup, plan.hop_counts, plan.links)
    kernel.place_as_planned(*(np.ascontiguousarray(column, dtype=np.int64) for column in columns))
    return plan.warnings


def _bypasses(
    problem: Problem, options: Options, loads: Column, threads: int, cancellation: Cancellation
) -> tuple[Bypass, ...]:
    if options.bypass is None:
        return ()
    links = (
        None if options.headend is None else np.flatnonzero(problem.links.sources == options.headend).tolist()
    )
    return plan_bypasses(problem, loads, options.bypass, links, threads=threads, cancellation=cancellation)


def _digest(kernel: _kernel.Solver, problem: Problem) -> str:
    """The kernel hashes numbers, so what they stand for goes in too."""
    digest = hashlib.blake2b(digest_size=16)
    names = (*problem.routers.names, *(site.name for site in problem.sites))
    digest.update("\0".join(names).encode(errors="surrogatepass"))
    for column in (
        problem.links.sources,
        problem.links.targets,
        np.array(kernel.fingerprints(), dtype=np.uint64),
    ):
        digest.update(column.astype("<u8").tobytes())
    return digest.hexdigest()
