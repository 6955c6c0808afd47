"""Questions about one router's view of the network."""

import ipaddress
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from dsdn_agent.pathing.shortest import shortest_paths
from dsdn_core import networks
from dsdn_core.ids import SITE_PREFIX
from dsdn_core.proto.debug_pb2 import TopologyTable

View = TopologyTable.View
Link = TopologyTable.Link


def links_by_end(view: View) -> dict[tuple[str, str], Link]:
    return {(link.source, link.interface): link for link in view.links}


def links_between(view: View, one: str, other: str) -> list[Link]:
    return [link for link in view.links if {link.source, link.target} == {one, other}]


def link_name(link: Link) -> str:
    return f"{link.source} → {link.target}"


def link_state(link: Link) -> str:
    if not link.up:
        return "down, drained" if link.drained else "down"
    return "drained" if link.drained else "lossy" if link.lossy else "up"


def utilisation(link: Link) -> float:
    """By what is measured or what is planned on top of foreign traffic, whichever is more."""
    expected = link.planned_bps + min(link.foreign_bps, link.measured_bps)
    return max(link.measured_bps, expected) / link.capacity_bps if link.capacity_bps else 0.0


def reachable_routers(view: View) -> set[str]:
    return {node.name for node in view.nodes if node.reachable}


def drained_routers(view: View) -> set[str]:
    return {node.name for node in view.nodes if node.drained}


def members(view: View, destination: str) -> set[str]:
    """The routers that a router's name, or `site:` and a site's, stands for."""
    routers = {node.name for node in view.nodes if node.name == destination}
    return routers or {
        node.name for node in view.nodes if node.site and SITE_PREFIX + node.site == destination
    }


def owners_of_address(view: View, address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> set[str]:
    """The routers that advertise the longest prefix which holds the address."""
    owners: dict[str, set[str]] = defaultdict(set)
    for node in view.nodes:
        for prefix in node.prefixes:
            owners[prefix].add(node.name)
    covering = map(networks.show, networks.covering(networks.host(address.packed)))
    return next((owners[prefix] for prefix in covering if prefix in owners), set())


class _Edge(NamedTuple):
    # Its place in the view's links.
    key: int
    target: str
    metric: int


class _Graph(NamedTuple):
    leaving: Mapping[str, list[_Edge]]
    drained_links: frozenset[int] = frozenset()
    drained_routers: frozenset[str] = frozenset()


def shortest_path(view: View, source: str, targets: Collection[str]) -> list[Link] | None:
    """The least-metric path to the nearest target, if nothing were down or drained."""
    return _nearest(view, _Graph(_leaving(enumerate(view.links))), source, targets)


def shortest_usable_path(view: View, source: str, targets: Collection[str]) -> list[Link] | None:
    """By the agents' own search: over what is drained only if there is no way round."""
    up = [(key, link) for key, link in enumerate(view.links) if link.up]
    drained = frozenset(key for key, link in up if link.drained or link.lossy)
    return _nearest(view, _Graph(_leaving(up), drained, frozenset(drained_routers(view))), source, targets)


def _leaving(links: Iterable[tuple[int, Link]]) -> Mapping[str, list[_Edge]]:
    leaving = defaultdict(list)
    for key, link in links:
        leaving[link.source].append(_Edge(key, link.target, link.metric))
    return leaving


def _nearest(view: View, graph: _Graph, source: str, targets: Collection[str]) -> list[Link] | None:
    if source in targets:
        return []
    tree = shortest_paths(graph, source, max_hops=len(view.links))
    reach = min((tree[target] for target in targets if target in tree), default=None)
    return [view.links[key] for key in reach.hops] if reach else None


def usable_links(view: View) -> list[Link]:
    return [link for link in view.links if link.up and not (link.drained or link.lossy)]


def connected_pairs(links: Iterable[Link], no_transit: Collection[str]) -> set[tuple[str, str]]:
    neighbours = defaultdict(set)
    for link in links:
        neighbours[link.source].add(link.target)
    pairs: set[tuple[str, str]] = set()
    for source in list(neighbours):
        reached, frontier = {source}, [source]
        while frontier:
            found = neighbours[frontier.pop()] - reached
            reached |= found
            frontier += [router for router in found if router not in no_transit]
        pairs.update((source, router) for router in reached - {source})
    return pairs


def obeys_policies(view: View) -> bool:
    """Whether the router that holds the view is of a release that knows of them."""
    return any(node.obeys_policies for node in view.nodes if node.name == view.router)


def has_policies(view: View) -> bool:
    return view.HasField("policies") and not view.policies.off
