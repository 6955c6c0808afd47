"""The solver's answer for a view, and the agent's repairs of an answer that is out of date."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

import te_solver
from dsdn_agent.model.routing import Bypass, FailedPaths, Flow, Path, PlannedBypass, Route, Weighted
from dsdn_agent.model.view import Target, View
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.planner import repair_routes
from dsdn_agent.pathing.solve_rpc import solve_request
from dsdn_ops.remote_solver import solve_at
from dsdn_sim.simulator.finder import Finder, Shared, Trees
from dsdn_sim.simulator.fleet import Fleet, Views
from dsdn_sim.simulator.forwarding import Backups
from dsdn_sim.simulator.routes import Column, Flags, Paths, Routes, flow_keys, sum_by
from te_solver.wire import from_request

_KEPT = 12


@dataclass(frozen=True, eq=False)
class Solution:
    """Every router that has this view computes the same, so it is computed once."""

    view: View
    problem: te_solver.Problem
    loads_bps: Column
    # A row for every flow of the network, in the order of the solver.
    routes: Routes
    _bypasses: dict[tuple[int, str], PlannedBypass] = field(default_factory=dict)

    def bypass(self, key: int, strategy: str) -> PlannedBypass | None:
        """Planned only when asked for, since few links ever fail."""
        topology = self.view.topology
        if key in topology.links and (key, strategy) not in self._bypasses:
            keys = list(topology.links)
            policy = te_solver.BypassPolicy(strategy, topology.max_bypass_hops(topology.links[key].source))
            (planned,) = te_solver.plan_bypasses(self.problem, self.loads_bps, policy, [keys.index(key)])
            paths = tuple((tuple(keys[link] for link in links), weight) for links, weight in planned.paths)
            self._bypasses[key, strategy] = PlannedBypass(paths, planned.note)
        return self._bypasses.get((key, strategy))


class Solver:
    def __init__(self, fleet: Fleet, threads: int) -> None:
        self._fleet = fleet
        self._threads = threads
        self._kept: OrderedDict[str, Solution] = OrderedDict()
        self._target_index = {name: index for index, name in enumerate(fleet.network.targets)}
        self._unrouted = Routes.empty(len(fleet.flows))
        self._every = np.ones(len(fleet.flows), np.bool_)
        self._flow_keys = flow_keys(*fleet.flows.columns[:3])

    def solve(self, view: View) -> Solution:
        if not view.topology.links:
            # Some networks have dozens of lone routers, which must not push out what is worth keeping.
            return Solution(view, from_request(solve_request(view))[0], self._unrouted.links, self._unrouted)
        if view.digest not in self._kept:
            self._kept[view.digest] = self._solve(view)
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(view.digest)
        return self._kept[view.digest]

    def whole(self, views: Views) -> Routes:
        """The route of every flow once all is known everywhere, in any order."""
        fleet, parts = self._fleet, []
        for view in (view for view in views.islands() if view.topology.links):
            solution = self.solve(view)
            members = np.array([name in view.topology.routers for name in fleet.network.names], np.bool_)
            routes = solution.routes
            if not (is_within := members[fleet.flows.sources[routes.flows]]).all():
                routes = routes.take(np.flatnonzero(is_within))
            if not routes.path_counts.all():
                stale, mended = Staleness(fleet, solution, view), dict[int, Paths]()
                for router in stale.headends:
                    mended |= stale.repaired(router, views.of(router))
                if any(mended.values()):
                    others = routes.take(np.flatnonzero(~np.isin(routes.flows, list(mended))))
                    routes = Routes.join([others, Routes.of(mended, list(mended.values()))])
            parts.append(routes)
        routes = Routes.join(parts or [self._unrouted])
        return routes if len(routes) == len(fleet.flows) else routes.completed(self._every)

    def shortest(self, views: Views, wanted: Flags | None = None) -> Routes:
        """An IGP's routes for these flows: equal-cost paths of any length."""
        wanted, parts = self._every if wanted is None else wanted, [Routes.empty(0)]
        for view in (view for view in views.islands() if view.topology.links):
            problem = self.solve(view).problem
            routers = replace(problem.routers, max_hops=problem.routers.max_hops * 0)
            demands = problem.demands.take(wanted[self._flows_of(view, problem.demands)])
            options = te_solver.Options(te_solver.Algorithm("shortest"))
            placement = te_solver.solve(
                replace(problem, routers=routers, demands=demands, policies=None),
                options,
                threads=self._threads,
            )
            parts.append(self._routes_of(view, placement.flows))
        return Routes.join(parts).completed(wanted)

    def _solve(self, view: View) -> Solution:
        te = self._fleet.config.te
        problem, options = from_request(solve_request(view))
        options = te_solver.Options(options.algorithm)
        if policing := self._fleet.policing:
            problem = replace(problem, policies=policing.in_view(view))
        if "solver" in te.model_fields_set:
            placement = solve_at(te.solver.address, problem, options, te.solver.tls_files())
        else:
            placement = te_solver.solve(problem, options, threads=self._threads)
        routes = self._routes_of(view, placement.flows).completed(self._every)
        return Solution(view, problem, placement.loads_bps, routes)

    def _flows_of(self, view: View, rows: te_solver.Flows | te_solver.Demands) -> Column:
        targets = np.array([self._target_index[each.name] for each in view.topology.targets.values()])
        return np.searchsorted(
            self._flow_keys, flow_keys(targets[rows.sources], targets[rows.targets], rows.classes)
        )

    def _routes_of(self, view: View, placed: te_solver.Flows) -> Routes:
        links = np.array([self._fleet.link_index[key] for key in view.topology.links], np.int64)
        paths, weights, hops = (
            each.astype(np.int64) for each in (placed.path_counts, placed.weights, placed.hop_counts)
        )
        return Routes(self._flows_of(view, placed), paths, weights, hops, links.take(placed.links))


