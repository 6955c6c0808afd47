"""How an algorithm outside the kernel takes part: it is given a `Task` and returns a `Plan`."""

from dataclasses import dataclass

from te_solver._kernel import Cancellation
from te_solver.loading import Restrictions
from te_solver.problem import Algorithm, Column, Flags, Problem


class DeclinedError(Exception):
    """The algorithm will not solve this problem, for the reason given. `waterfill` runs instead."""


@dataclass(frozen=True, eq=False)
class Task:
    # In the kernel's order, so that whatever is computed from it in order is the same on every router.
    # A path can reach each of its demands, and no link is drained.
    problem: Problem
    # The flow of each row of the demands, counting from zero. Only a bandwidth function takes several rows.
    flows: Column
    algorithm: Algorithm
    # What the routers that run `shortest` put on each link. Their flows are not in the problem.
    reserved_bps: Column
    threads: int
    # Check it between steps: a newer request may have taken over.
    cancellation: Cancellation
    # The paths that policies leave to each demand. None if all may take any.
    restrictions: Restrictions | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """Rates on paths, in any order and number.

    The kernel rounds each flow to its router's paths and buckets. It fills the classes in order up to
    their planned rates, and then again with what is left. A flow with no path here gets its shortest.
    """

    # One row a path.
    flows: Column  # as in the task
    bps: Column
    backup: Flags
    hop_counts: Column
    # One row a hop, path after path.
    links: Column
    warnings: tuple[str, ...] = ()
