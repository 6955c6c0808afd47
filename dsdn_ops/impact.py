"""What a change would do: the difference between two placements."""

from collections.abc import Sequence
from typing import Any

from dsdn_core.proto.debug_pb2 import PolicyFlow, PreviewResponse
from dsdn_ops.placement import Flow, flows_of

# A link as (source, interface, target), which means the same in both placements; an index may not.
LinkName = tuple[str, str, str]
Shares = dict[tuple[LinkName, ...], float]

_WORST_FIRST = "dropped", "unreachable", "relaxed", "met"


def compare(
    before: PreviewResponse, after: PreviewResponse, no_way_round: Sequence[tuple[str, str]]
) -> dict[str, Any]:
    old_links, new_links = _link_names(before), _link_names(after)
    old_flows = {flow[:3]: flow for flow in flows_of(before)}
    dropped_before, dropped = _dropped(before), _dropped(after)
    moves, unplaced = [], []
    for flow in flows_of(after):
        old = old_flows.get(flow[:3], flow._replace(paths=(), allocated_bps=flow.demand_bps))
        names = {"source": flow.source, "target": flow.target, "class": flow.traffic_class}
        was, now = _shares(old, old_links), _shares(flow, new_links)
        if gained := _excess(now, was):
            moved = round(sum(gained.values()) * flow.allocated_bps)
            moves.append(
                {**names, "moved_bps": moved, "from": _largest(_excess(was, now)), "to": _largest(gained)}
            )
        if _shortfall(flow) and flow[:3] not in dropped:
            amounts = {"unplaced_bps": _shortfall(flow), "unplaced_before_bps": _shortfall(old)}
            unplaced.append({**names, "demand_bps": flow.demand_bps, **amounts})
    old_loads = _utilisations(before)
    links = [
        {
            "source": name[0],
            "interface": name[1],
            "target": name[2],
            "before": old_loads.get(name, 0),
            "after": load,
        }
        for name, load in _utilisations(after).items()
        if load != old_loads.get(name, 0)
    ]
    return {
        "demand_bps": sum(flow.demand_bps for flow in old_flows.values()),
        "moved_bps": sum(move["moved_bps"] for move in moves),
        "unplaced_bps": {
            "before": sum(_shortfall(flow) for key, flow in old_flows.items() if key not in dropped_before),
            "after": sum(row["unplaced_bps"] for row in unplaced),
        },
        "max_utilisation": {
            "before": max(old_loads.values(), default=0),
            "after": max(_utilisations(after).values(), default=0),
        },
        "moves": sorted(moves, key=lambda move: -move["moved_bps"]),
        "unplaced": sorted(unplaced, key=lambda row: row["unplaced_before_bps"] - row["unplaced_bps"]),
        "links": sorted(links, key=lambda link: -link["after"]),
        "no_way_round": [{"source": source, "target": target} for source, target in no_way_round],
        "policies": _policy_changes(before, after),
        "policies_cut": after.policy_flows_cut,
    }


def _dropped(preview: PreviewResponse) -> set[tuple[str, str, str]]:
    flows = (each for each in preview.policy_flows if each.policy.state == "dropped" and not each.prefix)
    return {(each.source, each.target, each.traffic_class) for each in flows}


def _policy_changes(before: PreviewResponse, after: PreviewResponse) -> list[dict[str, Any]]:
    """The flows that would come under a policy, or fare otherwise under theirs. The worst come first."""

    def key(flow: PolicyFlow) -> tuple[str, str, str]:
        return flow.source, flow.prefix or flow.target, flow.traffic_class

    old = {key(flow): flow.policy for flow in before.policy_flows}
    rows = [
        dict(zip(("source", "target", "class"), key(flow), strict=True))
        | {
            "policy": flow.policy.name,
            "before": old[key(flow)].state if key(flow) in old else None,
            "after": flow.policy.state,
            "reason": flow.policy.reason,
            "path": list(flow.path.routers),
        }
        for flow in after.policy_flows
        if old.get(key(flow)) != flow.policy
    ]
    return sorted(rows, key=lambda row: _WORST_FIRST.index(row["after"]))


def _link_names(preview: PreviewResponse) -> list[LinkName]:
    routers, links = preview.problem.routers, preview.problem.links
    return [
        (routers[source].name, interface, routers[target].name)
        for source, interface, target in zip(links.sources, preview.interfaces, links.targets, strict=True)
    ]


def _utilisations(preview: PreviewResponse) -> dict[LinkName, float]:
    columns = _link_names(preview), preview.placement.loads_bps, preview.problem.links.capacities_bps
    return {name: load / capacity if capacity else 0.0 for name, load, capacity in zip(*columns, strict=True)}


def _shares(flow: Flow, links: list[LinkName]) -> Shares:
    total = sum(path.weight for path in flow.paths)
    return {
        tuple(links[index] for index in path.links): path.weight / total for path in flow.paths if path.weight
    }


def _excess(one: Shares, other: Shares) -> Shares:
    return {path: share - other.get(path, 0) for path, share in one.items() if share > other.get(path, 0)}


def _largest(shares: Shares) -> list[str]:
    """The routers along the path with the largest share."""
    path = max(shares, key=shares.__getitem__, default=())
    return [path[0][0], *(target for _, _, target in path)] if path else []


def _shortfall(flow: Flow) -> int:
    """Less than a thousandth is rounding."""
    missing = flow.demand_bps - flow.allocated_bps
    return missing if missing * 1000 > flow.demand_bps else 0
