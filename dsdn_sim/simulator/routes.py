"""Many flows' paths in a few columns, so that no Python object is made for each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Column = NDArray[np.int64]
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
# Paths, as indices of links, with their weights.
Paths = Sequence[tuple[tuple[int, ...], int]]


def starts_of(counts: Column) -> Column:
    return np.cumsum(counts) - counts


def spans(starts: Column, counts: Column) -> Column:
    """`range(start, start + count)` for each pair, one after the other."""
    found = np.repeat(starts - starts_of(counts), counts)
    found += np.arange(len(found))
    return found


def sum_by(values: NDArray[Any], counts: Column) -> NDArray[Any]:
    """The sum of each run of `counts` whole numbers or flags."""
    running = np.zeros(len(values) + 1, np.uint64 if values.dtype == np.uint64 else np.int64)
    np.cumsum(values, out=running[1:])
    ends = np.cumsum(counts)
    return np.asarray(running[ends] - running[ends - counts])


def flow_keys(*columns: NDArray[np.integer]) -> Column:
    """Of sources, targets and classes: numbers that sort as the flows do."""
    sources, targets, classes = (column.astype(np.int64) for column in columns)
    return sources << 32 | targets << 8 | classes


def scramble(values: NDArray[Any]) -> NDArray[np.uint64]:
    """SplitMix64's last step, so that sums of these tell sets apart."""
    mixed = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(mixed ^ mixed >> np.uint64(27))


@dataclass(frozen=True, eq=False)
class Routes:
    """A route is the weighted paths of one flow. It may have none, and a path of weight 0 is a backup."""

    # One row a route.
    flows: Column
    path_counts: Column
    # One row a path, route after route.
    weights: Column
    hop_counts: Column
    # One row a hop, path after path.
    links: Column

    @classmethod
    def of(cls, flows: Iterable[int], routes: Sequence[Paths]) -> Self:
        paths = list(chain.from_iterable(routes))
        return cls(
            np.fromiter(flows, np.int64),
            np.fromiter(map(len, routes), np.int64),
            np.fromiter((weight for _, weight in paths), np.int64),
            np.fromiter((len(links) for links, _ in paths), np.int64),
            np.fromiter(chain.from_iterable(links for links, _ in paths), np.int64),
        )

    @classmethod
    def empty(cls, count: int) -> Self:
        """The flows from 0 to `count`, with no paths."""
        nothing = np.zeros(0, np.int64)
        return cls(np.arange(count), np.zeros(count, np.int64), nothing, nothing, nothing)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = [
            (part.flows, part.path_counts, part.weights, part.hop_counts, part.links) for part in parts
        ]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.flows)

    @cached_property
    def path_starts(self) -> Column:
        return starts_of(self.path_counts)

    @cached_property
    def hop_starts(self) -> Column:
        return starts_of(self.hop_counts)

    @cached_property
    def digests(self) -> NDArray[np.uint64]:
        """Equal for routes with the same paths and weights."""
        by_link = scramble(np.arange(self.links.max(initial=0) + 1))
        paths = np.add.reduceat(by_link.take(self.links), self.hop_starts) + self.weights.astype(np.uint64)
        return sum_by(scramble(paths), self.path_counts)

    def take(self, rows: Column) -> Self:
        paths = spans(self.path_starts[rows], self.path_counts[rows])
        links = self.links.take(spans(self.hop_starts[paths], self.hop_counts[paths]))
        return type(self)(
            self.flows[rows], self.path_counts[rows], self.weights[paths], self.hop_counts[paths], links
        )

    def completed(self, flows: Flags) -> Self:
        """With a last row of no paths for each of the flagged flows that it lacks."""
        lacking = np.flatnonzero(flows & (np.bincount(self.flows, minlength=len(flows)) == 0))
        return replace(
            self, flows=np.append(self.flows, lacking), path_counts=np.append(self.path_counts, lacking * 0)
        )

    def in_order(self) -> Self:
        return self.take(np.argsort(self.flows))

    def without(self, links: Flags) -> Self:
        """Less the backups, and the paths over any of the flagged links."""
        kept = (sum_by(links.take(self.links), self.hop_counts) == 0) & (self.weights > 0)
        hops = self.links[np.repeat(kept, self.hop_counts)]
        return type(self)(
            self.flows, sum_by(kept, self.path_counts), self.weights[kept], self.hop_counts[kept], hops
        )

    def overlaid(self, rows: Column, others: Self) -> Self:
        """With `others` in the place of these rows."""
        if not len(rows):
            return self
        order = np.arange(len(self))
        order[rows] = len(self) + np.arange(len(rows))
        return self.join([self, others]).take(order)

    def crossing(self, links: Flags) -> Flags:
        """Whether each route has a path over any of the flagged links."""
        found = np.zeros(len(self), np.bool_)
        paths = np.searchsorted(self.hop_starts, np.flatnonzero(links.take(self.links)), "right") - 1
        found[np.searchsorted(self.path_starts, paths, "right") - 1] = True
        return found

    def as_lists(self, names: Sequence[int] | None = None) -> list[Paths]:
        """Each route's paths. `names` renumbers the links."""
        hops = iter(self.links.tolist()) if names is None else map(names.__getitem__, self.links.tolist())
        sizes = zip(self.hop_counts.tolist(), self.weights.tolist(), strict=True)
        paths = ((tuple(islice(hops, count)), weight) for count, weight in sizes)
        return [tuple(islice(paths, count)) for count in self.path_counts.tolist()]
