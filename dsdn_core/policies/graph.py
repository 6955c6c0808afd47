"""A network as policies see it, and what the names in a policy stand for there."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dsdn_core.ids import SITE_PREFIX
from dsdn_core.text import fold


class Edge(NamedTuple):
    """One direction of a link that may carry traffic. Its tags and risk groups are those of both ends."""

    source: int
    target: int
    # The other direction, if that may carry traffic too.
    reverse: int | None
    capacity_bps: int
    metric: int
    delay_us: int
    loss_ppm: int
    tags: frozenset[str]
    risk_groups: frozenset[str]


class Vocabulary:
    """Names of one kind. Letter case counts only between two that differ in nothing else."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys(names)
        self._folded: dict[str, list[str]] = {}
        for name in self.names:
            self._folded.setdefault(fold(name), []).append(name)

    def find(self, written: str) -> list[str]:
        return [written] if written in self.names else self._folded.get(fold(written), [])

    def find_all(self, written: Iterable[str]) -> frozenset[str]:
        return frozenset(name for each in written for name in self.find(each))


@dataclass(frozen=True, eq=False)
class Graph:
    """Routers are numbered in order of name. Targets are the routers, and then the sites."""

    routers: Sequence[str]
    sites: Mapping[str, Sequence[int]]
    classes: Sequence[str]
    edges: Sequence[Edge]
    # For the paths that start at each router.
    max_hops: Sequence[int]
    drained: frozenset[int]
    # Those of links that are down too, so that a failure does not make a name unknown.
    tags: Vocabulary
    risk_groups: Vocabulary

    @cached_property
    def target_names(self) -> list[str]:
        return [*self.routers, *(SITE_PREFIX + site for site in self.sites)]

    @cached_property
    def places(self) -> Vocabulary:
        return Vocabulary(self.target_names)

    @cached_property
    def members(self) -> list[Sequence[int]]:
        """The routers of each target."""
        return [*((router,) for router in range(len(self.routers))), *self.sites.values()]

    def routers_named(self, written: Iterable[str]) -> frozenset[int]:
        """A site stands for its routers."""
        found = (self._targets[name] for name in self.places.find_all(written))
        return frozenset(router for target in found for router in self.members[target])

    def delay_us(self, hops: Iterable[int]) -> int:
        return sum(self.edges[link].delay_us for link in hops)

    @cached_property
    def _targets(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.target_names)}
