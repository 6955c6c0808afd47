"""Lays out the routes that `dsdn trace` has found."""

from collections.abc import Iterator
from typing import Any

from dsdn_cli.terminal import BAD, DIM, GOOD, WARN, styled
from dsdn_ops import phrases
from dsdn_ops.routes import ALL_CLASSES, OTHER_CLASSES

_CLASSES = {ALL_CLASSES: "all classes", OTHER_CLASSES: "other classes"}
_ORIGINS = {"te": "placed by TE", "repaired": "repaired after a failure", "shortest": "shortest path"}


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


def _route_lines(source: str, route: dict[str, Any]) -> Iterator[str]:
    demand = route["demand_bps"]
    classes = _CLASSES.get(route["class"], f"class {route['class']}")
    amount = f"{phrases.rate(demand)} of demand" if demand else "no demand"
    heading = styled(f"{source} to {route['target']}, {classes}", bold=True)
    origin = _ORIGINS.get(route["origin"], route["origin"])
    if route["policy"] and route["origin"] == "shortest":
        origin = "by its policy"
    yield heading + styled(f": {amount}, {origin}")
    if route["origin"] == "te" and route["paths"] and route["allocated_bps"] < 0.99 * demand:
        yield styled(f"  Only {phrases.rate(route['allocated_bps'])} fits.", BAD)
    if policy := route["policy"]:
        yield _policy_line(policy)
    if not route["paths"] and not (policy and policy["reason"]):
        yield styled(f"  Unreachable: {route['note'] or 'no path is within its limits'}", BAD)
    elif route["paths"] and route["note"]:
        yield styled(f"  Note: {route['note']}", WARN)
    for path in route["paths"]:
        yield from _path_lines(path, route["shortest_metric"])
    for path in route["backups"]:
        labels = phrases.label_stack(path["labels"])
        yield styled(f"  backup  {phrases.route(path['routers'])}, labels {labels}", DIM)


def _policy_line(policy: dict[str, Any]) -> str:
    name, state = policy["name"], policy["state"]
    if state == "met":
        return styled(f"  Policy {name} is met." + " It takes no bypass." * policy["strict"], GOOD)
    verb = {"relaxed": "is relaxed", "dropped": "drops it"}.get(state, "cannot be met")
    return styled(f"  Policy {name} {verb}: {policy['reason']}.", WARN if state == "relaxed" else BAD)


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
    if path["delay_ms"] is not None:
        loss = f", {100 * path['loss']:.2g}% loss" if path["loss"] else ""
        mtu = f", real MTU {path['mtu']}" if path["mtu"] else ""
        yield detail("measured", f"{path['delay_ms']:.2f} ms{loss}{mtu}", WARN if loss or mtu else None)
    if why := path["why_not_shortest"]:
        yield detail("metric", f"{path['metric']}, against {shortest_metric} for the shortest")
        yield detail("because", why, WARN)
    else:
        yield detail("metric", f"{path['metric']}, the shortest")
