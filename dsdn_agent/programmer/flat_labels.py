"""Label entries for routers that hold them as configuration: one next hop each, with no group."""

from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS, Fib, Group, own_id


def flatten_labels(fib: Fib) -> Fib:
    """Each label gets its own next hop, and gRIBI keeps only what prefixes need."""
    next_hops, groups = fib[NEXT_HOPS], fib[GROUPS]
    first = {key: next_hops[group.members[0][0]] for key, group in groups.items()}
    return {
        **fib,
        NEXT_HOPS: {index: hop for index, hop in next_hops.items() if not hop.pop},
        GROUPS: {key: group for key, group in groups.items() if not first[key].pop},
        LABELS: {label: first[key]._replace(mac="") for label, key in fib[LABELS].items()},
    }


def group_labels(fib: Fib) -> Fib:
    """Undoes `flatten_labels`, for those who read a FIB in gRIBI's terms."""
    next_hops, groups, labels = dict(fib.get(NEXT_HOPS, {})), dict(fib.get(GROUPS, {})), {}
    for label, hop in fib.get(LABELS, {}).items():
        labels[label] = key = own_id("static", label)
        next_hops[key], groups[key] = hop, Group(((key, 1),))
    return {**fib, NEXT_HOPS: next_hops, GROUPS: groups, LABELS: labels}
