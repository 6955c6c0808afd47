"""The whole network, as one router sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.nsu import Demand, Link, Prefixes, Router, Switch
from dsdn_core.ids import SITE_PREFIX, site_key

if TYPE_CHECKING:
    # Commands search paths too, and should not wait for pydantic to load.
    from dsdn_agent.model.policy import Policies

# The keys of its links, in order.
Hops = tuple[int, ...]


class Target(NamedTuple):
    """Where a flow ends: one router, or any router of a site."""

    name: str
    routers: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Topology:
    # Every router that has an NSU, and in order of name those that this one can reach.
    known: Mapping[str, Router]
    routers: Mapping[str, Router]
    # Among the reachable routers, the links that both ends advertise.
    links: Mapping[int, Link]
    leaving: Mapping[str, tuple[Link, ...]]
    drained_links: frozenset[int]
    drained_routers: frozenset[str]
    # Every reachable router has sublabels, of one width.
    sublabels: bool
    fingerprint: int

    def max_hops(self, router: str) -> int:
        """The headend picks the first link itself, so that hop takes no label."""
        depth = self.routers[router].limits.label_depth
        return (2 * depth if self.sublabels else depth) + 1

    def max_bypass_hops(self, router: str) -> int:
        # Beneath the bypass of a pair's first link goes the label of its second.
        return self.max_hops(router) - (2 if self.sublabels else 0)

    def listed_routers(self, me: str) -> set[str]:
        """Those that links lead to, up or down. Any other is retired, though its NSUs have yet to expire."""
        listed, unvisited = {me}, [me]
        while unvisited:
            router = self.known.get(unvisited.pop())
            found = {link.target for link in router.links} - listed if router else set()
            listed |= found
            unvisited += found
        return listed

    @cached_property
    def one_sided(self) -> tuple[Router, ...]:
        """The routers that advertise a link which its far end does not."""
        leaving = self.leaving
        return tuple(each for name, each in self.routers.items() if len(each.far_ends) > len(leaving[name]))

    @cached_property
    def obeying(self) -> tuple[str, ...]:
        """The routers whose release knows of policies."""
        return tuple(name for name, each in self.routers.items() if each.obeys_policies)

    @cached_property
    def policy_carriers(self) -> tuple[str, ...]:
        return tuple(name for name, each in self.routers.items() if each.floods_policies)

    @cached_property
    def sites(self) -> Mapping[int, Target]:
        members: dict[str, list[str]] = {}
        for router in self.routers.values():
            if router.site:
                members.setdefault(router.site, []).append(router.name)
        return {site_key(site): Target(SITE_PREFIX + site, tuple(members[site])) for site in sorted(members)}

    @cached_property
    def targets(self) -> Mapping[int, Target]:
        """Routers, then sites: the order of the Solve RPC."""
        return {**{each.key: Target(name, (name,)) for name, each in self.routers.items()}, **self.sites}


@dataclass(frozen=True, eq=False)
class View:
    me: str
    # Rises with each view at this router.
    number: int
    topology: Topology
    demands: Mapping[str, Demand]
    prefixes: Mapping[str, Prefixes]
    switch: Switch
    own_links: Mapping[str, OwnLink]
    # Routers that a link leads to and whose state has not all arrived.
    missing: frozenset[str]
    # Covers what the solver reads and nothing else.
    digest: str
    # By link: the traffic that is not dSDN's, and that TE plans around.
    foreign_bps: Mapping[int, int]
    # There is such traffic, but these routers' release would not plan around it, so no router does.
    blind_to_foreign: tuple[str, ...]
    # No state will arrive of these, though a link may still lead to one.
    revoked: frozenset[str] = frozenset()
    # None unless some are in force.
    policies: "Policies | None" = None

    @property
    def fingerprint(self) -> int:
        """Of the topology and the policies."""
        return self.topology.fingerprint + (self.policies.fingerprint if self.policies else 0)

    @property
    def rules_digest(self) -> str:
        """Empty if no policies are in force."""
        return self.policies.rules.digest if self.policies else ""
