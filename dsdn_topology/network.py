"""A topology and its demands, whatever file they came from."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsdn_core.classes import CLASS_NAMES
from dsdn_core.errors import InputError
from dsdn_core.ids import SITE_PREFIX
from dsdn_core.limits import MAX_BPS


@dataclass(frozen=True, slots=True)
class Router:
    name: str
    latitude: float | None = None
    longitude: float | None = None
    site: str | None = None
    drained: bool = False


@dataclass(frozen=True, slots=True)
class Link:
    """One direction of a link. `source` and `target` index the routers, `reverse` the links."""

    source: int
    target: int
    capacity_bps: int
    metric: int = 10
    delay_ms: float = 1.0
    # None where the file gives this direction only.
    reverse: int | None = None
    risk_groups: tuple[str, ...] = ()
    # The source's interface, where the file names it. `Network.interfaces` names them all.
    interface: str | None = None
    drained: bool = False
    # What policies know it by.
    tags: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Demands:
    """One row for each source, target and class that has traffic."""

    sources: NDArray[np.uint32]
    # Indices into `Network.targets`: the routers, then the sites.
    targets: NDArray[np.uint32]
    # Indices into `class_names`, which has the highest priority first.
    classes: NDArray[np.uint8]
    bps: NDArray[np.uint64]
    class_names: tuple[str, ...] = CLASS_NAMES

    @classmethod
    def of(
        cls,
        sources: ArrayLike,
        targets: ArrayLike,
        classes: ArrayLike,
        bps: ArrayLike,
        class_names: tuple[str, ...] = CLASS_NAMES,
    ) -> Self:
        """Sorts the rows, adds up repeats, and leaves out zeros and a router's traffic to itself."""
        source, target, kind = (np.asarray(column, np.int64) for column in (sources, targets, classes))
        keys, row = np.unique(source << 32 | target << 8 | kind, return_inverse=True)
        total = np.rint(np.bincount(row, np.asarray(bps, np.float64), len(keys)))
        if total.max(initial=0) > MAX_BPS:
            raise InputError(f"a demand comes to {total.max():.3g} bit/s; the limit is {MAX_BPS:.0e}")
        source, target, kind = keys >> 32, keys >> 8 & 0xFFFFFF, keys & 0xFF
        keep = (total > 0) & (source != target)
        return cls(
            source[keep].astype(np.uint32),
            target[keep].astype(np.uint32),
            kind[keep].astype(np.uint8),
            total[keep].astype(np.uint64),
            class_names,
        )

    def scaled(self, factor: float | NDArray[np.float64]) -> Self:
        bps = self.bps.astype(np.float64) * factor
        return self.of(self.sources, self.targets, self.classes, bps, self.class_names)

    def __len__(self) -> int:
        return len(self.bps)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Demands)
            and self.class_names == other.class_names
            and all(map(np.array_equal, self.columns, other.columns))
        )

    @property
    def columns(self) -> tuple[NDArray[np.unsignedinteger], ...]:
        return self.sources, self.targets, self.classes, self.bps


@dataclass(frozen=True)
class Network:
    """Routers and directed links in file order. Names are unique, and no link is a loop."""

    name: str
    routers: tuple[Router, ...]
    links: tuple[Link, ...]
    demands: Demands | None = None
    # What the reader had to assume or leave out, each with the flag that changes it. Show them once.
    notes: tuple[str, ...] = field(default=(), compare=False)
    # The ids that a graph's file gave its routers, by which a file of demands may know them.
    ids: Mapping[str, int] = field(default_factory=dict, compare=False)
    # The links whose capacity the file did not give, and whether a model stands in for its demands.
    assumed_capacities: frozenset[int] = field(default=frozenset(), compare=False)
    demands_are_assumed: bool = field(default=False, compare=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(router.name for router in self.routers)

    @cached_property
    def sites(self) -> dict[str, list[int]]:
        members = defaultdict(list)
        for index, router in enumerate(self.routers):
            if router.site is not None:
                members[router.site].append(index)
        return dict(members)

    @cached_property
    def targets(self) -> tuple[str, ...]:
        """What a demand may be sent to, named as in the agent's `demand.static`."""
        return self.names + tuple(SITE_PREFIX + site for site in self.sites)

    @cached_property
    def interfaces(self) -> tuple[str, ...]:
        """The source's interface for each link: the file's name for it, or the next free `ethN`."""
        named = {(link.source, link.interface) for link in self.links}
        numbers = [count(1) for _ in self.routers]

        def next_free(router: int) -> str:
            return next(name for n in numbers[router] if (router, name := f"eth{n}") not in named)

        return tuple(link.interface or next_free(link.source) for link in self.links)

    @cached_property
    def circuits(self) -> tuple[tuple[int, ...], ...]:
        """The links that fail together because they are one cable: each with its reverse, if it has one."""
        return tuple(
            (index,) if link.reverse is None else (index, link.reverse)
            for index, link in enumerate(self.links)
            if link.reverse is None or index < link.reverse
        )

    def demand_rows(self) -> Iterator[tuple[str, str, str, int]]:
        """Each demand as source, target, class and bit/s."""
        if (demands := self.demands) is not None:
            for source, target, kind, bps in zip(*(each.tolist() for each in demands.columns), strict=True):
                yield self.names[source], self.targets[target], demands.class_names[kind], bps

    def with_demands(self, demands: Demands, *notes: str) -> Self:
        return replace(self, demands=demands, notes=self.notes + notes)
