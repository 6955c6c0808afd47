"""Holds a plan or a repair to the policies. With none in force it changes nothing."""

from collections.abc import Mapping
from dataclasses import replace

from dsdn_agent.model.local import FlowKey
from dsdn_agent.model.routing import Flow, Placement, Route, Routing, by_owners
from dsdn_agent.model.view import View
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.policy_reports import doubts
from dsdn_agent.pathing.policy_routes import PolicyRouter
from dsdn_agent.pathing.steering import Part, Steering, named_parts


class PolicyPlanner:
    def __init__(self) -> None:
        self._router: PolicyRouter | None = None
        self._parts: list[Part] = []
        self._parted: object = None

    def obey(
        self,
        view: View,
        finder: PathFinder,
        routes: dict[FlowKey, Route],
        placement: Placement | None,
        flows: Mapping[FlowKey, Flow],
    ) -> None:
        """Replaces the routes that a policy covers. A strict one guards all classes to its target."""
        if (router := self._router_for(view, finder)) is None:
            return
        flows = _placed_under(router, placement, flows)
        for key, target in view.topology.targets.items():
            if view.me in target.routers:
                continue
            matches = {name: router.match(target.name, name) for name in router.classes}
            guarded = any(map(router.is_strict, matches.values()))
            idle: dict[int, Route] = {}
            for name, matched in matches.items():
                flow, route = flows.get((key, name)), routes[key, name]
                if matched and (flow or router.network.is_pinned(matched)):
                    route = router.route(target, matched, flow)
                elif matched:
                    route = idle[matched.policy] = idle.get(matched.policy) or router.route(
                        target, matched, None
                    )
                routes[key, name] = route._replace(guarded=True) if guarded else route

    def repair(
        self,
        view: View,
        finder: PathFinder,
        before: Mapping[FlowKey, Route],
        routes: dict[FlowKey, Route],
        placement: Placement | None,
        flows: Mapping[FlowKey, Flow],
    ) -> None:
        """Does again what a repair that knows nothing of policies has done to their routes."""
        if (router := self._router_for(view, finder)) is None:
            return
        flows = _placed_under(router, placement, flows)
        for key, route in routes.items():
            if route is (old := before[key]):
                continue
            target = view.topology.targets[key[0]]
            if matched := router.match(target.name, key[1]):
                route = router.route(target, matched, flows.get(key), backups=False)
                route = route._replace(backups=old.backups if route.paths else ())
            routes[key] = route._replace(guarded=old.guarded)

    def steer(self, routing: Routing, finder: PathFinder) -> Routing:
        view = routing.view
        if (router := self._router_for(view, finder)) is None:
            return routing
        rules = router.policies.rules
        if self._parted != (rules.digest, view.prefixes):
            self._parted = rules.digest, view.prefixes
            names_prefixes = any(each.match.prefix for each in rules.policies)
            self._parts = named_parts(rules.policies, by_owners(view.prefixes)) if names_prefixes else []
        is_strict = any(each.is_strict for each in rules.policies)
        return replace(
            routing,
            steered=tuple(
                Steering(router, routing.routes, routing.egress).steer(routing.prefixes, self._parts)
            ),
            may_discard={
                name: frozenset(each for each in view.topology.routers if router.may_discard(each, name))
                for name in (router.classes if is_strict else ())
            },
            policy_doubts=doubts(view.topology, router.policies, router.network.graph, self._parts),
        )

    def _router_for(self, view: View, finder: PathFinder) -> PolicyRouter | None:
        old = self._router
        if not (old and old.finder is finder and old.policies is view.policies):
            self._router = PolicyRouter(finder, view.policies) if view.policies else None
        return self._router


def _placed_under(
    router: PolicyRouter, placement: Placement | None, flows: Mapping[FlowKey, Flow]
) -> Mapping[FlowKey, Flow]:
    """A placement from before these rules, or by a solver that ignores them, is of no use to their flows."""
    return flows if placement and placement.policy_digest == router.policies.rules.digest else {}
