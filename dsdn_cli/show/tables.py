"""Each reply of the debug API as tables for people."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from dsdn_cli.show.changes import group_by_change
from dsdn_cli.show.status import DIGEST_CHARACTERS
from dsdn_cli.terminal import BAD, DIM, GOOD, WARN, Cell, Styled, Table
from dsdn_core.ids import DISCARD_INTERFACE
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import phrases, view
from dsdn_ops.phrases import percent, rate
from dsdn_ops.routes import fold_idle_classes

_QUALITY = "delay>,loss>,real MTU>"
_STATE_COLOURS = {"up": GOOD, "down": BAD, "down, drained": BAD, "unreachable": BAD}
_POLICY_COLOURS = {"met": GOOD, "relaxed": WARN}


def neighbors(table: pb.NeighborTable) -> list[Table]:
    headings = f"router,interface,neighbor,its interface,state,since,flaps>,MTU>,{_QUALITY},address,reason"
    rows: list[list[Cell]] = [
        [
            row.router,
            row.interface,
            row.neighbor,
            row.neighbor_interface,
            _state(row.state),
            _clock(row.since_unix)[:-4] if row.since_unix else "",
            row.flaps,
            row.mtu or "",
            *_quality_cells(row.quality),
            row.address,
            row.reason,
        ]
        for row in table.neighbors
    ]
    return [Table(headings.split(","), rows)]


def topology(table: pb.TopologyTable) -> list[Table]:
    """Routers that agree are shown once."""
    holders = defaultdict(list)
    for each in table.views:
        holders[each.digest].append(each)
    tables = []
    for same in sorted(holders.values(), key=len, reverse=True):
        seen = same[0]
        everyone = len(holders) == 1 and len(same) > 1
        who = f"all {len(same)} routers" if everyone else phrases.some([each.router for each in same])
        title = f"View {seen.digest[:DIGEST_CHARACTERS]}, held by {who}" + (": TE is OFF" * seen.te_off)
        nodes, links = _nodes(seen), _links(seen)
        tables += [nodes._replace(title=title), links] if nodes.rows else [links._replace(title=title)]
    return tables


def demands(table: pb.DemandTable) -> list[Table]:
    largest_first = sorted(table.demands, key=lambda row: (row.source, -row.bps))
    rows: list[list[Cell]] = [
        [row.source, row.target, row.traffic_class, rate(row.bps)] for row in largest_first
    ]
    return [Table(["source", "destination", "class", "demand>"], rows)]


def paths(table: pb.PathTable, backups: bool = False) -> list[Table]:
    headings = "router,destination,class,origin,demand>,placed>,share>,metric>,path,labels"
    rows: list[list[Cell]] = []
    routes = [(route.target, classes, route) for classes, route in fold_idle_classes(table.routes)]
    for each in table.steered:
        more = f" and {each.prefix_count - 1:,} more" * (each.prefix_count > 1)
        routes.append(("".join(each.prefixes[:1]) + more, each.route.traffic_class, each.route))
    with_policies = any(route.HasField("policy") for *_, route in routes)
    for destination, classes, route in routes:
        policy = [_policy_cell(route.policy)] * with_policies
        short = route.origin != "shortest" and route.allocated_bps < route.demand_bps
        start: list[Cell] = [route.router, destination, classes, route.origin]
        amounts: list[Cell] = ["", ""]
        if route.demand_bps:
            amounts = [rate(route.demand_bps), Styled(rate(route.allocated_bps), BAD if short else None)]
        for cells in _path_cells(route.paths, route.note):
            rows.append([*start, *amounts, *cells, *policy])
            amounts = ["", ""]
        if backups and route.backups:
            start[-1] = Styled("backup", DIM)
            rows += [[*start, "", "", *cells, *policy] for cells in _path_cells(route.backups, "")]
    failed: list[list[Cell]] = [
        [row.router, Styled(phrases.route(row.path.routers), BAD), phrases.label_stack(row.path.labels)]
        for row in table.failed
    ]
    return [
        Table(headings.split(",") + ["policy"] * with_policies, rows),
        Table(["router", "path", "labels"], failed, "Out of use, because their probes do not return"),
    ]


def bypasses(table: pb.BypassTable) -> list[Table]:
    headings = "router,interface,neighbor,label>,against,state,share>,metric>,bypass,labels,note"
    rows: list[list[Cell]] = []
    for row in table.bypasses:
        state = Styled("in use", WARN) if row.active else Styled("ready", GOOD)
        start: list[Cell] = [row.router, row.interface, row.neighbor, row.protected_label]
        if row.paths:
            rows += [[*start, "link", state, *cells, row.note] for cells in _path_cells(row.paths, "")]
        else:
            rows.append([*start, "link", Styled("none", BAD), "", "", "", "", row.note])
        for each in row.node_bypasses:
            if each.HasField("path"):
                rows += [
                    [*start, "router", state, *cells, each.note] for cells in _path_cells([each.path], "")
                ]
            else:
                rows.append(
                    [*start, "router", Styled("none", WARN), "", "", f"to {each.target}", "", each.note]
                )
    return [Table(headings.split(","), rows)]


def fib(table: pb.FibTable) -> list[Table]:
    labels: list[list[Cell]] = []
    prefixes: list[list[Cell]] = []
    for each in table.fibs:
        hops = _resolve_groups(each)
        hops_of_two = _resolve_groups(each, popped=1) if each.two_labels else {}
        missing: list[list[Cell]] = [["", "", "", Styled("its group is missing", BAD)]]
        matches: list[tuple[tuple[int, ...], int]] = [((entry.label,), entry.group) for entry in each.labels]
        matches += [((entry.label, entry.second), entry.group) for entry in each.two_labels]
        for stack, group in sorted(matches):
            if stack[1:]:
                found = hops_of_two.get(group) or missing
                labels += [[each.router, phrases.label_stack(stack), *hop] for hop in found]
            else:
                labels += [[each.router, stack[0], *hop] for hop in hops.get(group) or missing]
        for prefix in sorted(each.prefixes, key=lambda entry: entry.prefix):
            start = [each.router, prefix.prefix, prefix.traffic_class]
            prefixes += [[*start, *hop] for hop in hops.get(prefix.group) or missing]
    differences: list[list[Cell]] = [
        [each.router, Styled(text, BAD)] for each in table.fibs for text in each.differences
    ]
    forwarding = ["role", "share>", "interface", "action"]
    return [
        Table(["router", "label>", *forwarding], labels),
        Table(["router", "prefix", "class", *forwarding], prefixes),
        Table(["router", "entry"], differences, "Not as the agent left them; it repairs these now"),
    ]


def events(table: pb.EventTable) -> list[Table]:
    """One row a change, with the times of the router that was slowest at each stage."""
    headings = "time,kind,origin,seen by,propagate>,repair>,compute>,program>,event"
    rows: list[list[Cell]] = []
    for seen in group_by_change(table.events):
        first = seen[0]
        kind = Styled(
            first.kind, {"problem": BAD, "probe": WARN, "warning": WARN, "recovery": GOOD}.get(first.kind)
        )
        who = first.router if len(seen) == 1 else f"{len(seen)} routers"
        times = [_slowest(seen, f"{stage}_ms") for stage in ("propagate", "repair", "compute", "program")]
        rows.append([_clock(first.time_unix), kind, first.origin, who, *times, first.text])
    return [Table(headings.split(","), rows)]


def load_cell(fraction: float) -> Styled:
    return Styled(percent(fraction), BAD if fraction >= 0.95 else WARN if fraction >= 0.8 else None)


def policy_state(state: str) -> Styled:
    return Styled(state, _POLICY_COLOURS.get(state, BAD))


def _policy_cell(policy: pb.PolicyOutcome) -> Cell:
    if policy.state in ("", "met"):
        return policy.name
    return Styled(f"{policy.name}: {policy.state}", _POLICY_COLOURS.get(policy.state, BAD))


def _state(state: str) -> Styled:
    return Styled(state, _STATE_COLOURS.get(state, WARN))


def _nodes(seen: view.View) -> Table:
    rows: list[list[Cell]] = []
    for node in sorted(seen.nodes, key=lambda each: each.name):
        state = "unreachable" if not node.reachable else "drained" if node.drained else "up"
        more = f" and {node.prefix_count - 4:,} more" if node.prefix_count > 4 else ""
        prefixes = " ".join(node.prefixes[:4]) + more
        rows.append([node.name, _state(state), node.site, node.algorithm.name, node.max_hops or "", prefixes])
    return Table(["router", "state", "site", "algorithm", "max hops>", "prefixes"], rows)


def _links(seen: view.View) -> Table:
    headings = f"from,interface,to,state,metric>,capacity>,measured>,foreign>,planned>,load>,{_QUALITY}"
    headings += ",label>,risk groups,tags"
    rows: list[list[Cell]] = [
        [
            link.source,
            link.interface,
            link.target,
            _state(view.link_state(link)),
            Styled(f"{link.metric} (config: {link.configured_metric})", WARN)
            if link.configured_metric
            else link.metric,
            rate(link.capacity_bps),
            rate(link.measured_bps),
            rate(link.foreign_bps),
            rate(link.planned_bps),
            load_cell(view.utilisation(link)),
            *_quality_cells(link.quality),
            link.protected_label,
            ", ".join(link.risk_groups),
            ", ".join(link.tags),
        ]
        for link in sorted(seen.links, key=lambda each: (each.source, each.target, each.interface))
    ]
    return Table(headings.split(","), rows)


def _quality_cells(quality: pb.LinkQuality) -> list[Cell]:
    return [
        f"{quality.delay_us / 1000:.2f} ms" if quality.delay_us else "",
        Styled(f"{quality.loss_ppm / 1e4:g}%", WARN) if quality.loss_ppm else "",
        Styled(str(quality.mtu), WARN) if quality.mtu else "",
    ]


def _path_cells(paths: Sequence[pb.LabelledPath], note: str) -> list[list[Cell]]:
    """Share, metric, path and labels."""
    if not paths:
        return [["", "", Styled(f"none: {note}" if note else "none", BAD), ""]]
    total = sum(path.weight for path in paths) or 1
    return [
        [
            percent(path.weight / total),
            path.metric,
            phrases.route(path.routers),
            phrases.label_stack(path.labels),
        ]
        for path in paths
    ]


def _resolve_groups(fib: pb.FibTable.Fib, popped: int = 0) -> dict[int, list[list[Cell]]]:
    """For each group, the role, share, interface and action of its next hops and of its backup's."""
    next_hops = {hop.index: hop for hop in fib.next_hops}
    groups = {group.id: group for group in fib.groups}

    def cells(group_id: int, role: Cell) -> Iterator[list[Cell]]:
        members = groups[group_id].members if group_id in groups else ()
        for member in members:
            share = percent(member.weight / (sum(each.weight for each in members) or 1))
            if hop := next_hops.get(member.next_hop):
                yield [role, share, hop.interface, _action(hop, popped)]
            else:
                yield [role, share, "", Styled("its next hop is missing", BAD)]

    return {
        group.id: [*cells(group.id, "primary"), *cells(group.backup, Styled("backup", DIM))]
        for group in fib.groups
    }


def _action(hop: pb.FibTable.NextHop, popped: int) -> str:
    if hop.interface == DISCARD_INTERFACE:
        return "discard"
    steps = ["pop"] * (popped + hop.pop) + [f"push {phrases.label_stack(hop.push)}"] * bool(hop.push)
    return ", ".join(steps) or "forward"


def _slowest(events: Sequence[Any], field: str) -> str:
    times = [getattr(event, field) for event in events if event.HasField(field)]
    return f"{max(times):.1f} ms" if times else "-"


def _clock(unix: float) -> str:
    moment = time.localtime(unix)
    form = "%H:%M:%S" if moment[:3] == time.localtime()[:3] else "%Y-%m-%d %H:%M:%S"
    return f"{time.strftime(form, moment)}.{int(unix % 1 * 1000):03}"
