"""Gives each flow what its policy asks of the kernel: a profile to search under, or one fixed path."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsdn_core.policies.graph import Graph
from dsdn_core.policies.matching import Matcher, unknown_names
from dsdn_core.policies.model import Policy
from dsdn_core.policies.pinning import Flow, Pinner, pinned_policies
from dsdn_core.policies.profiles import Profile, Profiles, profile_key
from dsdn_core.policies.search import Hops, Searches
from dsdn_core.text import quote, some
from te_solver import _kernel
from te_solver.canonical import Canonical, flow_keys
from te_solver.checks import MAX_WEIGHT
from te_solver.loading import NO_PIN, PINNED, UNCONSTRAINED, Prepared, Restrictions, load_kernel, read_flows
from te_solver.placement import Flows, Verdicts
from te_solver.policy_graph import policy_graph
from te_solver.problem import Column, Demands, Flags, Policies, Problem

NO_POLICY = -1
MOST_WARNINGS = 10
_WORD_BITS = 64
_PLAIN = profile_key(Policy(name="plain"))


def apply_policies(
    given: Problem, policies: Policies, canonical: Canonical, threads: int, cancellation: _kernel.Cancellation
) -> Prepared:
    return _Assignment(given, policies, canonical, threads, cancellation).finish()


class _Assignment:
    """Its columns have a row for each flow, in canonical order."""

    def __init__(
        self,
        given: Problem,
        policies: Policies,
        canonical: Canonical,
        threads: int,
        cancellation: _kernel.Cancellation,
    ) -> None:
        self._canonical, self._threads, self._cancellation = canonical, threads, cancellation
        self._set, self._rules = policies.rules, policies.rules.policies
        self._graph = graph = policy_graph(given, policies, canonical)
        self._profiles = Profiles(graph)
        self._link_delays = np.array([edge.delay_us for edge in graph.edges], dtype=np.int64)
        self._kernel_profiles = _kernel.Profiles(self._link_delays)
        self._kernel_profiles.add(self._link_delays, np.zeros_like(self._link_delays), [], None)
        self._profile_numbers: dict[object, int] = {_PLAIN: UNCONSTRAINED}
        self._numbered: dict[int, Profile] = {}

        demands = canonical.problem.demands
        keys = flow_keys(demands.sources, demands.classes, demands.targets)
        is_first = np.diff(keys, prepend=-1) != 0
        self._flow_of_row = np.cumsum(is_first) - 1
        self._flows, self._keys = demands.take(is_first), keys[is_first]
        self._matcher = Matcher(self._rules, graph)
        self._policies, self._is_way_back = _first_matches(self._matcher, self._flows)
        self._steps = np.zeros(len(self._flows), dtype=np.int64)
        self._delays = np.zeros(len(self._flows), dtype=np.int64)
        self._is_exhaustive = np.ones(len(self._flows), dtype=bool)
        self._profile_of_flow = np.full(len(self._flows), UNCONSTRAINED)
        self._paths: dict[int, Hops] = {}

    def finish(self) -> Prepared:
        drops = self._of_policy([policy.action == "drop" for policy in self._rules], False)
        self._pin()
        self._relax((self._policies != NO_POLICY) & ~drops & (self._profile_of_flow != PINNED))
        has_path = self._steps <= self._of_policy([len(each.constraints) for each in self._rules], 0)
        is_unmet = self._steps > self._of_policy([each.most_given_up for each in self._rules], 0)
        is_dropped = drops | (has_path & is_unmet)
        # To the kernel, a pinned flow with no path is unreachable.
        self._profile_of_flow[is_dropped] = PINNED
        paths = {flow: hops for flow, hops in self._paths.items() if not is_dropped[flow]}

        demands = self._canonical.problem.demands
        factors = self._of_policy([policy.weight for policy in self._rules], 1.0)[self._flow_of_row]
        weights = np.clip(np.rint(demands.weights * factors), 1, MAX_WEIGHT).astype(np.int64)
        pin_of_flow = np.full(len(self._flows), NO_PIN)
        pin_of_flow[list(paths)] = np.arange(len(paths))
        columns = (each[self._flow_of_row] for each in (self._profile_of_flow, pin_of_flow))
        problem, restrictions = self._restrict(
            replace(demands, weights=weights), list(paths.values()), *columns
        )
        is_restricted = self._profile_of_flow.any()
        return Prepared(problem, restrictions if is_restricted else None, self._verdicts(), self._warnings())

    def _of_policy(self, values: Sequence[float], otherwise: float) -> Column:
        """For each flow, its policy's value."""
        return np.array([*values, otherwise])[self._policies]

    def _pin(self) -> None:
        rows = np.flatnonzero(np.isin(self._policies, pinned_policies(self._rules)))
        ours = self._flows
        columns = ours.sources, ours.targets, ours.classes, self._policies, self._is_way_back
        flows = list(map(Flow, *(column[rows].tolist() for column in columns)))
        searches = Searches(self._graph, self._profiles, self._cancellation.check)
        pins = Pinner(self._rules, self._graph, self._matcher, searches).pin(flows)
        for row, flow in zip(rows.tolist(), flows, strict=True):
            self._steps[row], hops, self._is_exhaustive[row] = pins[flow]
            if hops:
                self._paths[row], self._profile_of_flow[row] = hops, PINNED
                self._delays[row] = self._graph.delay_us(hops)

    def _relax(self, waiting: Flags) -> None:
        """Takes a constraint from each flow that has no path, until it has one or none is left."""
        most_steps = self._of_policy([len(policy.constraints) for policy in self._rules], 0)
        while len(rows := np.flatnonzero(waiting & (self._steps <= most_steps))):
            stages, stage_of_row = np.unique(
                self._policies[rows] << 8 | self._steps[rows], return_inverse=True
            )
            numbers = [self._number(self._rules[each >> 8].relaxed(each & 0xFF)) for each in stages.tolist()]
            self._profile_of_flow[rows] = np.array(numbers)[stage_of_row]
            found = self._route(rows)
            reached = np.searchsorted(self._keys, flow_keys(found.sources, found.classes, found.targets))
            if self._steps[reached].any():
                self._delays[reached] = _first_path_sums(found, self._link_delays)
            waiting[reached] = False
            self._steps[rows] += waiting[rows]

    def _number(self, policy: Policy) -> int:
        if (key := profile_key(policy)) not in self._profile_numbers:
            profile = self._profiles.of(policy)
            self._profile_numbers[key] = self._kernel_profiles.add(
                np.array(profile.costs, dtype=np.int64),
                np.array(profile.is_open, dtype=np.int64),
                sorted(profile.no_transit),
                profile.max_delay_us,
            )
            self._numbered[self._profile_numbers[key]] = profile
        return self._profile_numbers[key]

    def _route(self, rows: Column) -> Flows:
        """Those of the flows that have a path under their present profiles."""
        no_pins = np.full(len(rows), NO_PIN)
        problem, restrictions = self._restrict(
            self._flows.take(rows), [], self._profile_of_flow[rows], no_pins
        )
        return read_flows(load_kernel(problem, restrictions, self._threads, self._cancellation), problem)

    def _restrict(
        self, demands: Demands, pins: list[Hops], profile_numbers: Column, pin_numbers: Column
    ) -> tuple[Problem, Restrictions]:
        """Takes rows in canonical order to the kernel's: by source, class, profile and target."""
        order = np.lexsort((profile_numbers, demands.classes, demands.sources))
        restrictions = Restrictions(
            self._kernel_profiles, self._numbered, self._link_delays, pins, profile_numbers, pin_numbers
        )
        return replace(self._canonical.problem, demands=demands.take(order)), restrictions.take(order)

    def _verdicts(self) -> Verdicts:
        rows, flows, given = self._policies != NO_POLICY, self._flows, self._canonical.given_targets
        return Verdicts(
            self._set.digest,
            given[flows.sources[rows]],
            given[flows.targets[rows]],
            flows.classes[rows],
            self._policies[rows],
            self._steps[rows],
            self._is_exhaustive[rows],
            self._delays[rows],
        )

    def _warnings(self) -> tuple[str, ...]:
        warnings = _doubts(self._rules, self._graph)
        doubted = np.unique(self._policies[~self._is_exhaustive & (self._steps > 0)]).tolist()
        if names := [quote(self._rules[index].name) for index in doubted]:
            warnings.append(f"the search was not exhaustive for {some(names)}, so paths may have been missed")
        return tuple(warnings)


