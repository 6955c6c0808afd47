"""The paths that one view allows: which still work, and what replaces those that do not."""

from collections.abc import Set
from functools import cached_property
from typing import Literal

from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.routing import Bypass, FailedPaths, Flow, Path, PlannedBypass, Route, Weighted
from dsdn_agent.model.view import Hops, Target, View
from dsdn_agent.pathing.labels import label_stack
from dsdn_agent.pathing.shortest import LAST_RESORT_COST, Reach, sharing_risk, shortest_paths
from dsdn_core import limits
from dsdn_core.ids import link_key

PATHS_REMEMBERED = 50_000
# The routers in all the trees of shortest paths that are kept: about 25 MB.
REACHES_REMEMBERED = 100_000
# Added to the metric of an exit that is drained or lies behind a drain, so that BGP prefers another.
DRAINED_METRIC = 1 << 22
_NO_LINKS: frozenset[int] = frozenset()


class PathFinder:
    """Remembers each search, so it can serve for as long as the topology and our links stay the same."""

    def __init__(self, view: View, failed: FailedPaths, earlier: "PathFinder | None" = None) -> None:
        """If links have only been lost since `earlier`, searches start from its paths that are left."""
        self.view = view
        self.failed = failed
        self._earlier = earlier
        self._topology = topology = view.topology
        # We know of our own links before our NSU does.
        self.dead = frozenset(
            link.key
            for link in topology.leaving[view.me]
            if not (
                (own := view.own_links.get(link.interface)) and own.usable and own.peer.router == link.target
            )
        )
        self.live = topology.links.keys() - self.dead
        self._max_hops = topology.max_hops(view.me)
        self._trees: dict[tuple[frozenset[int], frozenset[int]], dict[str, Reach]] = {}
        self._risks: dict[frozenset[int], frozenset[int]] = {}
        self._onward: dict[frozenset[int], frozenset[int]] = {}
        self._paths: dict[tuple[Hops, int], Path] = {}

    def route(self, target: Target, flow: Flow | None, avoided: frozenset[int] = _NO_LINKS) -> Route:
        """The solver's paths that still work, else its diverse ones, else the shortest. No backups yet."""
        origin: Literal["te", "repaired", "shortest"] = "shortest"
        if flow:
            working = self.working(flow.paths, target.routers)
            origin = "te" if len(working) == len(flow.paths) else "repaired"
            if working := working or self.working(flow.diverse, target.routers):
                return Route(origin, tuple([self.path(hops, weight) for hops, weight in working]))
        reach = self.nearest(target, avoided=avoided)
        if reach and reach.hops in self.failed.paths:
            reach = self.nearest(target, avoided=avoided | self.failed.suspects)
        if reach is None:
            too_far = f"no path has {self._max_hops} hops or fewer, which is all that the labels allow"
            return Route(origin, (), note="no live path" if self.dead else too_far)
        note = "there is no way round a drained or suspect link" if reach.cost >= LAST_RESORT_COST else ""
        return Route(origin, (self.path(reach.hops, 1),), note=note)

    def past_silent_routers(self, lost: Set[int]) -> frozenset[int]:
        """The links out of each router that has lost a link and not said so. It may have failed itself."""
        topology = self._topology
        claiming = (each.name for each in topology.one_sided if not lost.isdisjoint(each.far_ends))
        silent = set(claiming) - {self.view.me}
        return frozenset(link.key for name in silent for link in topology.leaving[name])

    def with_backups(self, route: Route, target: Target, flow: Flow | None) -> Route:
        """Add whole paths that avoid every first hop of the route and, if they can, the router there."""
        if not route.paths:
            return route
        first_hops = route.first_hops
        offered = self.working(flow.diverse, target.routers) if flow else ()
        diverse = [(hops, weight) for hops, weight in offered if hops[0] not in first_hops]
        risks, beyond = self._sharing_risk(first_hops), self.beyond(first_hops)
        chosen = [(hops, weight) for hops, weight in diverse if beyond.isdisjoint(hops)]
        if not chosen and (reach := self.nearest(target, first_hops | beyond, risks)):
            chosen = [(reach.hops, 1)] if reach.cost < LAST_RESORT_COST else []
        if not (chosen := chosen or diverse) and (reach := self.nearest(target, first_hops, risks)):
            chosen = [(reach.hops, 1)]
        backups = tuple([self.path(hops, weight) for hops, weight in chosen])
        return Route(route.origin, route.paths, backups, route.note)

    def nearest(
        self, target: Target, banned: frozenset[int] = _NO_LINKS, avoided: frozenset[int] = _NO_LINKS
    ) -> Reach | None:
        if (tree := self._trees.get((banned, avoided))) is None:
            if len(self._trees) * len(self._topology.routers) >= REACHES_REMEMBERED:
                self._trees.clear()
            settled = self._still_shortest(banned | avoided)
            tree = shortest_paths(
                self._topology, self.view.me, self._max_hops, banned | self.dead, avoided, settled
            )
            self._trees[banned, avoided] = tree
        if len(target.routers) == 1:
            return tree.get(target.routers[0])
        return min((tree[router] for router in target.routers if router in tree), default=None)

    def metric(self, target: Target) -> int:
        """That of the shortest path, which load does not change. The highest, if there is no path."""
        least = limits.MAX_METRIC
        for name in target.routers:
            if reach := self.nearest(Target(name, (name,))):
                drained = reach.cost >= LAST_RESORT_COST or self._topology.routers[name].drained
                least = min(least, reach.cost % LAST_RESORT_COST + (DRAINED_METRIC if drained else 0))
        return least

    def bypass(self, link: OwnLink, planned: PlannedBypass | None, present: Bypass | None) -> Bypass:
        """The planned paths that still work, else the present ones that do, else the shortest."""
        topology, me = self._topology, self.view.me
        key, max_hops = link_key(me, link.interface), topology.max_bypass_hops(me)
        kept = (
            PlannedBypass(tuple((path.hops, path.weight) for path in present.paths), present.note)
            if present
            else None
        )
        for offer in filter(None, (planned, kept)):
            if working := self.working(offer.paths, (link.peer.router,), max_hops):
                return Bypass(tuple(self.path(*each, protected=False) for each in working), offer.note)

        banned = self.dead | {key}
        risks = self._sharing_risk(frozenset([key]))
        if reach := shortest_paths(topology, me, max_hops, banned, risks).get(link.peer.router):
            note = (
                "it shares a risk group with the link, or is drained"
                if reach.cost >= LAST_RESORT_COST
                else ""
            )
            return Bypass((self.path(reach.hops, 1, protected=False),), note)
        if link.peer.router in shortest_paths(topology, me, len(topology.routers), banned):
            return Bypass((), f"every way round has more than the {max_hops} hops that the labels allow")
        return Bypass((), f"there is no other way to {link.peer.router}")

    def _still_shortest(self, shunned: frozenset[int]) -> dict[str, Reach]:
        earlier, topology = self._earlier, self._topology
        if not (
            earlier
            and (tree := earlier._trees.get((_NO_LINKS, _NO_LINKS)))
            and (earlier._max_hops, earlier._topology.drained_routers)
            == (self._max_hops, topology.drained_routers)
            and earlier.dead.isdisjoint(self.live)
            and topology.links.items() <= earlier._topology.links.items()
        ):
            return {}
        worse = shunned | (earlier.live - self.live)
        return {router: reach for router, reach in tree.items() if worse.isdisjoint(reach.hops)}

    @cached_property
    def _undrained(self) -> set[int]:
        topology = self._topology
        if not topology.drained_links and not topology.drained_routers:
            return self.live
        transit = topology.drained_routers - {self.view.me}
        return (
            self.live
            - topology.drained_links
            - {link.key for name in transit for link in topology.leaving[name]}
        )

    def working(self, paths: Weighted, ends: tuple[str, ...], max_hops: int | None = None) -> Weighted:
        return tuple(
            [
                (hops, weight)
                for hops, weight in paths
                if self._undrained.issuperset(hops)
                and len(hops) <= (max_hops or self._max_hops)
                and hops not in self.failed.paths
                and self._end_of(hops) in ends
            ]
        )

    def _end_of(self, hops: Hops) -> str | None:
        """None if the links no longer join up: an interface keeps its key when its cable is moved."""
        links, at = self._topology.links, self.view.me
        for key in hops:
            if (link := links[key]).source != at:
                return None
            at = link.target
        return at

    def beyond(self, links: frozenset[int]) -> frozenset[int]:
        """The links out of the router that all of these lead to, if there is one."""
        if links not in self._onward:
            ends = {link.target for link in map(self._topology.links.get, links) if link}
            onward = self._topology.leaving[ends.pop()] if len(ends) == 1 else ()
            self._onward[links] = frozenset([link.key for link in onward])
        return self._onward[links]

    def _sharing_risk(self, links: frozenset[int]) -> frozenset[int]:
        if links not in self._risks:
            self._risks[links] = sharing_risk(self._topology, links)
        return self._risks[links]

    def path(self, hops: Hops, weight: int, protected: bool = True) -> Path:
        if protected and (path := self._paths.get((hops, weight))):
            return path
        interface = self._topology.links[hops[0]].interface
        path = Path(hops, interface, label_stack(self._topology, hops, protected), weight)
        if protected and len(self._paths) < PATHS_REMEMBERED:
            self._paths[hops, weight] = path
        return path
