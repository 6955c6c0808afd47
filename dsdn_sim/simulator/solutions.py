"""The solver's answer for a view, and the agent's repairs of an answer that is out of date."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

import te_solver
from dsdn_agent.model.routing import Bypass, FailedPaths, Flow, Path, PlannedBypass, Route, Weighted
from dsdn_agent.model.view import Target, View
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.planner import repair_routes
from dsdn_agent.pathing.solve_rpc import solve_request
from dsdn_ops.remote_solver import solve_at
from dsdn_sim.simulator.fleet import Fleet, Views
from dsdn_sim.simulator.forwarding import Backups
from dsdn_sim.simulator.routes import Column, Paths, Routes
from te_solver.wire import from_request

_KEPT = 12


@dataclass(frozen=True, eq=False)
class Solution:
    """Every router that has this view computes the same, so it is computed once."""

    view: View
    problem: te_solver.Problem
    loads_bps: Column
    # A row for every flow of the network, in order.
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
        self._kept: OrderedDict[tuple[str, bool], Solution] = OrderedDict()
        self._target_index = {name: index for index, name in enumerate(fleet.network.targets)}
        self._unrouted = Routes.empty(len(fleet.flows))
        self._flow_keys = _keys(*fleet.flows.columns[:3])

    def solve(self, view: View, shortest: bool = False) -> Solution:
        """If `shortest`, as an IGP would: equal-cost paths of any length."""
        if not view.topology.links:
            # Some networks have dozens of lone routers, which must not push out what is worth keeping.
            return Solution(view, from_request(solve_request(view))[0], self._unrouted.links, self._unrouted)
        key = view.digest, shortest
        if key not in self._kept:
            self._kept[key] = self._solve(view, shortest)
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key]

    def whole(self, views: Views, shortest: bool = False) -> Routes:
        """The routes of every flow once all is known everywhere."""
        fleet, routes = self._fleet, self._unrouted
        islands = [view for view in views.islands() if view.topology.links]
        for view in islands:
            solution = self.solve(view, shortest)
            members = [self._target_index[name] for name in view.topology.routers]
            rows = np.flatnonzero(np.isin(fleet.flows.sources, members))
            routes = (
                solution.routes if len(islands) == 1 else routes.overlaid(rows, solution.routes.take(rows))
            )
            stale = Staleness(fleet, solution, view)
            for router in () if shortest else stale.headends:
                mended = stale.repaired(router, views.of(router))
                routes = routes.overlaid(mended.flows, mended) if mended.path_counts.any() else routes
        return routes

    def _solve(self, view: View, shortest: bool) -> Solution:
        fleet = self._fleet
        problem, options = from_request(solve_request(view))
        options = te_solver.Options(te_solver.Algorithm("shortest") if shortest else options.algorithm)
        if shortest:
            problem = replace(
                problem, routers=replace(problem.routers, max_hops=problem.routers.max_hops * 0)
            )
        te = fleet.config.te
        if "solver" in te.model_fields_set and not shortest:
            placement = solve_at(te.solver.address, problem, options, te.solver.tls_files())
        else:
            placement = te_solver.solve(problem, options, threads=self._threads)
        placed = placement.flows
        targets = np.array([self._target_index[each.name] for each in view.topology.targets.values()])
        links = np.array([fleet.link_index[key] for key in view.topology.links], np.int64)
        flows = np.searchsorted(
            self._flow_keys, _keys(targets[placed.sources], targets[placed.targets], placed.classes)
        )
        paths, weights, hops = (
            each.astype(np.int64) for each in (placed.path_counts, placed.weights, placed.hop_counts)
        )
        routes = self._unrouted.overlaid(flows, Routes(flows, paths, weights, hops, links[placed.links]))
        return Solution(view, problem, placement.loads_bps, routes)


def _keys(*columns: NDArray[np.integer]) -> Column:
    sources, targets, classes = (column.astype(np.int64) for column in columns)
    return sources << 32 | targets << 8 | classes


class Staleness:
    """The flows for which a solution has no answer that holds in a view. The agent's planner routes them."""

    def __init__(self, fleet: Fleet, solution: Solution, view: View) -> None:
        self._fleet = fleet
        self._routes = routes = solution.routes
        topology = view.topology
        gone = np.array([key not in topology.links for key in fleet.link_keys], np.bool_)
        self._lost = solution.view.topology.links.keys() - topology.links.keys()
        known = np.array([key in topology.targets for key in fleet.target_keys], np.bool_)
        within = known[fleet.flows.sources]
        unrouted = (routes.path_counts == 0) & known[fleet.flows.targets]
        self._flows = np.flatnonzero(within & (unrouted | routes.crossing(gone)))
        self._first = np.searchsorted(self._flows, fleet.first_flow).tolist()
        self.headends: set[int] = set(np.unique(fleet.flows.sources[self._flows]).tolist())

    def repaired(self, router: int, view: View) -> Routes:
        fleet, finder, targets = self._fleet, PathFinder(view, FailedPaths()), view.topology.targets
        rows = self._flows[self._first[router] : self._first[router + 1]]
        keys = [
            (fleet.target_keys[target], fleet.flows.class_names[kind])
            for target, kind in zip(
                fleet.flows.targets[rows].tolist(), fleet.flows.classes[rows].tolist(), strict=True
            )
        ]
        solved = zip(keys, self._routes.take(rows).as_lists(fleet.link_keys), strict=True)
        flows = {key: flow for key, paths in solved if (flow := _flow(paths))}
        installed = {key: _route(flow) for key, flow in flows.items()}
        routes = repair_routes(installed, self._lost, flows, finder)
        # A flow that the solver has not placed takes the route that the agent keeps for idle ones.
        routes |= {key: finder.route(targets[key[0]], None) for key in keys if key not in flows}
        return Routes.of(
            rows.tolist(), [_indexed(fleet, routes[key].paths) if key in routes else () for key in keys]
        )


def backups_in(fleet: Fleet, view_of: Callable[[int], View]) -> Backups:
    """The backup groups of headends that have these views."""
    finder = lru_cache(None)(lambda router: PathFinder(view_of(router), FailedPaths()))
    return lru_cache(None)(
        lambda flow, paths: _backup_paths(fleet, finder(int(fleet.flows.sources[flow])), flow, paths)
    )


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
