"""The packed columns of a Preview, as one object a flow."""

from collections.abc import Iterator
from typing import NamedTuple

from dsdn_agent.pathing.solve_rpc import flow_rows
from dsdn_core.ids import SITE_PREFIX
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
    names = [router.name for router in problem.routers] + [SITE_PREFIX + site.name for site in problem.sites]
    for flows in (preview.placement.flows, preview.placement.unreachable):
        for source, target, number, demand, allocated, paths in flow_rows(flows):
            own_paths = tuple(Path(tuple(links), weight) for links, weight in paths)
            yield Flow(names[source], names[target], problem.classes[number], demand, allocated, own_paths)
