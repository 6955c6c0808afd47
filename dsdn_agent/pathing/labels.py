"""Label stacks for paths, and the label entries that they rely on.

With sublabels, one label names a link and the link after it. The router that owns the first swaps the
pair for the second link's plain label, so a sublabel need be unique only among one router's own links.
"""

from collections.abc import Iterator

from dsdn_agent.model.nsu import Link
from dsdn_agent.model.routing import LabelRoute
from dsdn_agent.model.view import Hops, Topology, View
from dsdn_core.proto.exchange_pb2 import NodeLinks


def label_stack(topology: Topology, hops: Hops, protected: bool = True) -> tuple[int, ...]:
    """Top first. The first hop takes no label."""
    links = [topology.links[key] for key in hops[1:]]
    if not topology.sublabels:
        return tuple([_plain(link, protected) for link in links])
    stack = [
        pair_label(topology.routers[first.source].limits, first.sublabel, second.sublabel, protected)
        for first, second in zip(links[::2], links[1::2], strict=False)
    ]
    if len(links) % 2:
        stack.append(_plain(links[-1], protected))
    return tuple(stack)


def label_routes(view: View) -> Iterator[LabelRoute]:
    """For dead links too: headends that have not yet heard still use their labels."""
    limits = view.topology.known[view.me].limits
    for link in view.own_links.values():
        yield LabelRoute(link.protected_label, link.interface, protected=True)
        yield LabelRoute(link.unprotected_label, link.interface, protected=False)
        # No pairs for an unreachable neighbour: its NSU is stale, and a restart would not get it back.
        neighbor = (view.topology.known if link.usable else view.topology.routers).get(link.peer.router)
        if not neighbor or not 0 < link.sublabel < 1 << limits.sublabel_width:
            continue
        for onward in neighbor.links if neighbor.limits.sublabel_width == limits.sublabel_width else ():
            if onward.target != view.me:
                for protected in (True, False):
                    label = pair_label(limits, link.sublabel, onward.sublabel, protected)
                    yield LabelRoute(label, link.interface, protected, swap=(_plain(onward, protected),))


def _plain(link: Link, protected: bool) -> int:
    return link.protected_label if protected else link.unprotected_label


def pair_label(limits: NodeLinks.Limits, first: int, second: int, protected: bool = True) -> int:
    width = limits.sublabel_width
    return limits.sublabel_base + ((protected << width | first) << width | second)
