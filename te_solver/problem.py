"""What the solver is asked: a network and its demands in columns, and the options."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsdn_core.classes import CLASS_NAMES
from dsdn_core.errors import InputError

if TYPE_CHECKING:
    from dsdn_core.policies.model import PolicySet

Column: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

ALGORITHMS = ("waterfill", "lp", "shortest")
BYPASS_STRATEGIES = ("shortest", "capacity", "k-shortest", "k-capacity")

DEFAULT_MAX_PATHS = 4
DEFAULT_BUCKETS = 32
# Weights are in thousandths, so that every router computes with the same integers.
UNIT_WEIGHT = 1000


def _column(name: str, values: ArrayLike, length: int) -> Column:
    """`values` as integers; a single value stands for the whole column."""
    array = np.asarray(values)
    if array.dtype.kind not in "iub" and array.size:
        raise InputError(f"{name} must be whole numbers that fit 64 bits")
    if array.ndim == 0:
        return np.full(length, array.astype(np.int64))
    if array.shape != (length,):
        raise InputError(f"{name} has {array.size} values where {length} are needed")
    return array.astype(np.int64, copy=False)


@dataclass(frozen=True, eq=False)
class Routers:
    """The limits are those of the paths that start at each router."""

    names: tuple[str, ...]
    max_paths: Column
    buckets: Column
    # Zero is any length.
    max_hops: Column
    # A drained router sends and receives, but carries nothing for others.
    drained: Flags

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        *,
        max_paths: ArrayLike = DEFAULT_MAX_PATHS,
        buckets: ArrayLike = DEFAULT_BUCKETS,
        max_hops: ArrayLike = 0,
        drained: ArrayLike = False,
    ) -> "Routers":
        count = len(names)
        return cls(
            tuple(names),
            _column("max_paths", max_paths, count),
            _column("buckets", buckets, count),
            _column("max_hops", max_hops, count),
            _column("drained", drained, count) != 0,
        )

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Links:
    """Directed links. `sources` and `targets` are indices of routers."""

    sources: Column
    targets: Column
    capacity_bps: Column
    metrics: Column
    # Stable ids, which break ties between parallel links that are otherwise alike.
    ids: Column
    # A drained link carries nothing, so draining also stands for a failure that keeps the numbering.
    drained: Flags

    @classmethod
    def of(
        cls,
        sources: ArrayLike,
        targets: ArrayLike,
        capacity_bps: ArrayLike,
        metrics: ArrayLike = 1,
        *,
        ids: ArrayLike = 0,
        drained: ArrayLike = False,
    ) -> "Links":
        count = np.size(sources)
        return cls(
            _column("link sources", sources, count),
            _column("link targets", targets, count),
            _column("link capacities", capacity_bps, count),
            _column("link metrics", metrics, count),
            _column("link ids", ids, count),
            _column("drained", drained, count) != 0,
        )

    def __len__(self) -> int:
        return len(self.sources)


@dataclass(frozen=True, eq=False)
class Demands:
    """Rows with the same source, target and class add up to one flow.

    Under contention, a row gets `weight * (share - start)` up to its `bps`, where the fair share rises
    alike for all. So the rows of one flow compose any piecewise-linear bandwidth function (B4, §4.2).
    """

    sources: Column
    # Indices of routers, continuing into the problem's sites.
    targets: Column
    bps: Column
    # Indices into the problem's classes.
    classes: Column
    # In thousandths.
    weights: Column
    # The fair share, in bit/s at a weight of one, at which the row starts to get anything.
    starts: Column

    @classmethod
    def of(
        cls,
        sources: ArrayLike,
        targets: ArrayLike,
        bps: ArrayLike,
        classes: ArrayLike = 0,
        *,
        weights: ArrayLike = UNIT_WEIGHT,
        starts: ArrayLike = 0,
    ) -> "Demands":
        count = np.size(sources)
        return cls(
            _column("demand sources", sources, count),
            _column("demand targets", targets, count),
            _column("demand rates", bps, count),
            _column("demand classes", classes, count),
            _column("demand weights", weights, count),
            _column("demand starts", starts, count),
        )

    def take(self, rows: Column | Flags) -> "Demands":
        columns = (self.sources, self.targets, self.bps, self.classes, self.weights, self.starts)
        return Demands(*(column[rows] for column in columns))

    def __len__(self) -> int:
        return len(self.sources)


@dataclass(frozen=True)
class Site:
    """Routers that are equal destinations."""

    name: str
    routers: tuple[int, ...]


@dataclass(frozen=True)
class RiskGroup:
    """Links that can fail together."""

    name: str
    links: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Policies:
    """A policy set, and what it needs to know of each link."""

    rules: "PolicySet"
    delay_us: Column
    loss_ppm: Column
    # The index of the link's other direction, or -1.
    reverses: Column
    # Each tag, with the links that have it.
    tags: tuple[RiskGroup, ...] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """A flow of zero bit/s gets a path like any other. One to its own source, or site, is left out."""

    routers: Routers
    links: Links
    demands: Demands
    # Highest priority first.
    classes: tuple[str, ...] = CLASS_NAMES
    sites: tuple[Site, ...] = ()
    risk_groups: tuple[RiskGroup, ...] = ()
    policies: Policies | None = None

    def target_name(self, target: int) -> str:
        count = len(self.routers)
        return self.routers.names[target] if target < count else self.sites[target - count].name


@dataclass(frozen=True)
class ClassPolicy:
    """What `lp` does for one class; the fields are explained in solver.proto."""

    committed_ppm: int = 0
    chain: tuple[str, ...] = ()
    max_backup_stretch_percent: int = 0


@dataclass(frozen=True)
class Algorithm:
    name: str = "waterfill"
    # Millionths of each link to keep free, unless demand would otherwise go unplaced.
    headroom_ppm: int = 0
    # For `lp`: "cost" or "utilisation", where a class has no chain of its own.
    objective: str = "cost"
    # For `lp`: empty, or one for each class.
    class_policies: tuple[ClassPolicy, ...] = ()
    # For `waterfill`: off gives B4's plain progressive filling, which is slower and strands capacity.
    improve: bool = True
    # The version that a router reported. Zero is ours.
    version: int = 0


@dataclass(frozen=True)
class BypassPolicy:
    strategy: str = "k-capacity"
    # Zero is any length.
    max_hops: int = 0


@dataclass(frozen=True)
class Options:
    algorithm: Algorithm = Algorithm()
    # Pairs of a router's index and what it runs instead of `algorithm`.
    exceptions: tuple[tuple[int, Algorithm], ...] = ()
    # When set, the placement lists only this router's flows, and the bypasses of its links.
    headend: int | None = None
    bypass: BypassPolicy | None = None
