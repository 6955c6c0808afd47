"""The packed columns of a Preview, as one object a flow."""

import struct
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dsdn_core.proto.debug_pb2 import PreviewResponse


class Path(NamedTuple):
    # Indices into the problem's links.
    links: tuple[int, ...]
    # Zero marks a backup.
    weight: int


class Flow(NamedTuple):
    source: str
    target: str
    traffic_class: str
    demand_bps: int
    allocated_bps: int
    paths: tuple[Path, ...]


def flows_of(preview: PreviewResponse) -> Iterator[Flow]:
    """Placed flows in the order of their columns, then those that no path reaches."""
    problem = preview.problem
    names = [router.name for router in problem.routers] + [f"site:{site.name}" for site in problem.sites]
    for flows in (preview.placement.flows, preview.placement.unreachable):
        links = _column(flows.links, "I")
        paths = (
            Path(tuple(islice(links, hops)), weight)
            for hops, weight in zip(_column(flows.hop_counts, "H"), _column(flows.weights, "H"), strict=True)
        )
        allocations, path_counts = _column(flows.allocated_bps, "Q"), iter(flows.path_counts)
        columns = _column(flows.sources, "I"), _column(flows.targets, "I"), _column(flows.demand_bps, "Q")
        for source, target, demand, class_index in zip(*columns, flows.classes, strict=True):
            own_paths = tuple(islice(paths, next(path_counts, 0)))
            traffic_class = problem.classes[class_index]
            yield Flow(names[source], names[target], traffic_class, demand, next(allocations, 0), own_paths)


def _column(packed: bytes, kind: str) -> Iterator[int]:
    return iter(struct.unpack(f"<{len(packed) // struct.calcsize('<' + kind)}{kind}", packed))
