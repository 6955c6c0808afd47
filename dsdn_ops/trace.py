"""Finds the routes from one router to a destination."""

import contextlib
import ipaddress
from typing import Any

from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, AgentError, Agents, destinations, require_among, require_class
from dsdn_ops.explain import Explainer
from dsdn_ops.placement import flows_of
from dsdn_ops.routes import ALL_CLASSES


async def trace(
    agents: Agents, source: str, destination: str, traffic_class: str | None = None
) -> dict[str, Any]:
    """From the source's own agent, if that can be asked. Any other can work out what it should hold."""
    agent, table = await agents.find(source), None
    with contextlib.suppress(AgentError):
        table = await agent.call("ListPaths") if agent else None
    if agent is None or table is None:
        agent = await agents.any()
    address, chosen = _as_address(destination), None
    if table is not None and address is not None:
        # An agent of an earlier release does not know this call.
        with contextlib.suppress(AgentError):
            chosen = await agent.call("Lookup", pb.LookupRequest(address=str(address)))
    view = await agent.view(all_prefixes=address is not None and chosen is None)
    require_among(source, {node.name for node in view.nodes}, "router")
    if destination in destinations(view):
        chosen = None
    targets = (
        _targets(view, source, destination)
        if chosen is None
        else _chosen_targets(chosen, source, destination)
    )
    if table is None:
        table = await _computed_paths(agent, view, source, targets, traffic_class)
    require_class(traffic_class, {row.traffic_class for row in table.routes})
    steered = {row.traffic_class: row for row in chosen.steered} if chosen else {}
    rows = [row for row in table.routes if row.target in targets and row.traffic_class not in steered]
    rows = [row for row in (*rows, *steered.values()) if traffic_class in (None, row.traffic_class)]
    return {
        "source": source,
        "destination": destination,
        "answered_by": agent.name,
        "te_off": view.te_off,
        "lookup": None if chosen is None else _lookup(chosen),
        "routes": Explainer(view, source, [row.path for row in table.failed]).routes(rows),
    }


def has_path(result: dict[str, Any]) -> bool:
    return any(route["paths"] for route in result["routes"])


def _as_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_interface(text).ip
    except ValueError:
        return None


def _lookup(chosen: pb.LookupResponse) -> dict[str, Any]:
    return {
        "prefix": chosen.prefix or None,
        "owners": list(chosen.owners),
        "target": chosen.target or None,
        "outside_dsdn": chosen.outside_dsdn,
        "interface": chosen.interface or None,
    }


def _chosen_targets(chosen: pb.LookupResponse, source: str, destination: str) -> set[str]:
    if source in chosen.owners:
        raise _at_source(source, destination)
    if not chosen.prefix and not chosen.outside_dsdn:
        raise OperationError(f"no router advertises a prefix that holds {destination}")
    # With no path to any owner, their routes say why.
    return {chosen.target} if chosen.target else set(chosen.owners)


def _at_source(source: str, destination: str) -> InputError:
    return InputError(f"{destination!r} is at {source!r} itself, so there is no path to trace")


def _targets(view: views.View, source: str, destination: str) -> set[str]:
    """The names under which the source may hold a route for the destination."""
    known = destinations(view)
    if destination in known or (address := _as_address(destination)) is None:
        require_among(destination, known, "router")
        routers = views.members(view, destination)
        targets = {destination}
    elif routers := views.owners_of_address(view, address):
        sites = {name for name in known - routers if views.members(view, name) == routers}
        nearest = views.shortest_usable_path(view, source, routers - views.drained_routers(view))
        nearest = nearest or views.shortest_usable_path(view, source, routers)
        targets = sites if sites and len(routers) > 1 else {nearest[-1].target if nearest else min(routers)}
    else:
        raise OperationError(f"no router advertises a prefix that holds {address}")
    if source in routers:
        raise _at_source(source, destination)
    return targets


async def _computed_paths(
    agent: Agent, view: views.View, source: str, targets: set[str], traffic_class: str | None
) -> pb.PathTable:
    table = pb.PathTable()
    if source not in views.reachable_routers(view):
        return table
    preview: pb.PreviewResponse = await agent.call("Preview", pb.PreviewRequest(headend=source))
    labelled = iter(preview.paths)
    covered = {(each.target, each.traffic_class): each for each in preview.policy_flows if not each.prefix}
    for flow in flows_of(preview):
        paths = [next(labelled) for _ in flow.paths]
        under = covered.pop((flow.target, flow.traffic_class), None)
        table.routes.add(
            router=source,
            target=flow.target,
            traffic_class=flow.traffic_class,
            origin="te",
            demand_bps=flow.demand_bps,
            allocated_bps=flow.allocated_bps,
            paths=[path for path in paths if path.weight],
            policy=under.policy if under else None,
        )
    require_class(traffic_class, set(preview.problem.classes))
    placed = {row.target for row in table.routes if traffic_class in (None, row.traffic_class)}
    for target in sorted(targets - placed):
        under_policies = {name for each, name in covered if each == target}
        others = [name for name in preview.problem.classes if name not in under_policies]
        for name in others if under_policies else [traffic_class or ALL_CLASSES]:
            _add_idle_route(table, view, source, target, name)
    for (target, name), each in covered.items():
        paths = [each.path] if each.HasField("path") else []
        table.routes.add(
            router=source,
            target=target,
            traffic_class=name,
            origin="shortest",
            paths=paths,
            policy=each.policy,
        )
    return table


def _add_idle_route(table: pb.PathTable, view: views.View, source: str, target: str, classes: str) -> None:
    """The solver places only demand, so without any we find a shortest path here."""
    if links := views.shortest_usable_path(view, source, views.members(view, target)):
        path = pb.LabelledPath(
            routers=[source, *(link.target for link in links)],
            interfaces=[link.interface for link in links],
            weight=1,
            metric=sum(link.metric for link in links),
        )
        note = f"only {source}'s agent knows its labels, and which of equally short paths it took"
        table.routes.add(
            router=source, target=target, traffic_class=classes, origin="shortest", paths=[path], note=note
        )
