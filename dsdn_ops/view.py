"""Questions about one router's view of the network."""

import heapq
import ipaddress
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable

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
    return "drained" if link.drained else "up"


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
    return routers or {node.name for node in view.nodes if node.site and f"site:{node.site}" == destination}


def owners_of_address(view: View, address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> set[str]:
    """The routers that advertise the longest prefix which holds the address."""
    owners: dict[int, set[str]] = defaultdict(set)
    for node in view.nodes:
        for prefix in map(ipaddress.ip_network, node.prefixes):
            if address in prefix:
                owners[prefix.prefixlen].add(node.name)
    return owners[max(owners, default=0)]


def shortest_path(
    links: Iterable[Link], source: str, targets: Collection[str], no_transit: Collection[str] = ()
) -> list[Link] | None:
    """The least-metric path to the nearest target. Importing networkx would double a command's start."""
    leaving = defaultdict(list)
    for link in links:
        leaving[link.source].append(link)
    arrival = itertools.count()
    queue: list[tuple[int, int, str, list[Link]]] = [(0, next(arrival), source, [])]
    settled = set()
    while queue:
        metric, _, router, path = heapq.heappop(queue)
        if router in targets:
            return path
        if router not in settled and (router == source or router not in no_transit):
            settled.add(router)
            for link in leaving[router]:
                heapq.heappush(queue, (metric + link.metric, next(arrival), link.target, [*path, link]))
    return None


def shortest_usable_path(view: View, source: str, targets: Collection[str]) -> list[Link] | None:
    """As agents choose: over what is drained only if there is no way round."""
    clear = shortest_path(usable_links(view), source, targets, drained_routers(view))
    return clear or shortest_path((link for link in view.links if link.up), source, targets)


def usable_links(view: View) -> list[Link]:
    return [link for link in view.links if link.up and not link.drained]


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
