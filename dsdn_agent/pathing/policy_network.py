"""A view as its policies see it: which policy covers a flow, and the best path that obeys."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from itertools import islice, product
from typing import NamedTuple

from dsdn_agent.model.nsu import Link
from dsdn_agent.model.policy import UNKNOWN_DELAY_US, Policies
from dsdn_agent.model.view import Hops, Topology
from dsdn_agent.pathing.shortest import LAST_RESORT_COST, Reach, shortest_paths
from dsdn_core import limits
from dsdn_core.policies.graph import Edge, Graph, Vocabulary
from dsdn_core.policies.matching import Matcher
from dsdn_core.policies.model import Cost, Policy
from dsdn_core.policies.pinning import Flow, Pin, Pinner, pinned_policies
from dsdn_core.policies.profiles import Profiles, profile_key
from dsdn_core.policies.search import Ban, Searches
from dsdn_core.policies.verdict import Verdict

# Partners at other headends are taken into account while a policy and its followers have no more flows.
MOST_PARTNERS = 4096
TREES_REMEMBERED = 256
_NO_LINKS: frozenset[int] = frozenset()


class Choice(NamedTuple):
    verdict: Verdict
    # Empty unless the policy is met or relaxed.
    hops: Hops = ()
    # TE may not move it.
    is_pinned: bool = False

    @property
    def obeyed(self) -> Policy:
        """What is left of the policy."""
        return self.verdict.policy.relaxed(self.verdict.steps)


class _Arc(NamedTuple):
    key: int
    target: str
    metric: int


class _Costs(NamedTuple):
    """The open links at a policy's costs, for `shortest_paths`."""

    leaving: Mapping[str, list[_Arc]]
    drained_links: frozenset[int]
    drained_routers: frozenset[str] = frozenset()


class _PrefixMatcher(Matcher):
    """A policy that names prefixes counts only for traffic that lies within them."""

    def __init__(self, policies: Sequence[Policy], graph: Graph) -> None:
        whole = [
            each.model_copy(update={"match": each.match.model_copy(update={"prefix": ()})})
            for each in policies
        ]
        super().__init__(whole, graph)
        self._bit = {index: 1 << place for place, (index, is_back) in enumerate(self.bits) if not is_back}
        self._for_all = ~sum(self._bit[index] for index, each in enumerate(policies) if each.match.prefix)

    def first(
        self, source: int, target: int, traffic_class: int, covering: frozenset[int] = frozenset()
    ) -> tuple[int, bool] | None:
        """`covering` are the policies whose prefixes hold the destination."""
        bits = self.sources[source] & self.targets[target] & self.classes[traffic_class]
        bits &= self._for_all | sum(map(self._bit.__getitem__, covering))
        return self.bits[(bits & -bits).bit_length() - 1] if bits else None

    def flows(self, index: int, only_source: int | None = None) -> Iterator[Flow]:
        """Those of one policy, from each router to each other."""
        mask = sum(1 << place for place, (each, _) in enumerate(self.bits) if each == index)
        columns = self.sources, self.targets[: len(self.sources)], self.classes
        sources, targets, classes = ([n for n, bits in enumerate(each) if bits & mask] for each in columns)
        for flow in product(sources if only_source is None else [only_source], targets, classes):
            if flow[0] != flow[1] and (found := self.first(*flow, frozenset([index]))) and found[0] == index:
                yield Flow(*flow, *found)


