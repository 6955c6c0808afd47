"""The flows that get one fixed path: symmetric ones, those with waypoints, and partners.

Such a path depends on the topology and the policies, and not on load. So both ends of a symmetric pair
arrive at the same one, with no leader, even while they know of different demand.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple

from dsdn_core.policies.graph import Graph
from dsdn_core.policies.matching import Matcher
from dsdn_core.policies.model import Policy
from dsdn_core.policies.search import NO_BAN, Ban, Hops, Searches

# How many of its paths a flow tries, for one that suits those which must stay with it or apart from it.
MOST_CANDIDATES = 32


class Flow(NamedTuple):
    source: int
    target: int
    traffic_class: int
    policy: int
    is_way_back: bool


class Pin(NamedTuple):
    # How many of the policy's constraints had to go. One more than it has, if there is no path at all.
    steps: int
    # Empty if there is no path, or if what is left of the policy needs no fixed one.
    hops: Hops
    # No path with fewer steps exists. Otherwise none was found.
    is_exhaustive: bool


def needs_one_path(policy: Policy) -> bool:
    return bool(policy.symmetric or policy.via or policy.partner)


def pinned_policies(policies: Sequence[Policy]) -> list[int]:
    partners = {policy.partner for policy in policies}
    return [n for n, policy in enumerate(policies) if needs_one_path(policy) or policy.name in partners]


class Pinner:
    def __init__(
        self, policies: Sequence[Policy], graph: Graph, matcher: Matcher, searches: Searches
    ) -> None:
        self._policies = policies
        self._graph = graph
        self._matcher = matcher
        self._searches = searches
        self._stages = cache(self._find_stages)
        self._two_way = cache(self._find_two_way)

    def pin(self, flows: Sequence[Flow]) -> dict[Flow, Pin]:
        """`flows` are those of `pinned_policies`."""
        partners = self._partners(flows)
        followers: defaultdict[Flow, list[Flow]] = defaultdict(list)
        for flow, leaders in partners.items():
            if len(leaders) == 1:
                followers[leaders[0]].append(flow)
        leading = {leader for leaders in partners.values() for leader in leaders}
        pins: dict[Flow, Pin] = {}
        tried_all: set[Flow] = set()
        for flow in flows:
            if flow not in partners:
                pins[flow] = self._relax(flow, [], must_pin=flow in leading)
                if flow in followers and self._is_carried(flow, pins[flow]):
                    pins[flow], is_exhaustive = self._suit(flow, pins[flow], followers[flow])
                    tried_all |= {flow} if is_exhaustive else set()
        for flow, leaders in partners.items():
            paths = [pins[leader].hops for leader in leaders if self._is_carried(leader, pins[leader])]
            pin = self._relax(flow, paths, must_pin=False)
            # Other paths of its partners might have suited it.
            is_certain = not pin.steps or not paths or (len(leaders) == 1 and leaders[0] in tried_all)
            pins[flow] = pin._replace(is_exhaustive=pin.is_exhaustive and is_certain)
        return pins

    def _partners(self, flows: Sequence[Flow]) -> dict[Flow, list[Flow]]:
        """The other policy's flows between the same two ends. To stay apart from, if it has none, all."""
        by_ends: defaultdict[tuple[str, int, int], list[Flow]] = defaultdict(list)
        by_policy: defaultdict[str, list[Flow]] = defaultdict(list)
        for flow in flows:
            name = self._policies[flow.policy].name
            by_ends[name, flow.source, flow.target].append(flow)
            by_policy[name].append(flow)
        partners = {}
        for flow in flows:
            if other := (policy := self._policies[flow.policy]).partner:
                same = by_ends[other, flow.source, flow.target]
                partners[flow] = same[:1] if policy.together_with else same or by_policy[other]
        return partners

    def _is_carried(self, flow: Flow, pin: Pin) -> bool:
        return pin.steps <= self._policies[flow.policy].most_given_up

    def _relax(self, flow: Flow, others: Sequence[Hops], must_pin: bool) -> Pin:
        stages, is_exhaustive = self._stages(flow.policy), True
        for steps, policy in enumerate(stages):
            if not (must_pin or needs_one_path(policy)):
                return Pin(steps, (), is_exhaustive)
            hops, is_certain = self._best(flow, policy, others)
            if hops:
                return Pin(steps, hops, is_exhaustive)
            is_exhaustive &= is_certain
        return Pin(len(stages), (), is_exhaustive)

    def _suit(self, leader: Flow, pin: Pin, followers: Sequence[Flow]) -> tuple[Pin, bool]:
        """Its cheapest path that lets most followers obey too, and whether every path was tried."""
        policy = self._stages(leader.policy)[pin.steps]
        if policy.symmetric:
            # The way back would not move with it.
            return pin, False
        candidates = self._searches.between(policy, *self._ends(leader), leader.is_way_back).candidates()
        best, most, is_exhaustive = pin.hops, 0, True
        for hops in islice(candidates, MOST_CANDIDATES):
            if hops is None:
                return pin._replace(hops=best), False
            found = [self._best(each, self._policies[each.policy], [hops]) for each in followers]
            is_exhaustive &= all(is_certain for _, is_certain in found)
            if (count := sum(bool(path) for path, _ in found)) > most:
                best, most = hops, count
            if most == len(followers):
                return pin._replace(hops=best), True
        # With several followers, one may have lost to another.
        is_exhaustive &= len(followers) == 1 and not list(islice(candidates, 1))
        return pin._replace(hops=best), is_exhaustive

    def _best(self, flow: Flow, policy: Policy, others: Sequence[Hops]) -> tuple[Hops, bool]:
        """The cheapest path or none, and whether it is certain that there is none."""
        if policy.symmetric:
            return self._best_symmetric(flow, policy)
        if policy.together_with and others:
            return others[0] if self._searches.allows(policy, others[0]) else (), True
        ban = self._ban(others) if policy.disjoint_from and others else NO_BAN
        return self._searches.between(policy, *self._ends(flow), flow.is_way_back, ban).best()[1:]

    def _best_symmetric(self, flow: Flow, policy: Policy) -> tuple[Hops, bool]:
        source, ends = self._ends(flow)
        found = [self._two_way(policy, flow.policy, source, end, flow.traffic_class) for end in ends]
        _, hops = min((each[:2] for each in found if each[1]), default=(0, ()))
        return hops, all(is_certain for _, _, is_certain in found)

    def _find_two_way(
        self, policy: Policy, index: int, source: int, end: int, traffic_class: int
    ) -> tuple[int, Hops, bool]:
        there, back = (self._matcher.first(*ends, traffic_class) for ends in ((source, end), (end, source)))
        if not (there and back and there[0] == back[0] == index):
            # An earlier policy has one of the two directions.
            return 0, (), True
        # One direction searches, and the other takes its path backwards.
        if (there[1], source) > (back[1], end):
            cost, hops, is_certain = self._two_way(policy, index, end, source, traffic_class)
            return cost, tuple(self._reverses(reversed(hops))), is_certain
        return self._searches.between(policy, source, [end], is_way_back=there[1]).best()

    def _ban(self, paths: Sequence[Hops]) -> Ban:
        """All that could fail together with one of the paths, but for the routers at its ends."""
        edges = self._graph.edges
        links = {link for hops in paths for link in hops}
        risks = {name for link in links for name in edges[link].risk_groups}
        at_risk = {link for link, edge in enumerate(edges) if not risks.isdisjoint(edge.risk_groups)}
        routers = {edges[link].source for hops in paths for link in hops[1:]}
        return Ban(links | at_risk | set(self._reverses(links)), routers)

    def _reverses(self, links: Iterable[int]) -> Iterator[int]:
        return (reverse for link in links if (reverse := self._graph.edges[link].reverse) is not None)

    def _ends(self, flow: Flow) -> tuple[int, Sequence[int]]:
        return flow.source, self._graph.members[flow.target]

    def _find_stages(self, index: int) -> list[Policy]:
        policy = self._policies[index]
        return [policy.relaxed(steps) for steps in range(len(policy.constraints) + 1)]
