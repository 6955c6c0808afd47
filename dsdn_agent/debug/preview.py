"""What the solver would do for another headend, or after a drain, a change of metric or new policies."""

from dataclasses import replace

from dsdn_agent.debug.policy_preview import add_policy_flows
from dsdn_agent.debug.tables import labelled
from dsdn_agent.model.nsu import UTILISATION, Records, Utilisation
from dsdn_agent.model.routing import Path
from dsdn_agent.model.view import View
from dsdn_agent.pathing.labels import label_stack
from dsdn_agent.pathing.solve_rpc import flow_rows, solve_request
from dsdn_agent.statedb.intents import changed_links
from dsdn_agent.statedb.policies import view_policies
from dsdn_agent.statedb.views import build_topology
from dsdn_core.errors import InputError
from dsdn_core.ids import SITE_PREFIX
from dsdn_core.policies.model import decode_policies
from dsdn_core.proto.debug_pb2 import PreviewRequest, PreviewResponse
from dsdn_core.proto.solver_pb2 import SolveRequest, SolveResponse


def imagined_view(view: View, records: Records, request: PreviewRequest) -> View:
    known = dict(view.topology.known)
    for name in filter(
        None, (request.headend, request.drain_router, *(each.router for each in request.metrics))
    ):
        if name not in view.topology.routers:
            raise InputError(f"{view.me!r} cannot reach a router named {name!r}")
    if request.drain_router:
        router, drained = known[request.drain_router], not request.undrain
        if not request.drain_neighbor:
            known[router.name] = replace(router, drained=drained)
        elif any(link.target == request.drain_neighbor for link in router.links):
            links = (
                link._replace(drained=drained or link.lossy)
                if link.target == request.drain_neighbor
                else link
                for link in router.links
            )
            known[router.name] = replace(router, links=tuple(links))
        else:
            raise InputError(f"{router.name!r} has no link to {request.drain_neighbor!r}")
    for change in request.metrics:
        router = known[change.router or view.me]
        changed = changed_links(router, change)
        links = (
            link._replace(metric=change.metric or link.configured_metric or link.metric)
            if link in changed
            else link
            for link in router.links
        )
        known[router.name] = replace(router, links=tuple(links))
    topology = build_topology(view.me, known)
    policies = view.policies
    if request.policies:
        rules = decode_policies(request.policies)
        reports = {
            name: record.content
            for name in topology.routers
            if (record := records.get((name, UTILISATION))) and isinstance(record.content, Utilisation)
        }
        policies = view_policies(rules, topology, reports) if rules.policies else None
    return replace(view, me=request.headend or view.me, topology=topology, policies=policies)


def preview_problem(view: View, request: PreviewRequest) -> SolveRequest:
    problem = solve_request(view)
    if not request.headend:
        problem.ClearField("headend")
    return problem


def preview_response(view: View, problem: SolveRequest, placement: SolveResponse) -> PreviewResponse:
    topology = view.topology
    links = list(topology.links.values())
    response = PreviewResponse(
        problem=problem, placement=placement, interfaces=[link.interface for link in links]
    )
    headend = view.me if problem.HasField("headend") else ""
    if view.policies:
        add_policy_flows(response, view, view.policies, headend)
    strict = {
        (each.target, each.traffic_class)
        for each in response.policy_flows
        if each.policy.strict and not each.prefix
    }
    targets = [router.name for router in problem.routers] + [
        SITE_PREFIX + site.name for site in problem.sites
    ]
    for _, target, number, _, _, paths in flow_rows(placement.flows) if headend else ():
        protected = (targets[target], problem.classes[number]) not in strict
        for numbers, weight in paths:
            hops = tuple(links[number].key for number in numbers)
            response.paths.extend(
                labelled([Path(hops, "", label_stack(topology, hops, protected), weight)], topology.links)
            )
    return response
