"""What a router says of its policies in its status."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

from dsdn_agent.model.policy import Policies
from dsdn_agent.model.routing import Routing
from dsdn_agent.model.view import Topology
from dsdn_agent.pathing.steering import Part
from dsdn_core.policies.graph import Graph
from dsdn_core.policies.matching import unknown_names
from dsdn_core.text import quote, some

MOST_WARNINGS = 8


def doubts(topology: Topology, policies: Policies, graph: Graph, parts: Sequence[Part]) -> tuple[str, ...]:
    """What is amiss with the policies themselves. Every router finds the same."""
    return tuple(islice(_doubts(topology, policies, graph, parts), MOST_WARNINGS))


def _doubts(topology: Topology, policies: Policies, graph: Graph, parts: Sequence[Part]) -> Iterator[str]:
    if policies.rules.reads_delay and (unknown := topology.links.keys() - policies.delays_us.keys()):
        ends = sorted(f"{topology.links[key].interface} of {topology.links[key].source}" for key in unknown)
        yield f"no delay is known for {some(ends)}; set `interfaces.NAME.delay_ms`"
    yield from unknown_names(policies.rules.policies, graph)
    in_use = {index for part in parts for index in part.covering}
    for index, policy in enumerate(policies.rules.policies):
        if policy.match.prefix and index not in in_use:
            yield f"policy {quote(policy.name)}: no router advertises {some(policy.match.prefix)}"
        elif policy.match.prefix and policy.symmetric:
            yield f"policy {quote(policy.name)}: `symmetric` has no effect with `prefix`"


def policy_problems(routing: Routing, can_discard: bool) -> list[str]:
    routes = *routing.routes.values(), *(each.route for each in routing.steered)
    if can_discard or routing.view.policies is None or not any(route.guarded for route in routes):
        return []
    return ["only the latest `dsdn router` can discard, so what a policy drops here may take another route"]


def policy_warnings(routing: Routing) -> list[str]:
    """A policy that drops traffic does so on purpose, so this fails no check."""
    if (policies := routing.view.policies) is None:
        return []
    unmet: defaultdict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for each in routing.under_policies():
        verdict = each.verdict
        is_leak_stopped = verdict.state == "unreachable" and verdict.policy.is_strict
        if verdict.policy.action != "drop" and (verdict.state in ("relaxed", "dropped") or is_leak_stopped):
            state = "is relaxed for" if verdict.state == "relaxed" else "drops"
            unmet[state, verdict.policy.name].setdefault(each.destination, verdict.reason)
    texts = [
        f"policy {quote(name)} {state} traffic to {some(list(reasons))}: {next(iter(reasons.values()))}"
        for (state, name), reasons in sorted(unmet.items())
    ]
    if len(texts) > MOST_WARNINGS:
        texts[MOST_WARNINGS:] = [
            f"`dsdn show policies` has {len(texts) - MOST_WARNINGS:,} more that are not met"
        ]
    placement = routing.placement
    if routing.final and placement and placement.policy_digest != policies.rules.digest:
        texts.append("its solver ignores policies, so their flows get one path each; upgrade it")
    return texts
