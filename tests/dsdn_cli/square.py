"""What the agents of a healthy network would say, built without them, for tests to plant faults in.

A - B
|   |
D - C - E
"""

import networkx as nx

from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops.check.model import RouterState

ROUTERS = "ABCDE"
METRICS = {"AB": 10, "BC": 10, "AD": 15, "DC": 15, "CE": 10}
CAPACITY_BPS = 10**9


def label(link, protected=True):
    """`label("BC")` is 123: the link from the second router to the third."""
    return (100 if protected else 200) + 10 * (ROUTERS.index(link[0]) + 1) + ROUTERS.index(link[1]) + 1


def prefix(router):
    return f"10.0.{ROUTERS.index(router)}.0/24"


def labelled(routers, weight=32, protected=True):
    hops = [one + other for one, other in nx.utils.pairwise(routers)]
    return pb.LabelledPath(
        routers=routers,
        interfaces=[f"to{hop[1]}" for hop in hops],
        labels=[label(hop, protected) for hop in hops[1:]],
        weight=weight,
        metric=sum(METRICS.get(hop) or METRICS[hop[::-1]] for hop in hops),
    )


def square(down=None):
    """The state of each router, converged around the link `down`."""
    graph = nx.Graph((*link, {"weight": metric}) for link, metric in METRICS.items() if link != down)
    graph.add_nodes_from(ROUTERS)
    return {router: _state(router, graph) for router in ROUTERS}


def link_of(view, link):
    return next(each for each in view.links if each.source + each.target == link)


def group_of(fib, key):
    """The group of a label or a prefix."""
    entries = {each.label: each.group for each in fib.labels} | {
        each.prefix: each.group for each in fib.prefixes
    }
    return fib.groups[entries[key] - 1]


def hop_of(fib, key, backup=False):
    group = group_of(fib, key)
    return fib.next_hops[(group.backup if backup else group.id) - 1]


def remove(rows, **fields):
    rows.remove(next(row for row in rows if all(getattr(row, name) == fields[name] for name in fields)))


def _state(me, graph):
    reachable = nx.node_connected_component(graph, me)
    digest = "".join(sorted(reachable)) + "-view"
    status = pb.Status(router=me, settled=True, view_digest=digest, routers=len(reachable), version="1")
    status.topology_settled = True
    status.placement_digest, status.algorithm = "placed", "waterfill"
    view = pb.TopologyTable.View(router=me, digest=digest)
    state = RouterState(
        status, pb.NeighborTable(), view, pb.PathTable(), pb.BypassTable(), pb.FibTable.Fib(router=me)
    )
    for name in ROUTERS:
        view.nodes.add(name=name, reachable=name in reachable, prefixes=[prefix(name)], prefix_count=1)
    for pair, metric in METRICS.items():
        for link in (pair, pair[::-1]):
            view.links.add(
                source=link[0],
                interface=f"to{link[1]}",
                target=link[1],
                target_interface=f"to{link[0]}",
                up=graph.has_edge(*link),
                capacity_bps=CAPACITY_BPS,
                metric=metric,
                protected_label=label(link),
                unprotected_label=label(link, protected=False),
            )
            if link[0] == me:
                _add_link(state, graph, link)
    for target in sorted(reachable - {me}):
        path = labelled(nx.shortest_path(graph, me, target, "weight"))
        spare = _avoiding(graph, path.routers[:2], target)
        group = _add_group(state.fib, path, backup=_add_group(state.fib, spare))
        state.fib.prefixes.add(prefix=prefix(target), traffic_class="default", group=group)
        state.paths.routes.add(
            router=me, target=target, traffic_class="default", origin="shortest", paths=[path]
        )
    return state


def _add_link(state, graph, link):
    me, neighbor = link
    names = {"router": me, "interface": f"to{neighbor}", "neighbor": neighbor}
    up = "up" if graph.has_edge(*link) else "down"
    state.neighbors.neighbors.add(**names, neighbor_interface=f"to{me}", state=up)
    bypass = _avoiding(graph, link, neighbor, protected=False)
    state.bypasses.bypasses.add(**names, protected_label=label(link), paths=[bypass] if bypass else [])
    backup = _add_group(state.fib, bypass, pop=True)
    state.fib.labels.add(label=label(link), group=_add_group(state.fib, labelled(link), True, backup))
    state.fib.labels.add(label=label(link, False), group=_add_group(state.fib, labelled(link), True))


def _avoiding(graph, link, target, protected=True):
    rest = nx.restricted_view(graph, [], [tuple(link)])
    if nx.has_path(rest, link[0], target):
        return labelled(nx.shortest_path(rest, link[0], target, "weight"), protected=protected)
    return None


def _add_group(fib, path, pop=False, backup=0):
    if path is None:
        return 0
    number = len(fib.groups) + 1
    fib.next_hops.add(index=number, interface=path.interfaces[0], pop=pop, push=path.labels)
    fib.groups.add(id=number, backup=backup).members.add(next_hop=number, weight=1)
    return number
