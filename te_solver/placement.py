"""What the solver answers. Indices are those of the problem that it was given."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsdn_core.flow_columns import paths_by_flow
from te_solver.problem import Column, Flags


class Path(NamedTuple):
    links: tuple[int, ...]
    # Zero marks a backup, which carries nothing until the others fail.
    weight: int


class Flow(NamedTuple):
    source: int
    target: int
    traffic_class: int
    demand_bps: int
    allocated_bps: int
    paths: tuple[Path, ...]


@dataclass(frozen=True, eq=False)
class Flows:
    """Flows in columns, ordered by the source's name, the class and the target's name."""

    # One row a flow.
    sources: Column
    targets: Column
    classes: Column
    demand_bps: Column
    allocated_bps: Column
    path_counts: NDArray[np.uint8]
    # One row a path, flow after flow.
    weights: NDArray[np.uint16]
    hop_counts: NDArray[np.uint16]
    # One row a hop, path after path.
    links: NDArray[np.uint32]

    def __len__(self) -> int:
        return len(self.sources)

    def __iter__(self) -> Iterator[Flow]:
        """An object for each flow: handy, and slower than reading the columns."""
        columns = (self.sources, self.targets, self.classes, self.demand_bps, self.allocated_bps)
        paths = paths_by_flow(
            *(each.tolist() for each in (self.path_counts, self.weights, self.hop_counts, self.links))
        )
        rows = zip(*(column.tolist() for column in columns), paths, strict=True)
        for source, target, traffic_class, demand, allocated, own in rows:
            yield Flow(source, target, traffic_class, demand, allocated, tuple(map(Path._make, own)))


@dataclass(frozen=True)
class Bypass:
    """Where the traffic of one link goes when it fails."""

    link: int
    paths: tuple[Path, ...]
    # Why there is no path, or what the paths fall short of.
    note: str = ""


@dataclass(frozen=True, eq=False)
class Verdicts:
    """A row for each flow that a policy matches. `dsdn_core.policies.verdict` explains the last three."""

    # Of the policy set.
    digest: str
    sources: Column
    targets: Column
    classes: Column
    policies: Column
    steps: Column
    is_exhaustive: Flags
    delay_us: Column

    def of_headend(self, headend: int) -> "Verdicts":
        digest, *columns = vars(self).values()
        return Verdicts(digest, *(column[self.sources == headend] for column in columns))


@dataclass(frozen=True, eq=False)
class Placement:
    flows: Flows
    # Demands that no path within their headend's limits reaches. They have no paths.
    unreachable: Flows
    # For each link, from the flows of all routers.
    loads_bps: Column
    bypasses: tuple[Bypass, ...]
    # Equal for problems that differ only in their order, whatever the headend.
    digest: str
    # What really ran, which differs from the request after a fallback.
    algorithm: str
    # The version of the requested algorithm.
    version: int
    solve_seconds: float
    warnings: tuple[str, ...]
    # None unless the problem has policies. A flow that they drop is in `unreachable`.
    verdicts: Verdicts | None = None
