"""A policy file in the simulator: which flows it covers, and their shortest paths that obey."""

from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import replace
from functools import lru_cache

import numpy as np

import te_solver
from dsdn_agent.model.view import View
from dsdn_core.policies.model import PolicySet
from dsdn_core.policies.verdict import Verdict
from dsdn_sim.simulator.routes import Column, Flags, Routes, flow_keys
from dsdn_topology.network import Network
from dsdn_topology.solving import link_keys, problem_of
from te_solver.placement import Verdicts
from te_solver.problem import Policies

_SHORTEST = te_solver.Options(te_solver.Algorithm("shortest"))


class Policing:
    def __init__(self, network: Network, rules: PolicySet) -> None:
        """The network's demands are the simulator's flows."""
        self._rules, self._names = rules.policies, network.names
        self._link_index = {key: index for index, key in enumerate(link_keys(network))}
        whole = problem_of(network, rules=rules)
        self._flows, placement = whole.demands, te_solver.solve(whole, _SHORTEST)
        assert placement.verdicts and whole.policies
        self._facts, self.warnings = whole.policies, placement.warnings
        self._keys = flow_keys(self._flows.sources, self._flows.targets, self._flows.classes)
        matched = self._rows(placement.verdicts)
        # For each flow: whether a policy matches it, and whether it would rather be dropped than break it.
        self.is_covered = np.zeros(len(self._flows), np.bool_)
        self.is_strict = self.is_covered.copy()
        self.is_covered[matched] = True
        strict = [index for index, policy in enumerate(self._rules) if policy.otherwise == "drop"]
        self.is_strict[matched] = np.isin(placement.verdicts.policies, strict)
        self._problem = replace(whole, demands=self._flows.take(self.is_covered))
        self._solve = lru_cache(16)(self._solve_anew)

    def in_view(self, view: View) -> Policies:
        """For the problem that an agent makes of this view."""
        facts, links = self._facts, np.array(self._links(view), np.int64)
        places = {link: place for place, link in enumerate(links.tolist())}
        reverses = np.array([places.get(link, -1) for link in facts.reverses[links].tolist()], np.int64)
        tags = (replace(tag, links=tuple(places[n] for n in tag.links if n in places)) for tag in facts.tags)
        return Policies(facts.rules, facts.delay_us[links], facts.loss_ppm[links], reverses, tuple(tags))

    def shortest(self, view: View, flows: Column, banned: Set[int] = frozenset()) -> Routes:
        """The routes of these covered flows. Those that their policy drops have no paths."""
        placed = self._placement([view], banned).flows
        columns = placed.path_counts, placed.weights, placed.hop_counts, placed.links
        routes = Routes(self._rows(placed), *(column.astype(np.int64) for column in columns))
        routes = routes.completed(self.is_covered)
        return routes.take(np.flatnonzero(np.isin(routes.flows, flows)))

    def unmet(self, islands: Sequence[View], left_out: Flags) -> list[dict[str, object]]:
        """For each policy that is not met throughout: how many flows it relaxes, and how many it drops."""
        verdicts = self._placement(islands).verdicts
        assert verdicts
        counted = ~left_out[self._rows(verdicts)] & (verdicts.steps > 0)
        stages = Counter(
            zip(verdicts.policies[counted].tolist(), verdicts.steps[counted].tolist(), strict=True)
        )
        counts: dict[str, dict[str, int]] = {}
        for (index, steps), count in sorted(stages.items()):
            policy = self._rules[index]
            if (state := Verdict(policy, steps, True, 0).state) != "unreachable":
                counts.setdefault(policy.name, {"relaxed": 0, "dropped": 0})[state] += count
        return [{"name": name, **each} for name, each in counts.items()]

    def _placement(self, views: Sequence[View], banned: Set[int] = frozenset()) -> te_solver.Placement:
        live = frozenset(link for view in views for link in self._links(view))
        max_hops = {name: view.topology.max_hops(name) for view in views for name in view.topology.routers}
        return self._solve(live - banned, tuple(max_hops.get(name, 0) for name in self._names))

    def _solve_anew(self, live: frozenset[int], max_hops: tuple[int, ...]) -> te_solver.Placement:
        links, routers = self._problem.links, self._problem.routers
        links = replace(links, drained=links.drained | ~np.isin(np.arange(len(links)), list(live)))
        routers = replace(routers, max_hops=np.array(max_hops, np.int64))
        return te_solver.solve(replace(self._problem, links=links, routers=routers), _SHORTEST, threads=1)

    def _links(self, view: View) -> list[int]:
        return [self._link_index[key] for key in view.topology.links]

    def _rows(self, rows: te_solver.Flows | Verdicts) -> Column:
        return np.searchsorted(self._keys, flow_keys(rows.sources, rows.targets, rows.classes))
