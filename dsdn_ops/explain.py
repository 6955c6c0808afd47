"""The routes between two routers, with each path's bottleneck and the reason that it was chosen."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import view as views
from dsdn_ops.phrases import percent, rate, route
from dsdn_ops.routes import fold_idle_classes
from dsdn_ops.view import Link, View

# Rounded weights leave a link that the solver has filled a little short of its limit.
FULL_WITHIN = 0.05


class Explainer:
    """`failed` are the source's paths that are out of use because their probes do not return."""

    def __init__(self, view: View, source: str, failed: Sequence[pb.LabelledPath] = ()) -> None:
        self._view = view
        self._source = source
        self._failed = failed
        self._links = views.links_by_end(view)
        self._node = next(node for node in view.nodes if node.name == source)

    def routes(self, rows: Sequence[pb.PathTable.Row]) -> list[dict[str, Any]]:
        """What `dsdn trace --json` prints, and the web map draws."""
        return [self._route(classes, row) for classes, row in fold_idle_classes(rows)]

    def _route(self, classes: str, row: pb.PathTable.Row) -> dict[str, Any]:
        # The path that it would take if nothing were down, drained or full.
        ideal = views.shortest_path(self._view, self._source, views.members(self._view, row.target))
        paths = []
        for path in row.paths:
            longer = ideal is not None and path.metric > _metric(ideal)
            why = self._why_not(ideal, row, path.metric) if ideal and longer else None
            paths.append({**self._path(path, row.paths), "why_not_shortest": why})
        return {
            "target": row.target,
            "class": classes,
            "origin": row.origin,
            "demand_bps": row.demand_bps,
            "allocated_bps": row.allocated_bps,
            "note": row.note,
            "policy": _policy(row.policy) if row.HasField("policy") else None,
            "shortest_metric": _metric(ideal) if ideal else None,
            "paths": paths,
            "backups": [self._path(path, row.backups) for path in row.backups],
        }

    def _path(self, path: pb.LabelledPath, group: Sequence[pb.LabelledPath]) -> dict[str, Any]:
        links = [
            self._links[end] for end in zip(path.routers, path.interfaces, strict=False) if end in self._links
        ]
        tightest = max(links, key=lambda link: (views.utilisation(link), -link.capacity_bps), default=None)
        return {
            "routers": list(path.routers),
            "interfaces": list(path.interfaces),
            # Only a path of one hop needs none; on a longer one, they are not known.
            "labels": list(path.labels) if path.labels or len(path.interfaces) == 1 else None,
            "share": path.weight / (sum(each.weight for each in group) or 1),
            "metric": path.metric,
            **_quality(links),
            "bottleneck": _bottleneck(tightest) if tightest else None,
        }

    def _why_not(self, ideal: list[Link], row: pb.PathTable.Row, metric: int) -> str:
        if row.HasField("policy") and not (row.origin == "te" and len(row.paths) > 1):
            return f"the policy {row.policy.name} applies"
        if row.HasField("policy"):
            return (
                f"the policy {row.policy.name} applies, and TE shares the load among the paths that it allows"
            )
        if obstacle := next(self._obstacles(ideal), None):
            # The shortest path that can be used may in turn be the wrong one for this traffic.
            usable = views.shortest_usable_path(
                self._view, self._source, views.members(self._view, row.target)
            )
            if usable and metric > _metric(usable) and row.origin == "te":
                return f"{obstacle}; on the next shortest, {self._load(usable)}"
            return obstacle
        if row.origin == "te":
            return self._load(ideal)
        return "the route was repaired after a failure, and the solver has not placed it since"

    def _obstacles(self, path: list[Link]) -> Iterator[str]:
        drained = views.drained_routers(self._view)
        for link in path:
            if not link.up or link.drained or link.lossy:
                yield f"{views.link_name(link)} is {views.link_state(link)}"
            if link is not path[-1] and link.target in drained:
                yield f"{link.target} is drained"
            if not link.capacity_bps:
                yield f"{views.link_name(link)} has no capacity"
        if 0 < self._node.max_hops < len(path):
            yield f"the shortest has {len(path)} hops, and the labels allow {self._node.max_hops}"
        routers = [self._source, *(link.target for link in path)]
        if any(list(failed.routers) == routers for failed in self._failed):
            yield f"probes along {route(routers)} do not return"

    def _load(self, path: list[Link]) -> str:
        busiest = max(path, key=_planned)
        headroom = self._node.algorithm.headroom_ppm / 1e6
        load = f"{percent(_planned(busiest))} of {rate(busiest.capacity_bps)} is planned"
        if _planned(busiest) >= 1 - headroom - FULL_WITHIN:
            aim = f", and TE aims for {percent(1 - headroom)} at most" if headroom else ""
            return f"{views.link_name(busiest)} is full: {load}{aim}"
        return f"TE leaves room on {views.link_name(busiest)}, where {load}"


def _policy(outcome: pb.PolicyOutcome) -> dict[str, Any]:
    return {"name": outcome.name, "state": outcome.state, "reason": outcome.reason, "strict": outcome.strict}


def _metric(path: list[Link]) -> int:
    return sum(link.metric for link in path)


def _planned(link: Link) -> float:
    return link.planned_bps / link.capacity_bps if link.capacity_bps else 0.0


def _quality(path: list[Link]) -> dict[str, Any]:
    """Delay and loss need every link to be probed. An MTU is given only if a link passes too little."""
    measured = bool(path) and all(link.HasField("quality") for link in path)
    delivered = math.prod(1 - min(link.quality.loss_ppm / 1e6, 1) for link in path)
    return {
        "delay_ms": sum(link.quality.delay_us for link in path) / 1000 if measured else None,
        "loss": round(1 - delivered, 6) if measured else None,
        "mtu": min((link.quality.mtu for link in path if link.quality.mtu), default=None),
    }


def _bottleneck(link: Link) -> dict[str, Any]:
    return {
        "source": link.source,
        "target": link.target,
        "interface": link.interface,
        "capacity_bps": link.capacity_bps,
        "utilisation": views.utilisation(link),
    }