class PolicyNetwork:
    """Its paths avoid `dead` links, and drains too. With `crosses_drains`, those are a last resort."""

    def __init__(
        self,
        topology: Topology,
        policies: Policies,
        classes: Sequence[str],
        dead: frozenset[int] = _NO_LINKS,
        crosses_drains: bool = False,
    ) -> None:
        # gRIBI cannot match a source address, and so not the way back from a prefix.
        self.rules = [
            each.model_copy(update={"symmetric": False}) if each.match.prefix and each.symmetric else each
            for each in policies.rules.policies
        ]
        self._topology = topology
        self.crosses_drains = crosses_drains
        unusable = dead if crosses_drains else dead | topology.drained_links
        # In the solver's order, so that both break ties alike.
        self._links = sorted(
            (link for key, link in topology.links.items() if key not in unusable),
            key=lambda link: (link.source, link.target, link.metric, -link.capacity_bps, link.key),
        )
        self._edges = {link.key: number for number, link in enumerate(self._links)}
        self.graph = self._graph(policies, classes)
        self._places = {name: number for number, name in enumerate(self.graph.target_names)}
        self._classes = {name: number for number, name in enumerate(classes)}
        self._matcher = _PrefixMatcher(self.rules, self.graph)
        self._profiles = Profiles(self.graph)
        self._searches = Searches(self.graph, self._profiles)
        self._pinner = Pinner(self.rules, self.graph, self._matcher, self._searches)
        self._pinned = frozenset(pinned_policies(self.rules))
        self._pins: dict[Flow, Pin] = {}
        self._trees: dict[object, dict[str, Reach]] = {}
        self._stage = cache(lambda index, steps: self.rules[index].relaxed(steps))

    def match(
        self, source: str, target: str, traffic_class: str, covering: frozenset[int] = frozenset()
    ) -> Flow | None:
        """`covering` are the policies whose prefixes hold the destination."""
        if source not in self._places or target not in self._places:
            return None
        ends = self._places[source], self._places[target], self._classes[traffic_class]
        found = self._matcher.first(*ends, covering)
        return Flow(*ends, *found) if found else None

    def is_pinned(self, flow: Flow) -> bool:
        return flow.policy in self._pinned

    def choose(self, flow: Flow) -> Choice:
        policy = self.rules[flow.policy]
        if policy.action == "drop":
            return Choice(Verdict(policy, 0, True, 0))
        steps, numbers, is_exhaustive = self._pin(flow) if self.is_pinned(flow) else Pin(0, (), True)
        hops = self._keys(numbers)
        while not hops and steps <= len(policy.constraints):
            hops = self._nearest(self._stage(flow.policy, steps), flow, _NO_LINKS)
            steps += not hops
        was_too_slow = steps and policy.constraints[steps - 1 : steps] == ("max_delay_ms",)
        verdict = Verdict(policy, steps, is_exhaustive, self.delay_us(hops) if was_too_slow else 0)
        return Choice(verdict, hops if steps <= policy.most_given_up else (), bool(numbers))

    def around(self, policy: Policy, flow: Flow, banned: frozenset[int]) -> Hops:
        """A path without these links that obeys all but symmetry and partners."""
        if not policy.via:
            return self._nearest(policy, flow, banned)
        ban = Ban({self._edges[key] for key in banned if key in self._edges})
        ends = self.graph.members[flow.target]
        one_way = policy.model_copy(update={"symmetric": False})
        return self._keys(
            self._searches.between(one_way, flow.source, ends, flow.is_way_back, ban).best().hops
        )

    def allows(self, policy: Policy, hops: Hops) -> bool:
        numbers = tuple([self._edges[key] for key in hops if key in self._edges])
        return len(numbers) == len(hops) and self._searches.allows(policy, numbers)

    def cost(self, policy: Policy, hops: Hops) -> int:
        costs = self._profiles.of(policy).costs
        return sum(costs[self._edges[key]] for key in hops)

    def delay_us(self, hops: Hops) -> int:
        return self.graph.delay_us(map(self._edges.__getitem__, hops))

    def _keys(self, numbers: Sequence[int]) -> Hops:
        return tuple([self._links[number].key for number in numbers])

    def _pin(self, flow: Flow) -> Pin:
        if flow not in self._pins:
            self._pins |= self._pinner.pin(sorted({flow, *self._partners(flow)}))
        return self._pins[flow]

    def _partners(self, flow: Flow) -> list[Flow]:
        """The flows that choose their paths together with this one, whether or not they have demand."""
        policy = self.rules[flow.policy]
        family = self._families.get(policy.partner or policy.name, ())
        everywhere = (each for index in family for each in self._matcher.flows(index))
        if len(found := list(islice(everywhere, MOST_PARTNERS + 1))) <= MOST_PARTNERS:
            return found
        return [each for index in family for each in self._matcher.flows(index, flow.source)]

    @cached_property
    def _families(self) -> dict[str, list[int]]:
        """By the name of each policy that others follow: it and they."""
        families: dict[str, list[int]] = {each.partner: [] for each in self.rules if each.partner}
        for index, policy in enumerate(self.rules):
            families.get(policy.partner or policy.name, []).append(index)
        return families

    def _nearest(self, policy: Policy, flow: Flow, banned: frozenset[int]) -> Hops:
        """The cheapest path if it is quick enough, else the quickest. The solver may find one in between."""
        ends = [self.graph.routers[each] for each in self.graph.members[flow.target]]
        bound = self._profiles.of(policy).max_delay_us
        for cost in (policy.cost, Cost(delay=1))[: 1 if bound is None else 2]:
            tree = self._tree(policy, cost, flow.source, banned)
            for reach in sorted(tree[name] for name in ends if name in tree):
                if bound is None or self.delay_us(reach.hops) <= bound:
                    return reach.hops
        return ()

    def _tree(
        self, policy: Policy, cost: Cost | None, source: int, banned: frozenset[int]
    ) -> dict[str, Reach]:
        if (key := (profile_key(policy), cost, source, banned)) not in self._trees:
            if len(self._trees) >= TREES_REMEMBERED:
                self._trees.clear()
            costs = self._costs(policy.model_copy(update={"cost": cost}), source)
            name, max_hops = self.graph.routers[source], self.graph.max_hops[source]
            self._trees[key] = shortest_paths(costs, name, max_hops, banned)
        return self._trees[key]

    def _costs(self, policy: Policy, source: int) -> _Costs:
        graph, profile = self.graph, self._profiles.of(policy)
        no_transit = (profile.no_transit | graph.drained) - {source}
        # No sum may reach the cost of a last resort.
        most = min(limits.MAX_METRIC, LAST_RESORT_COST // (graph.max_hops[source] + 1))
        scale = -(-max(profile.costs, default=0) // most) or 1
        leaving: dict[str, list[_Arc]] = {name: [] for name in graph.routers}
        for link, edge, cost, is_open in zip(
            self._links, graph.edges, profile.costs, profile.is_open, strict=True
        ):
            if is_open and edge.source not in no_transit:
                leaving[link.source].append(_Arc(link.key, link.target, max(1, cost // scale)))
        last_resorts = (
            link.key for link, edge in zip(self._links, graph.edges, strict=True) if not edge.capacity_bps
        )
        return _Costs(leaving, frozenset(last_resorts))

    def _graph(self, policies: Policies, classes: Sequence[str]) -> Graph:
        """Routers that are cut off are in it too, since their prefixes must not leak."""
        topology = self._topology
        numbers = {name: number for number, name in enumerate(sorted(topology.known))}
        sites: dict[str, list[int]] = {}
        for name, number in numbers.items():
            if site := topology.known[name].site:
                sites.setdefault(site, []).append(number)

        def edge(link: Link) -> Edge:
            back = topology.links[link.reverse]
            is_drained = link.key in topology.drained_links or link.source in topology.drained_routers
            return Edge(
                source=numbers[link.source],
                target=numbers[link.target],
                reverse=self._edges.get(link.reverse),
                capacity_bps=0 if self.crosses_drains and is_drained else link.capacity_bps,
                metric=link.metric,
                delay_us=policies.delays_us.get(link.key, UNKNOWN_DELAY_US),
                loss_ppm=policies.losses_ppm.get(link.key, 0),
                tags=frozenset(link.tags + back.tags),
                risk_groups=frozenset(link.risk_groups + back.risk_groups),
            )

        listed = [link for router in topology.known.values() for link in router.links]
        return Graph(
            routers=list(numbers),
            sites=dict(sorted(sites.items())),
            classes=classes,
            edges=list(map(edge, self._links)),
            max_hops=[topology.max_hops(name) if name in topology.routers else 0 for name in numbers],
            drained=frozenset(
                () if self.crosses_drains else map(numbers.__getitem__, topology.drained_routers)
            ),
            tags=Vocabulary(sorted({name for link in listed for name in link.tags})),
            risk_groups=Vocabulary(sorted({name for link in listed for name in link.risk_groups})),
        )