def _doubts(rules: Sequence[Policy], graph: Graph) -> list[str]:
    warnings = list(unknown_names(rules, graph))
    if len(warnings) > MOST_WARNINGS:
        warnings[MOST_WARNINGS:] = [f"the policies have {len(warnings) - MOST_WARNINGS:,} more unknown names"]
    if names := [quote(policy.name) for policy in rules if policy.match.prefix]:
        warnings.append(f"demands have no prefixes, so no flow is matched by {some(names)}")
    return warnings


def _first_matches(matcher: Matcher, flows: Demands) -> tuple[Column, Flags]:
    """`Matcher.first` for every flow, a machine word of policies at a time."""
    first = np.full(len(flows), NO_POLICY)
    for shift in reversed(range(0, len(matcher.bits), _WORD_BITS)):
        sources, targets, classes = (
            np.array([mask >> shift & (1 << _WORD_BITS) - 1 for mask in masks], dtype=np.uint64)
            for masks in (matcher.sources, matcher.targets, matcher.classes)
        )
        bits = sources[flows.sources] & targets[flows.targets] & classes[flows.classes]
        rows = np.flatnonzero(bits)
        lowest = bits[rows] & (~bits[rows] + np.uint64(1))
        # A power of two is exact as a float, whose exponent is then its place plus one.
        first[rows] = shift + np.frexp(lowest.astype(np.float64))[1] - 1
    table = np.array([*matcher.bits, (NO_POLICY, False)], dtype=np.int64)
    return table[first, 0], table[first, 1] != 0


def _first_path_sums(flows: Flows, of_link: Column) -> Column:
    hop_counts, path_counts = flows.hop_counts.astype(np.int64), flows.path_counts.astype(np.int64)
    sums: Column = np.add.reduceat(of_link[flows.links], np.cumsum(hop_counts) - hop_counts)
    firsts: Column = sums[np.cumsum(path_counts) - path_counts]
    return firsts
