"""A placement lists its flows in columns: one row a flow, one row a path, and one row a hop."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

Link = TypeVar("Link")


def paths_by_flow(
    path_counts: Iterable[int], weights: Iterable[int], hop_counts: Iterable[int], links: Iterable[Link]
) -> Iterator[list[tuple[tuple[Link, ...], int]]]:
    """For each flow, the links and the weight of each of its paths."""
    hops = iter(links)
    paths = ((tuple(islice(hops, count)), weight) for count, weight in zip(hop_counts, weights, strict=True))
    return (list(islice(paths, count)) for count in path_counts)
