"""How every headend's flows would fare under the policies of a view."""

from collections.abc import Iterator, Sequence
from itertools import islice, product

from dsdn_agent.debug.tables import labelled, outcome
from dsdn_agent.model.policy import Policies
from dsdn_agent.model.routing import Path, by_owners
from dsdn_agent.model.view import View
from dsdn_agent.pathing.labels import label_stack
from dsdn_agent.pathing.policy_reports import doubts
from dsdn_agent.pathing.policy_routes import Obedience
from dsdn_agent.pathing.steering import Part, named_parts
from dsdn_core.proto.debug_pb2 import PreviewResponse

# All of a network of 100 routers and five classes.
MOST_JUDGED = 50_000


def add_policy_flows(response: PreviewResponse, view: View, policies: Policies, headend: str) -> None:
    topology, obedience = view.topology, Obedience(view, policies)
    network = obedience.network
    parts = named_parts(policies.rules.policies, by_owners(view.prefixes))
    response.policy_doubts.extend(doubts(topology, policies, network.graph, parts))
    flows = _flows(view, [headend] if headend else topology.obeying, parts)
    for source, name, part in islice(flows, MOST_JUDGED):
        matches = {each: network.match(source, each, name, part.covering) for each in part.owners}
        choices = {
            target: obedience.choose(matched)[0]
            for target, matched in matches.items()
            if matched and (not part.covering or matched.policy in part.covering)
        }
        if choices and source in topology.obeying:
            target, choice = min(choices.items(), key=lambda each: (not each[1].hops, each[1].verdict.steps))
            labels = (
                label_stack(topology, choice.hops, not choice.verdict.policy.is_strict) if choice.hops else ()
            )
            paths = labelled([Path(choice.hops, "", labels, 1)] if choice.hops else [], topology.links)
            response.policy_flows.add(
                source=source,
                target=target,
                prefix=next(iter(part.prefixes), ""),
                traffic_class=name,
                policy=outcome(choice.verdict),
                path=next(iter(paths), None),
            )
    response.policy_flows_cut = next(flows, None) is not None


def _flows(view: View, sources: Sequence[str], parts: list[Part]) -> Iterator[tuple[str, str, Part]]:
    """By headend, since each has searches of its own."""
    topology = view.topology
    for source in sources:
        whole = [
            Part((each.name,), frozenset(), ())
            for each in topology.targets.values()
            if source not in each.routers
        ]
        named = [part for part in parts if source not in part.owners]
        yield from product([source], topology.routers[view.me].classes, whole + named)
