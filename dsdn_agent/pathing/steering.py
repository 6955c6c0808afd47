"""The prefixes that cannot simply follow the routes to their egress, because of a policy.

That is so where a policy names prefixes, where it tells a prefix's owners apart, and where the owners of
a strict policy's prefix are all out of reach.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from dsdn_agent.model.local import FlowKey
from dsdn_agent.model.routing import Owners, Route, Steered
from dsdn_agent.model.view import Target
from dsdn_agent.pathing.policy_routes import PolicyRouter
from dsdn_core import networks
from dsdn_core.policies.model import Policy
from dsdn_core.policies.pinning import Flow as Matched


class Part(NamedTuple):
    """Prefixes with the same owners, which the same policies name."""

    owners: Owners
    covering: frozenset[int]
    prefixes: tuple[str, ...]


def named_parts(policies: Sequence[Policy], advertised: Mapping[Owners, tuple[str, ...]]) -> list[Part]:
    """Advertised prefixes within those that policies name, and named ones within an advertised one."""
    naming: defaultdict[networks.Network, set[int]] = defaultdict(set)
    for index, policy in enumerate(policies):
        for text in policy.match.prefix:
            naming[networks.parsed(text)].add(index)
    if not naming:
        return []
    owners_of = {networks.parsed(text): owners for owners, texts in advertised.items() for text in texts}
    for network in sorted(naming):
        if holder := next((each for each in networks.covering(network) if each in owners_of), None):
            owners_of[network] = owners_of[holder]
    lengths = sorted({length for _, length in naming}, reverse=True)
    parts: defaultdict[tuple[Owners, frozenset[int]], list[str]] = defaultdict(list)
    for network, owners in owners_of.items():
        if covering := frozenset(
            n for each in networks.covering(network, lengths) for n in naming.get(each, ())
        ):
            parts[owners, covering].append(networks.show(network))
    return [Part(*key, tuple(texts)) for key, texts in parts.items()]


class Steering:
    def __init__(
        self, router: PolicyRouter, routes: Mapping[FlowKey, Route], egress: Mapping[Owners, int]
    ) -> None:
        self._router = router
        self._topology = router.finder.view.topology
        self._routes = routes
        self._egress = egress

    def steer(self, prefixes: Mapping[Owners, tuple[str, ...]], parts: Sequence[Part]) -> Iterator[Steered]:
        """Parts come last, since they are taken out of their owners' prefixes."""
        for owners, texts in prefixes.items():
            if len(owners) > 1 or owners not in self._egress:
                yield from self._steer(Part(owners, frozenset(), texts))
        for part in parts:
            if self._router.finder.view.me not in part.owners:
                yield from self._steer(part)

    def _steer(self, part: Part) -> Iterator[Steered]:
        router = self._router
        matches = {
            name: [router.match(owner, name, part.covering) for owner in part.owners]
            for name in router.classes
        }
        found = [each for of_class in matches.values() for each in of_class if each]
        named = sorted(
            {router.network.rules[each.policy].name for each in found if each.policy in part.covering}
        )
        if not (named if part.covering else found):
            return
        guarded = any(map(router.is_strict, found))
        for name, of_owners in matches.items():
            key, route = self._best(part, name, of_owners)
            # Every class gets a group, since a route of BGP finds its class's by that of the default one.
            if route.paths or guarded:
                yield Steered(
                    part.owners, name, tuple(named), part.prefixes, key, route._replace(guarded=guarded)
                )

    def _best(self, part: Part, name: str, matches: Sequence[Matched | None]) -> tuple[int, Route]:
        usual = self._egress.get(part.owners, 0)
        policies = {each and each.policy for each in matches}
        is_alike = len(policies) == 1 and policies.isdisjoint(part.covering)
        if (
            is_alike
            and (usual, name) in self._routes
            and (policies == {None} or usual in self._topology.sites)
        ):
            # A site's route may be under another policy, if one of its routers is out of reach.
            site = self._router.match(self._topology.targets[usual].name, name)
            if {site and site.policy} == policies:
                return usual, self._routes[usual, name]
        pairs = zip(part.owners, matches, strict=True)
        candidates = [self._to_owner(owner, name, matched, part) for owner, matched in pairs]
        _, key, route = min(candidates, key=lambda each: each[0])
        return key, route

    def _to_owner(
        self, owner: str, name: str, matched: Matched | None, part: Part
    ) -> tuple[tuple[object, ...], int, Route]:
        """Its rank among the owners, its key and the route."""
        router, known = self._router, self._topology.known.get(owner)
        key = known.key if known else 0
        route = self._routes.get((key, name)) if owner in self._topology.routers else None
        if matched and (route is None or matched.policy in part.covering):
            route = router.route(Target(owner, (owner,)), matched, None)
        if route is None or not route.paths:
            return (True,), key, route or Route("shortest", (), note="no path leads there")
        is_relaxed = bool(route.verdict and route.verdict.steps)
        cost = router.cost(Target(owner, (owner,)), matched)
        return (False, is_relaxed, owner in self._topology.drained_routers, cost, owner), key, route