class Staleness:
    """The flows for which a solution has no answer that holds in a view. The agent's planner routes them."""

    def __init__(self, fleet: Fleet, solution: Solution, view: View) -> None:
        self._fleet = fleet
        routes, topology = solution.routes, view.topology
        gone = np.array([key not in topology.links for key in fleet.link_keys], np.bool_)
        self._lost = solution.view.topology.links.keys() - topology.links.keys()
        known = np.array([key in topology.targets for key in fleet.target_keys], np.bool_)
        sources, targets = fleet.flows.sources[routes.flows], fleet.flows.targets[routes.flows]
        is_stale = (routes.path_counts == 0) & known[targets]
        if self._lost:
            is_stale |= routes.crossing(gone)
        stale = routes.take(np.flatnonzero(known[sources] & is_stale)).in_order()
        # Most keep a path that works, and then only drop the others. That needs no planner.
        thinned = stale.without(gone)
        self.thinned = thinned.take(np.flatnonzero(thinned.path_counts))
        stale = stale.take(np.flatnonzero(thinned.path_counts == 0))
        if fleet.policing and (is_covered := fleet.policing.is_covered[stale.flows]).any():
            # Nor do flows under a policy, which take the shortest paths that obey it.
            self.thinned = Routes.join([self.thinned, fleet.policing.shortest(view, stale.flows[is_covered])])
            stale = stale.take(np.flatnonzero(~is_covered))
        self._pathless = stale
        self._first = np.searchsorted(stale.flows, fleet.first_flow).tolist()
        sources, targets = fleet.flows.sources[stale.flows], fleet.flows.targets[stale.flows]
        self.headends: list[int] = np.unique(sources).tolist()
        # The planner gives the shortest path to a flow that had paths to one router, and no backup.
        has_backups = sum_by(stale.weights == 0, stale.path_counts) > 0
        is_usual = (stale.path_counts > 0) & ~has_backups & (targets < len(fleet.network.routers))
        self._usual, self._unusual_headends = stale.flows[is_usual], set(sources[~is_usual].tolist())
        self._shared = Shared(topology)
        self._shortest: dict[Trees, Routes] = {}

    def rerouted(self, router: int, view: View) -> Routes | None:
        """What `repaired` would give, in a table that other headends share. None if it takes the planner."""
        if self._first[router] == self._first[router + 1] or router in self._unusual_headends:
            return None
        finder = Finder(view, self._shared)
        if (trees := finder.shared_trees(finder.past_silent_routers(self._lost))) is None:
            return None
        if trees not in self._shortest:
            self._shortest[trees] = _shortest_routes(self._fleet, trees, self._usual)
        return self._shortest[trees]

    def repaired(self, router: int, view: View) -> dict[int, Paths]:
        """The new paths of each of the router's flows that has none left."""
        if self._first[router] == self._first[router + 1]:
            return {}
        fleet, finder, targets = self._fleet, Finder(view, self._shared), view.topology.targets
        own = self._pathless.take(np.arange(self._first[router], self._first[router + 1]))
        columns = own.flows, fleet.flows.targets[own.flows], fleet.flows.classes[own.flows]
        rows = [
            (flow, (fleet.target_keys[target], fleet.flows.class_names[kind]))
            for flow, target, kind in zip(*(column.tolist() for column in columns), strict=True)
        ]
        flows = {
            key: flow
            for (_, key), paths in zip(rows, own.as_lists(fleet.link_keys), strict=True)
            if (flow := _flow(paths))
        }
        installed = {key: _route(flow) for key, flow in flows.items()}
        routes = repair_routes(installed, self._lost, flows, finder)
        # A flow that the solver has not placed takes the route that the agent keeps for idle ones.
        routes |= {key: finder.route(targets[key[0]], None) for _, key in rows if key not in flows}
        return {flow: _indexed(fleet, routes[key].paths) if key in routes else () for flow, key in rows}


