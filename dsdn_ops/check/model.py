"""What a check reads, and what it concludes."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dsdn_core.proto import debug_pb2 as pb

# Each feeds the next, so the first stage that fails is the place to start.
STAGES = ("certificate", "host", "adjacency", "view", "placement", "fib", "mtu")


class RouterState(NamedTuple):
    status: pb.Status
    neighbors: pb.NeighborTable
    view: pb.TopologyTable.View
    paths: pb.PathTable
    bypasses: pb.BypassTable
    # None if the agent answers but cannot read its router.
    fib: pb.FibTable.Fib | None
    fib_error: str = ""

    @property
    def routes(self) -> list[pb.PathTable.Row]:
        return [*self.paths.routes, *(each.route for each in self.paths.steered)]


class Finding(NamedTuple):
    stage: str
    router: str
    text: str


@dataclass
class Report:
    routers: list[str] = field(default_factory=list)
    # Why, for each router that could not be read.
    unread: dict[str, str] = field(default_factory=dict)
    # Of those, the ones that are judged by what an agent knows of them. They fail no check.
    flooded: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    # Worth knowing, and no failure: what is down, drained or unprotected.
    notes: list[str] = field(default_factory=list)
    unplaced_bps: int = 0
    prefix_entries: int = 0
    label_entries: int = 0

    @property
    def unjudged(self) -> dict[str, str]:
        flooded = set(self.flooded)
        return {router: cause for router, cause in self.unread.items() if router not in flooded}

    @property
    def ok(self) -> bool:
        return not self.findings and not self.unjudged
