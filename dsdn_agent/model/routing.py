"""Where this router sends traffic."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dsdn_agent.model.local import FlowKey
from dsdn_agent.model.view import Hops, View
from dsdn_core.proto import solver_pb2

# The routers that advertise a prefix, in order of name.
Owners = tuple[str, ...]
Weighted = tuple[tuple[Hops, int], ...]


class Flow(NamedTuple):
    paths: Weighted
    # Paths that share no risk with the others, for when those fail.
    diverse: Weighted
    demand_bps: int
    allocated_bps: int


class PlannedBypass(NamedTuple):
    paths: Weighted
    note: str


@dataclass(frozen=True, eq=False)
class Placement:
    """The solver's answer for one headend."""

    view_digest: str
    te_off: bool
    flows: Mapping[FlowKey, Flow]
    bypasses: Mapping[int, PlannedBypass]
    loads_bps: Mapping[int, int] = field(default_factory=dict)
    unplaced_bps: Mapping[str, int] = field(default_factory=dict)
    digest: str = ""
    algorithm: str = ""
    version: int = 0
    warnings: tuple[str, ...] = ()
    request: solver_pb2.SolveRequest | None = None
    asked_at: float = 0.0
    answered_at: float = 0.0
    view_number: int = 0
    topology_fingerprint: int = 0


class Path(NamedTuple):
    hops: Hops
    interface: str
    # Top first.
    labels: tuple[int, ...]
    weight: int


class Route(NamedTuple):
    origin: Literal["te", "repaired", "shortest"]
    paths: tuple[Path, ...]
    # For the forwarder, when every first hop of `paths` is down.
    backups: tuple[Path, ...] = ()
    note: str = ""
    # Until the plan that follows a large repair, the target's idle classes share these next hops.
    shared: bool = False

    @property
    def first_hops(self) -> frozenset[int]:
        return frozenset([path.hops[0] for path in self.paths])


class Bypass(NamedTuple):
    paths: tuple[Path, ...]
    note: str = ""


class LabelRoute(NamedTuple):
    """An incoming label: pop it, push `swap`, and leave by the interface or, if protected, its bypass."""

    label: int
    interface: str
    protected: bool
    swap: tuple[int, ...] = ()


class NodeLabel(NamedTuple):
    """What names our link and the neighbour's next: one of our pairs, or our label above one of its own."""

    key: int
    # What is pushed on the way to the neighbour, and what goes beneath the bypass.
    swap: tuple[int, ...] = ()
    beneath: tuple[int, ...] = ()


class NodeBypass(NamedTuple):
    """Round a neighbour, to one of the routers beyond it. With no path, the link's own bypass serves."""

    target: str
    path: Path | None = None
    labels: tuple[NodeLabel, ...] = ()
    note: str = ""


class FailedPaths(NamedTuple):
    """Paths whose probes do not return, and the links that may be to blame."""

    paths: frozenset[Hops] = frozenset()
    suspects: frozenset[int] = frozenset()


@dataclass(frozen=True, eq=False)
class Routing:
    view: View
    placement: Placement | None
    # It comes from the placement of this very view, so nothing better will follow.
    final: bool
    routes: Mapping[FlowKey, Route]
    # By interface.
    bypasses: Mapping[str, Bypass]
    labels: tuple[LabelRoute, ...]
    prefixes: Mapping[Owners, tuple[str, ...]]
    # The target whose routes serve each set of owners. A set with no path has none.
    egress: Mapping[Owners, int]
    # The metric of the shortest path to each target, raised if a drain is in the way.
    metrics: Mapping[int, int]
    # By interface. Their labels take the place of any in `labels`.
    node_bypasses: Mapping[str, tuple[NodeBypass, ...]] = field(default_factory=dict)
