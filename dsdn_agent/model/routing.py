"""Where this router sends traffic."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from dsdn_agent.model.local import FlowKey
from dsdn_agent.model.nsu import Prefixes
from dsdn_agent.model.view import Hops, View
from dsdn_core.policies.verdict import Verdict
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
    view_fingerprint: int = 0
    # Of the rules that the solver says it has obeyed.
    policy_digest: str = ""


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
    # None unless a policy covers it.
    verdict: Verdict | None = None
    # With no way left it discards. A prefix that lost its route would leak to a default route or the IGP.
    guarded: bool = False

    @property
    def is_dropped(self) -> bool:
        """On purpose."""
        return self.verdict is not None and self.verdict.state == "dropped"

    @property
    def first_hops(self) -> frozenset[int]:
        return frozenset([path.hops[0] for path in self.paths])


class Steered(NamedTuple):
    """One class of some prefixes, for which a policy has chosen another route than that to their egress."""

    owners: Owners
    traffic_class: str
    # The policies that name these prefixes. With none, they are all those of the owners.
    named_by: tuple[str, ...]
    prefixes: tuple[str, ...]
    # The key of the router or site where it ends.
    target: int
    route: Route


class Covered(NamedTuple):
    """A flow under a policy."""

    target: str
    # Empty unless the policy names prefixes.
    prefixes: tuple[str, ...]
    traffic_class: str
    verdict: Verdict
    route: Route

    @property
    def destination(self) -> str:
        return self.prefixes[0] if self.prefixes else self.target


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
    # Each takes the place of what `egress`, or an earlier one, says of its prefixes.
    steered: tuple[Steered, ...] = ()
    # By class: the routers to or from which a policy may discard it.
    may_discard: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # What is amiss with the policies themselves, such as a name that the network lacks.
    policy_doubts: tuple[str, ...] = ()

    def under_policies(self) -> Iterator[Covered]:
        targets = self.view.topology.targets
        for (key, name), route in self.routes.items() if self.view.policies else ():
            if route.verdict and key in targets:
                yield Covered(targets[key].name, (), name, route.verdict, route)
        for each in self.steered:
            # The others repeat a route from above.
            verdict = each.route.verdict
            if verdict and (verdict.policy.name in each.named_by or each.target not in targets):
                target = targets[each.target].name if each.target in targets else each.owners[0]
                yield Covered(
                    target, each.prefixes if each.named_by else (), each.traffic_class, verdict, each.route
                )


def by_owners(advertised: Mapping[str, Prefixes]) -> dict[Owners, tuple[str, ...]]:
    owners: dict[str, Owners] = {}
    for router in sorted(advertised):
        alone = (router,)
        for prefix in advertised[router].texts:
            others = owners.get(prefix)
            owners[prefix] = (*others, router) if others and others[-1] != router else others or alone
    grouped: dict[Owners, list[str]] = {}
    for prefix, routers in owners.items():
        grouped.setdefault(routers, []).append(prefix)
    return {routers: tuple(prefixes) for routers, prefixes in grouped.items()}
