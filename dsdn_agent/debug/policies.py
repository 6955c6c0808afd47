"""The policies in the debug API: their editions, how each flow fares, and applying new ones."""

from collections import Counter

from dsdn_agent.bus import Bus
from dsdn_agent.debug.commands import COMMAND_SECONDS, refuse_unless_routers_may_command
from dsdn_agent.debug.tables import edition_info, outcome
from dsdn_agent.model.routing import Routing
from dsdn_agent.policy.book import PolicyBook
from dsdn_agent.subscription import wait_until
from dsdn_core.errors import InputError, OperationError
from dsdn_core.policies.model import decode_policies
from dsdn_core.proto import debug_pb2 as api
from dsdn_core.text import quote

UNMET_SHOWN = 1000


def table(bus: Bus, _: api.TableRequest) -> api.PolicyTable:
    held, routing = bus.policies.value, bus.routing.value
    row = api.PolicyTable.Row(
        router=bus.config.value.router_id,
        editions=[edition_info(each, each.id in held.lost) for each in held.history],
        in_force=held.in_force.label if held.in_force else "",
    )
    if routing:
        topology = routing.view.topology
        row.not_obeying.extend(sorted(topology.routers.keys() - set(topology.obeying)))
        _add_flows(row, routing)
    return api.PolicyTable(routers=[row])


def _add_flows(row: api.PolicyTable.Row, routing: Routing) -> None:
    if (policies := routing.view.policies) is None:
        return
    counts: dict[str, Counter[str]] = {each.name: Counter() for each in policies.rules.policies}
    for each in routing.under_policies():
        state = each.verdict.state
        counts[each.verdict.policy.name][state] += 1
        if state != "met" and len(row.unmet) < UNMET_SHOWN:
            row.unmet.add(
                source=row.router,
                target=each.target,
                prefix=next(iter(each.prefixes), ""),
                traffic_class=each.traffic_class,
                policy=outcome(each.verdict),
            )
    for name, states in counts.items():
        row.policies.add(name=name, **states)
    row.doubts.extend(routing.policy_doubts)


def get(bus: Bus, request: api.GetPoliciesRequest) -> api.GetPoliciesResponse:
    for edition in bus.policies.value.history:
        if edition.label == request.label:
            return api.GetPoliciesResponse(rules=edition.encoded_rules(), lineage=edition.lineage)
    raise InputError(f"this router keeps no edition {quote(request.label)} of the policies")


async def apply(bus: Bus, book: PolicyBook, request: api.ApplyPoliciesRequest) -> api.PolicyEditionInfo:
    """Returns once the edition is on disk."""
    if request.signed:
        edition = book.give(request.signed)
    else:
        refuse_unless_routers_may_command(bus)
        edition = book.apply(request.replaces, decode_policies(request.rules).encoded, request.off)
    if not await wait_until(
        lambda: edition.command.raw in book.saved.value.editions, COMMAND_SECONDS, book.saved
    ):
        raise OperationError("the policies are flooded, but this router has not yet saved them")
    return edition_info(edition)
