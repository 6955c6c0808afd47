"""Routes with the classes that do not differ folded into one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from dsdn_core.proto import debug_pb2 as pb

ALL_CLASSES, OTHER_CLASSES = "(all)", "(others)"


def fold_idle_classes(routes: Sequence[pb.PathTable.Row]) -> Iterator[tuple[str, pb.PathTable.Row]]:
    """Each route with its class; classes with no demand and the same paths and policy become one route."""
    pairs = defaultdict(list)
    for route in routes:
        pairs[route.router, route.target].append(route)
    for _, of_pair in sorted(pairs.items()):
        alike = defaultdict(list)
        for route in of_pair:
            if route.demand_bps:
                yield route.traffic_class, route
            else:
                paths = (path.SerializeToString() for path in route.paths)
                alike[route.note, route.policy.name, *paths].append(route)
        for same in alike.values():
            if len(alike) == 1 and len(same) > 1:
                yield ALL_CLASSES if len(same) == len(of_pair) else OTHER_CLASSES, same[0]
            else:
                yield ",".join(route.traffic_class for route in same), same[0]
