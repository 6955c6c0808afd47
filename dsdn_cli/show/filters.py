"""Filters. Each takes rows out of a reply in place, so that the table and the JSON agree."""

import ipaddress
from collections.abc import Callable, MutableSequence
from typing import TypeVar

from dsdn_cli.show.changes import group_by_change
from dsdn_core.errors import InputError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops.agents import require_among, require_class

Row = TypeVar("Row")
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

EVENT_KINDS = (
    "topology",
    "demand",
    "prefixes",
    "adjacency",
    "probe",
    "problem",
    "warning",
    "recovery",
    "command",
    "config",
)


def neighbors(table: pb.NeighborTable, neighbor: str | None, down: bool) -> None:
    _keep(table.neighbors, lambda row: neighbor in (None, row.neighbor) and not (down and row.state == "up"))


def topology(table: pb.TopologyTable, at: str | None, down: bool) -> None:
    for view in table.views:
        _keep(view.nodes, lambda node: at in (None, node.name))
        _keep(view.links, lambda link: at in (None, link.source, link.target))
        if down:
            _keep(view.nodes, lambda node: node.drained or not node.reachable)
            _keep(view.links, lambda link: link.drained or link.lossy or not link.up)


def demands(table: pb.DemandTable, to: str | None, traffic_class: str | None) -> None:
    # A class of the operator's own is in this table only while it has demand, so any name may be right.
    _keep(table.demands, lambda row: to in (None, row.target) and traffic_class in (None, row.traffic_class))


def paths(table: pb.PathTable, to: str | None, via: str | None, traffic_class: str | None) -> None:
    require_class(traffic_class, {row.traffic_class for row in table.routes})
    _keep(table.routes, lambda row: to in (None, row.target) and traffic_class in (None, row.traffic_class))
    _keep(table.failed, lambda row: to in (None, row.path.routers[-1]))
    _keep(
        table.steered,
        lambda row: to in (None, row.route.target) and traffic_class in (None, row.route.traffic_class),
    )
    if via is not None:
        _keep(table.steered, lambda row: any(via in path.routers[1:-1] for path in row.route.paths))
        _keep(table.routes, lambda row: any(via in path.routers[1:-1] for path in row.paths))
        _keep(table.failed, lambda row: via in row.path.routers[1:-1])


def bypasses(table: pb.BypassTable, neighbor: str | None, unprotected: bool) -> None:
    _keep(table.bypasses, lambda row: neighbor in (None, row.neighbor) and not (unprotected and row.paths))


def fib(table: pb.FibTable, label: int | None, prefix: Network | None, traffic_class: str | None) -> None:
    if label is None and prefix is None and traffic_class is None:
        return
    require_class(traffic_class, {entry.traffic_class for each in table.fibs for entry in each.prefixes})
    for each in table.fibs:
        _keep(each.labels, lambda entry: entry.label == label)
        _keep(each.two_labels, lambda entry: entry.label == label)
        _keep(each.prefixes, lambda entry: traffic_class in (None, entry.traffic_class))
        if prefix is not None:
            _keep(each.prefixes, lambda entry: ipaddress.ip_network(entry.prefix).overlaps(prefix))
        elif traffic_class is None:
            del each.prefixes[:]
        _drop_unused_groups(each)


def policies(table: pb.PolicyTable, policy: str | None) -> None:
    if policy is not None:
        require_among(policy, {each.name for row in table.routers for each in row.policies}, "policy")
        for row in table.routers:
            _keep(row.policies, lambda each: each.name == policy)
            _keep(row.unmet, lambda flow: flow.policy.name == policy)


def events(table: pb.EventTable, kind: str | None, last: int | None) -> None:
    if kind is not None:
        require_among(kind, {*EVENT_KINDS, *(row.kind for row in table.events)}, "kind of event")
    _keep(table.events, lambda row: kind in (None, row.kind))
    changes = group_by_change(table.events)[-last if last else 0 :]
    del table.events[:]
    table.events.extend(sorted((row for rows in changes for row in rows), key=lambda row: row.time_unix))


def parse_prefix(text: str | None) -> Network | None:
    try:
        return None if text is None else ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise InputError(f"--prefix: {text!r} is not an IP address or prefix") from None


def _drop_unused_groups(fib: pb.FibTable.Fib) -> None:
    used = {entry.group for entry in fib.labels} | {entry.group for entry in fib.prefixes}
    used |= {entry.group for entry in fib.two_labels}
    used |= {group.backup for group in fib.groups if group.id in used}
    _keep(fib.groups, lambda group: group.id in used)
    hops = {member.next_hop for group in fib.groups for member in group.members}
    _keep(fib.next_hops, lambda hop: hop.index in hops)


def _keep(rows: MutableSequence[Row], wanted: Callable[[Row], object]) -> None:
    kept = [row for row in rows if wanted(row)]
    if len(kept) < len(rows):
        del rows[:]
        rows.extend(kept)
