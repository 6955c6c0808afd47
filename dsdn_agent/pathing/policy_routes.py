"""Routes and backups that obey the policies. The solver only proposes paths; each is checked here."""

from functools import cached_property

from dsdn_agent.model.policy import Policies
from dsdn_agent.model.routing import Flow, Route
from dsdn_agent.model.view import Hops, Target, View
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.policy_network import Choice, PolicyNetwork
from dsdn_agent.pathing.shortest import LAST_RESORT_COST
from dsdn_core.policies.pinning import Flow as Matched


class Obedience:
    """The choices of any headend. As other traffic does, a flow crosses a drain rather than go without."""

    def __init__(self, view: View, policies: Policies, dead: frozenset[int] = frozenset()) -> None:
        topology = view.topology
        self._arguments = topology, policies, topology.routers[view.me].classes, dead
        self._has_drains = bool(topology.drained_links or topology.drained_routers)
        self.network = PolicyNetwork(*self._arguments)

    def choose(self, matched: Matched) -> tuple[Choice, PolicyNetwork]:
        choice = self.network.choose(matched)
        if not choice.hops and self._has_drains:
            return self._crossing_drains.choose(matched), self._crossing_drains
        return choice, self.network

    @cached_property
    def _crossing_drains(self) -> PolicyNetwork:
        return PolicyNetwork(*self._arguments, crosses_drains=True)


class PolicyRouter:
    """It serves for as long as its finder does, and the policies stay the same."""

    def __init__(self, finder: PathFinder, policies: Policies) -> None:
        self.finder = finder
        self.policies = policies
        self._me = finder.view.me
        self.classes = finder.view.topology.routers[self._me].classes
        self._usual = Obedience(finder.view, policies, finder.dead)
        self.network = self._usual.network

    def match(
        self, target: str, traffic_class: str, covering: frozenset[int] = frozenset()
    ) -> Matched | None:
        return self.network.match(self._me, target, traffic_class, covering)

    def is_strict(self, matched: Matched | None) -> bool:
        return matched is not None and self.network.rules[matched.policy].is_strict

    def route(self, target: Target, matched: Matched, flow: Flow | None, backups: bool = True) -> Route:
        finder = self.finder
        choice, network = self._usual.choose(matched)
        if choice.hops in finder.failed.paths and (other := self._wary.choose(matched))[0].hops:
            choice, network = other
        if not choice.hops:
            return Route("shortest", (), note=choice.verdict.reason, verdict=choice.verdict)
        obeyed, protected = choice.obeyed, not choice.verdict.policy.is_strict
        offered = finder.working(flow.paths, target.routers) if flow and not choice.is_pinned else ()
        if allowed := [(hops, weight) for hops, weight in offered if network.allows(obeyed, hops)]:
            route = Route("te" if flow and len(allowed) == len(flow.paths) else "repaired", ())
        else:
            note = "there is no way round a drained link" if network.crosses_drains else ""
            route, allowed = (
                Route("te" if flow and choice.is_pinned else "shortest", (), note=note),
                [(choice.hops, 1)],
            )
        # A bypass knows nothing of policies, so strict traffic takes the labels that have none.
        paths = tuple([finder.path(hops, weight, protected) for hops, weight in allowed])
        route = route._replace(paths=paths, verdict=choice.verdict)
        if not backups:
            return route
        hops = self._backup(route, choice, matched)
        if hops and not (protected and self._shares_its_neighbor(route, hops)):
            return route._replace(backups=(finder.path(hops, 1, protected),))
        return (
            route._replace(backups=finder.with_backups(route, target, None).backups) if protected else route
        )

    def cost(self, target: Target, matched: Matched | None) -> int:
        """Of its best path, which load does not change: by its policy's cost, or else by metric."""
        if matched is None:
            reach = self.finder.nearest(target)
            return reach.cost if reach else LAST_RESORT_COST
        choice, network = self._usual.choose(matched)
        return network.cost(choice.obeyed, choice.hops)

    def may_discard(self, router: str, traffic_class: str) -> bool:
        """There or back. Whether the far end has a path that obeys is not worked out here."""
        ways, prefixes = ((self._me, router), (router, self._me)), (frozenset[int](), self._prefix_policies)
        return any(
            self.is_strict(self.network.match(*way, traffic_class, each)) for way in ways for each in prefixes
        )

    @cached_property
    def _prefix_policies(self) -> frozenset[int]:
        return frozenset(
            n for n, each in enumerate(self.network.rules) if each.match.prefix and each.is_strict
        )

    @cached_property
    def _wary(self) -> Obedience:
        """Without the links that failed probes point at."""
        return Obedience(self.finder.view, self.policies, self.finder.dead | self.finder.failed.suspects)

    def _shares_its_neighbor(self, route: Route, hops: Hops) -> bool:
        """Then both fail with that router, before any bypass can help."""
        links = self.finder.view.topology.links
        neighbors = {links[key].target for key in (*route.first_hops, hops[0])}
        return len(neighbors) == 1 and len(hops) > 1

    def _backup(self, route: Route, choice: Choice, matched: Matched) -> Hops:
        """Round the first router if it can be, else round the first links."""
        obeyed, first_hops = choice.obeyed, route.first_hops
        if obeyed.partner:
            return ()
        beyond = first_hops | self.finder.beyond(first_hops)
        return self.network.around(obeyed, matched, beyond) or self.network.around(
            obeyed, matched, first_hops
        )
