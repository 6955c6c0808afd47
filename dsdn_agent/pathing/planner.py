"""From a view and the latest placement to this router's routing."""

from collections import defaultdict
from collections.abc import Mapping, Set
from itertools import chain

from dsdn_agent.model.local import FlowKey
from dsdn_agent.model.routing import Bypass, FailedPaths, Flow, Owners, Placement, Route, Routing, by_owners
from dsdn_agent.model.view import Target, View
from dsdn_agent.pathing.labels import label_routes
from dsdn_agent.pathing.node_bypasses import NodeBypassPlanner
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.policy_planner import PolicyPlanner
from dsdn_core.ids import link_key, site_key

NONE_FAILED = FailedPaths()
# From this many routes on, a repair saves time by sharing next hops, at the cost of more writes later.
LARGE_REPAIR = 256
# Holds a flow's place, so that routes stay in order of target and class.
_UNPLANNED = Route("shortest", ())


class Planner:
    def __init__(self, bypasses: bool = True, node_bypasses: bool = False) -> None:
        self.node_bypasses = node_bypasses
        self._nodes = NodeBypassPlanner()
        self._policies = PolicyPlanner()
        self._may_bypass = bypasses
        self._last: Routing | None = None
        # The links that were live for the last routing, and the searches of the last plan.
        self._live: Set[int] = frozenset()
        self._finder: PathFinder | None = None

    def plan(self, view: View, placement: Placement | None, failed: FailedPaths = NONE_FAILED) -> Routing:
        """Choose every route anew. The placement may be that of an older view."""
        finder = self._finder_for(view, failed)
        flows = _flows(view, placement)
        classes = view.topology.routers[view.me].classes
        routes: dict[FlowKey, Route] = {}
        metrics: dict[int, int] = {}
        # The flows that share each route, by its first hops.
        sharing: defaultdict[frozenset[int], list[tuple[list[FlowKey], Route]]] = defaultdict(list)
        for key, target in view.topology.targets.items():
            if view.me in target.routers:
                continue
            metrics[key] = finder.metric(target)
            keys = [(key, name) for name in classes]
            idle = [each for each in keys if each not in flows]
            for users in filter(None, [idle, *([each] for each in keys if each in flows)]):
                route = finder.route(target, flows.get(users[0]))
                sharing[route.first_hops].append((users, route))
            routes |= dict.fromkeys(keys, _UNPLANNED)
        # Backups that avoid the same first hops come from one search, which need not be kept after them.
        for users, route in chain.from_iterable(sharing.values()):
            target = view.topology.targets[users[0][0]]
            routes |= dict.fromkeys(users, finder.with_backups(route, target, flows.get(users[0])))
        self._policies.obey(view, finder, routes, placement, flows)
        final = placement is not None and placement.view_digest == view.digest
        return self._finish(view, placement, final, routes, metrics, finder, thorough=True)

    def repair(self, view: View, placement: Placement | None, failed: FailedPaths = NONE_FAILED) -> Routing:
        """Touch only the routes and bypasses that have lost a link, which is much quicker."""
        last = self._last
        if last is None or not last.view.own_links.keys() <= view.own_links.keys():
            return self.plan(view, placement, failed)
        if last.view.rules_digest != view.rules_digest:
            return self.plan(view, placement, failed)
        finder, flows = PathFinder(view, failed, earlier=self._finder), _flows(view, placement)
        routes = repair_routes(last.routes, self._live - finder.live, flows, finder)
        self._policies.repair(view, finder, last.routes, routes, placement, flows)
        # New metrics would add writes that save no packet, so they wait for the plan that follows.
        return self._finish(view, placement, False, routes, last.metrics, finder, thorough=False)

    def _finder_for(self, view: View, failed: FailedPaths) -> PathFinder:
        old = self._finder
        if not (
            old
            and old.view.topology is view.topology
            and (old.view.own_links, old.failed) == (view.own_links, failed)
        ):
            old = self._finder = PathFinder(view, failed)
        return old

    def _finish(
        self,
        view: View,
        placement: Placement | None,
        final: bool,
        routes: dict[FlowKey, Route],
        metrics: Mapping[int, int],
        finder: PathFinder,
        thorough: bool,
    ) -> Routing:
        last, self._live = self._last, finder.live
        same_prefixes = last is not None and last.view.prefixes is view.prefixes
        prefixes = last.prefixes if last and same_prefixes else _of_others(view)
        routed = {key for (key, _), route in routes.items() if route.paths or route.guarded}
        found = {owners: _egress(owners, view, finder, routed) for owners in prefixes}
        egress = {owners: key for owners, key in found.items() if key is not None}
        bypasses = self._bypasses(view, placement, final, finder)
        self._last = Routing(
            view=view,
            placement=placement,
            final=final,
            routes=routes,
            bypasses=bypasses,
            labels=tuple(label_routes(view)),
            prefixes=prefixes,
            egress=egress,
            metrics=metrics,
            node_bypasses=self._nodes.choose(finder, bypasses, thorough) if self.node_bypasses else {},
        )
        self._last = self._policies.steer(self._last, finder)
        return self._last

    def _bypasses(
        self, view: View, placement: Placement | None, final: bool, finder: PathFinder
    ) -> dict[str, Bypass]:
        if not self._may_bypass:
            return dict.fromkeys(view.own_links, Bypass((), "this router's static labels take no backup"))
        planned = placement.bypasses if placement else {}
        # A final routing owes nothing to the past, so that a restarted agent arrives at the same one.
        present = self._last.bypasses if self._last and not final else {}
        return {
            name: finder.bypass(link, planned.get(link_key(view.me, name)), present.get(name))
            for name, link in view.own_links.items()
        }