def _shortest_routes(fleet: Fleet, trees: Trees, flows: Column) -> Routes:
    """A flow whose target is cut off gets no path."""
    places = np.array([trees.index.get(name, -1) for name in fleet.network.names])
    sources, targets = places[fleet.flows.sources[flows]], places[fleet.flows.targets[flows]]
    reached = targets >= 0
    hop_counts, hops = trees.paths(sources[reached], targets[reached])
    links = np.array([fleet.link_index[key] for key in trees.keys])
    return Routes(flows, reached.astype(np.int64), np.ones_like(hop_counts), hop_counts, links[hops])


def backups_in(fleet: Fleet, view_of: Callable[[int], View], obeying: bool = True) -> Backups:
    """The backup groups of headends that have these views."""
    finder = lru_cache(None)(lambda router: PathFinder(view_of(router), FailedPaths()))

    @lru_cache(None)
    def backups(flow: int, paths: Paths) -> Paths:
        router, policing = int(fleet.flows.sources[flow]), fleet.policing
        if obeying and policing and policing.is_covered[flow]:
            first_hops = {links[0] for links, weight in paths if weight}
            return policing.shortest(view_of(router), np.array([flow]), first_hops).as_lists()[0]
        return _backup_paths(fleet, finder(router), flow, paths)

    return backups


def _backup_paths(fleet: Fleet, finder: PathFinder, flow: int, paths: Paths) -> Paths:
    """What the headend has installed for when every first hop of these paths is down."""
    target: Target | None = finder.view.topology.targets.get(fleet.target_keys[fleet.flows.targets[flow]])
    solved = _flow([(tuple(fleet.link_keys[link] for link in links), weight) for links, weight in paths])
    if not target or not solved:
        return ()
    return _indexed(fleet, finder.with_backups(_route(solved), target, solved).backups)


def choose_bypass(
    fleet: Fleet, solution: Solution, view: View, link: int, strategy: str, present: Paths = ()
) -> Paths:
    """The bypass that the link's router installs, given its view, its last solution, and the one it has."""
    planned = solution.bypass(fleet.link_keys[link], strategy)
    kept = Bypass(
        tuple(Path(tuple(fleet.link_keys[each] for each in hops), "", (), w) for hops, w in present)
    )
    own = view.own_links[fleet.network.interfaces[link]]
    return _indexed(fleet, PathFinder(view, FailedPaths()).bypass(own, planned, kept).paths)


def _flow(paths: Paths) -> Flow | None:
    primaries: Weighted = tuple([path for path in paths if path[1]])
    return (
        Flow(primaries, tuple([(hops, 1) for hops, weight in paths if not weight]), 0, 0) if paths else None
    )


def _route(flow: Flow) -> Route:
    """The simulator follows links, so it needs no interface or labels."""
    return Route("te", tuple([Path(hops, "", (), weight) for hops, weight in flow.paths]))


def _indexed(fleet: Fleet, paths: tuple[Path, ...]) -> Paths:
    index = fleet.link_index.__getitem__
    return tuple([(tuple(map(index, path.hops)), path.weight) for path in paths])
