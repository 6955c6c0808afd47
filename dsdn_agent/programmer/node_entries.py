"""The entries that carry out a bypass round a router."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from dsdn_agent.model.fib import Group, NextHop, own_id
from dsdn_agent.model.local import Peer
from dsdn_agent.model.routing import NodeLabel, Path
from dsdn_core.label_keys import is_two_labels


class NodeEntries(NamedTuple):
    next_hops: Mapping[int, NextHop]
    groups: Mapping[int, Group]
    # Each label's group, and that of its bypass.
    direct: Mapping[int, int]
    bypassed: Mapping[int, int]


# They are needed for each routing, and few change.
@lru_cache(maxsize=2048)
def node_entries(
    interface: str, neighbor: Peer, path: Path, first_hop: Peer, labels: tuple[NodeLabel, ...]
) -> NodeEntries:
    next_hops, groups, direct, bypassed = {}, {}, {}, {}

    def group(name: str, peer: Peer, pop: bool, push: tuple[int, ...], backup: int = 0) -> Group:
        next_hop = NextHop(name, peer.gateway or peer.address, peer.mac, pop, push)
        next_hops[index := own_id(None, *next_hop)] = next_hop
        return Group(((index, 1),), backup)

    for key, swap, beneath in labels:
        direct[key], bypassed[key] = own_id("label", key), own_id("bypass", key)
        groups[bypassed[key]] = group(path.interface, first_hop, True, path.labels + beneath)
        # Of two labels the router pops the first by itself, and the second is the neighbour's to pop.
        groups[direct[key]] = group(interface, neighbor, not is_two_labels(key), swap, bypassed[key])
    return NodeEntries(next_hops, groups, direct, bypassed)
