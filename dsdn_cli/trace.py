"""`dsdn trace`: finding the routes from one router to a destination, and laying them out."""

import contextlib
import ipaddress
from collections.abc import Iterator
from typing import Any

from dsdn_cli import phrases
from dsdn_cli import view as views
from dsdn_cli.agents import Agent, AgentError, Agents, destinations, require_among
from dsdn_cli.explain import Explainer
from dsdn_cli.placement import flows_of
from dsdn_cli.show.filters import require_class
from dsdn_cli.show.tables import ALL_CLASSES, OTHER_CLASSES
from dsdn_cli.terminal import BAD, DIM, WARN, styled
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as pb

_CLASSES = {ALL_CLASSES: "all classes", OTHER_CLASSES: "other classes"}
_ORIGINS = {"te": "placed by TE", "repaired": "repaired after a failure", "shortest": "shortest path"}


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
    rows = [
        row for row in table.routes if row.target in targets and traffic_class in (None, row.traffic_class)
    ]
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


def to_lines(result: dict[str, Any]) -> list[str]:
    source, lines = result["source"], []
    for route in result["routes"]:
        lines += ["", *_route_lines(source, route)]
    destination, lookup = result["destination"], result["lookup"]
    if lookup and lookup["interface"]:
        lines = [
            "",
            styled(
                f"{source} sends {destination} out of {lookup['interface']}, by a route that is not dSDN's.",
                WARN,
            ),
        ]
    elif not lines:
        lines = ["", styled(f"{source} has no route to {destination}. Next: dsdn check", BAD)]
    elif lookup:
        lines = ["", styled(f"{destination} is routed through {lookup['prefix']}"), *lines]
    if result["te_off"]:
        lines += ["", styled("TE is off, so all traffic takes shortest paths.", WARN)]
    if result["answered_by"] != source:
        caveat = f"{source}'s agent was not read: this is what {result['answered_by']} computes for it."
        lines += ["", styled(caveat, WARN)]
    return lines[1:]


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
    for flow in flows_of(preview):
        paths = [next(labelled) for _ in flow.paths]
        table.routes.add(
            router=source,
            target=flow.target,
            traffic_class=flow.traffic_class,
            origin="te",
            demand_bps=flow.demand_bps,
            allocated_bps=flow.allocated_bps,
            paths=[path for path in paths if path.weight],
        )
    require_class(traffic_class, set(preview.problem.classes))
    placed = {row.target for row in table.routes if traffic_class in (None, row.traffic_class)}
    for target in sorted(targets - placed):
        _add_idle_route(table, view, source, target, traffic_class or ALL_CLASSES)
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


def _route_lines(source: str, route: dict[str, Any]) -> Iterator[str]:
    demand = route["demand_bps"]
    classes = _CLASSES.get(route["class"], f"class {route['class']}")
    amount = f"{phrases.rate(demand)} of demand" if demand else "no demand"
    heading = styled(f"{source} to {route['target']}, {classes}", bold=True)
    yield heading + styled(f": {amount}, {_ORIGINS.get(route['origin'], route['origin'])}")
    if route["origin"] == "te" and route["allocated_bps"] < 0.99 * demand:
        yield styled(f"  Only {phrases.rate(route['allocated_bps'])} fits.", BAD)
    if not route["paths"]:
        yield styled(f"  Unreachable: {route['note'] or 'no path is within its limits'}", BAD)
    elif route["note"]:
        yield styled(f"  Note: {route['note']}", WARN)
    for path in route["paths"]:
        yield from _path_lines(path, route["shortest_metric"])
    for path in route["backups"]:
        labels = phrases.label_stack(path["labels"])
        yield styled(f"  backup  {phrases.route(path['routers'])}, labels {labels}", DIM)


def _path_lines(path: dict[str, Any], shortest_metric: int | None) -> Iterator[str]:
    def detail(name: str, text: str, colour: str | None = None) -> str:
        return " " * 10 + styled(f"{name:<12}", DIM) + styled(text, colour)

    yield styled(f"  {phrases.percent(path['share']):>6}  {phrases.route(path['routers'])}")
    labels = phrases.label_stack(path["labels"]) if path["labels"] is not None else "not known"
    yield detail("labels", f"{labels}, out of {path['interfaces'][0]}")
    if link := path["bottleneck"]:
        load = f"{phrases.percent(link['utilisation'])} of {phrases.rate(link['capacity_bps'])}"
        colour = BAD if link["utilisation"] >= 0.95 else None
        yield detail("bottleneck", f"{link['source']} → {link['target']}, at {load}", colour)
    if why := path["why_not_shortest"]:
        yield detail("metric", f"{path['metric']}, against {shortest_metric} for the shortest")
        yield detail("because", why, WARN)
    else:
        yield detail("metric", f"{path['metric']}, the shortest")