def repair_routes(
    routes: Mapping[FlowKey, Route], lost: Set[int], flows: Mapping[FlowKey, Flow], finder: PathFinder
) -> dict[FlowKey, Route]:
    """Replaces each route that crosses a lost link. The flow simulator calls this too."""
    repaired, targets = dict(routes), finder.view.topology.targets
    broken = _crossing(routes, lost) if lost else set()
    doubtful = finder.past_silent_routers(lost) if broken else frozenset()
    idle: dict[int, Route] = {}
    for key in broken:
        if (target := targets.get(key[0])) is None:
            del repaired[key]
            continue
        if flow := flows.get(key):
            new = finder.route(target, flow, doubtful)
        else:
            new = idle[key[0]] = idle.get(key[0]) or finder.route(target, None, doubtful)
        shared = flow is None and len(broken) >= LARGE_REPAIR
        repaired[key] = Route(new.origin, new.paths, routes[key].backups, new.note, shared)
    return repaired


def _flows(view: View, placement: Placement | None) -> Mapping[FlowKey, Flow]:
    # The red button works without the solver too.
    return placement.flows if placement and (placement.te_off or not view.switch.off) else {}


def _crossing(routes: Mapping[FlowKey, Route], links: Set[int]) -> set[FlowKey]:
    found, last, crosses = set(), None, False
    for key, route in routes.items():
        # A target's idle classes have one route between them.
        if route is not last:
            last, crosses = route, False
            for path in route.paths:
                crosses |= not links.isdisjoint(path.hops)
        if crosses:
            found.add(key)
    return found


def _of_others(view: View) -> dict[Owners, tuple[str, ...]]:
    return {owners: texts for owners, texts in by_owners(view.prefixes).items() if view.me not in owners}


def _egress(owners: Owners, view: View, finder: PathFinder, routed: set[int]) -> int | None:
    """A whole site's prefix goes where TE sends that site's traffic; any other, to its nearest owner."""
    topology = view.topology
    if len(owners) == 1:
        owner = topology.routers.get(owners[0])
        return owner.key if owner and owner.key in routed else None
    reachable = [topology.routers[name] for name in owners if name in topology.routers]
    if reachable:
        site = site_key(reachable[0].site)
        if (
            site in routed
            and site in topology.sites
            and set(topology.sites[site].routers) == {each.name for each in reachable}
        ):
            return site
    candidates = [router for router in reachable if router.key in routed]
    if len(candidates) > 1:
        reaches = ((each, finder.nearest(Target(each.name, (each.name,)))) for each in candidates)
        ranked = [(each.drained, reach.cost, each.name, each.key) for each, reach in reaches if reach]
        return min(ranked)[-1] if ranked else None
    return candidates[0].key if candidates else None
