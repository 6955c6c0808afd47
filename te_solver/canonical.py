"""One order for a problem, whatever order it came in, so that every router breaks ties alike."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsdn_core.errors import InputError
from te_solver import _kernel
from te_solver.checks import MAX_BPS, MAX_CLASSES, MAX_DEMANDS, MAX_ROUTERS, MAX_SITES
from te_solver.problem import Column, Demands, Links, Problem, RiskGroup, Routers, Site

_ROW_BITS = (MAX_DEMANDS - 1).bit_length()
_TARGET_BITS = (MAX_ROUTERS + MAX_SITES - 1).bit_length()
_CLASS_BITS = (MAX_CLASSES - 1).bit_length()


@dataclass(frozen=True, eq=False)
class Canonical:
    """Routers and sites by name, links by their ends, and demands by source, class and target.

    Drained links, loops and demands that need no path are gone.
    """

    problem: Problem
    # The caller's index of each target (routers, then sites) and of each link.
    given_targets: Column
    given_links: Column

    def router(self, given: int) -> int:
        return int(np.argmax(self.given_targets == given))


def canonicalise(problem: Problem) -> Canonical:
    routers = problem.routers
    router_order = _by_name(routers.names)
    site_order = _by_name([site.name for site in problem.sites])
    given_targets = np.concatenate([router_order, site_order + len(routers)])
    target_rank = ranks(given_targets, len(given_targets))
    links, given_links = _sort_links(problem.links, target_rank)
    link_rank = ranks(given_links, len(problem.links))
    sites = tuple(
        Site(problem.sites[site].name, _renumber(problem.sites[site].routers, target_rank))
        for site in site_order.tolist()
    )
    groups = sorted((group.name, _renumber(group.links, link_rank)) for group in problem.risk_groups)
    ordered = Problem(
        Routers(
            tuple(sorted(routers.names)),
            routers.max_paths[router_order],
            routers.buckets[router_order],
            routers.max_hops[router_order],
            routers.drained[router_order],
        ),
        links,
        _sort_demands(problem.demands, target_rank, sites),
        problem.classes,
        sites,
        tuple(RiskGroup(*group) for group in groups),
    )
    return Canonical(ordered, given_targets, given_links)


def kernel_network(problem: Problem) -> _kernel.Network:
    """`problem` is in canonical order."""
    routers, links = problem.routers, problem.links
    keys = _name_keys(routers.names)
    return _kernel.Network(
        routers.max_paths,
        routers.buckets,
        np.where(routers.max_hops > 0, routers.max_hops, len(routers)),
        routers.drained.astype(np.int64),
        keys,
        links.sources,
        links.targets,
        links.capacity_bps,
        links.metrics,
        _link_keys(links, keys),
        [site.routers for site in problem.sites],
    )


def ranks(order: Column, count: int) -> Column:
    """Where each of `count` items comes in `order`, or -1."""
    rank = np.full(count, -1)
    rank[order] = np.arange(len(order))
    return rank


def flow_keys(sources: Column, classes: Column, targets: Column) -> Column:
    """Numbers that sort as flows do."""
    return (sources << _CLASS_BITS | classes) << _TARGET_BITS | targets


def flow_numbers(demands: Demands) -> Column:
    """The flow of each row, counting from zero. The rows of a flow are next to each other."""
    keys = flow_keys(demands.sources, demands.classes, demands.targets)
    numbers: Column = np.cumsum(np.diff(keys, prepend=-1) != 0) - 1
    return numbers


def _name_keys(names: Sequence[str]) -> Column:
    """Hashes that break ties. Unlike indices, they stay as they are when a router comes or goes."""
    encoded = (name.encode(errors="surrogatepass") for name in names)
    digests = b"".join(hashlib.blake2b(name, digest_size=8).digest() for name in encoded)
    return np.frombuffer(digests, dtype="<i8").astype(np.int64)


def _link_keys(links: Links, name_keys: Column) -> Column:
    """Of the names of a link's ends and its rank among parallel links. An id may be a place in a file."""
    ends = links.sources * len(name_keys) + links.targets
    rank = np.arange(len(links)) - np.searchsorted(ends, ends)
    return (name_keys[links.sources] >> 1 ^ name_keys[links.targets]) + rank


def _by_name(names: Sequence[str]) -> Column:
    return np.array(sorted(range(len(names)), key=names.__getitem__), dtype=np.int64)


def _renumber(members: Sequence[int], rank: Column) -> tuple[int, ...]:
    return tuple(sorted(set(rank[list(members)].tolist()) - {-1}))


def _sort_links(links: Links, rank: Column) -> tuple[Links, Column]:
    sources, targets = rank[links.sources], rank[links.targets]
    order = np.lexsort((links.ids, -links.capacity_bps, links.metrics, targets, sources))
    order = order[(~links.drained & (sources != targets))[order]]
    columns = (sources, targets, links.capacity_bps, links.metrics, links.ids, links.drained)
    return Links(*(column[order] for column in columns)), order


def _sort_demands(demands: Demands, rank: Column, sites: Sequence[Site]) -> Demands:
    sources, targets = rank[demands.sources], rank[demands.targets]
    is_local = sources == targets
    if sites:
        numbered = enumerate(sites, len(rank) - len(sites))
        own_sites = [router << _TARGET_BITS | target for target, site in numbered for router in site.routers]
        is_local |= np.isin(sources << _TARGET_BITS | targets, own_sites)
    # With each row's number in the low bits, a plain sort does the work of a much slower argsort.
    keys = flow_keys(sources, demands.classes, targets) << _ROW_BITS | np.arange(len(demands))
    keys = np.sort(keys[~is_local] if is_local.any() else keys)
    renumbered = Demands(sources, targets, demands.bps, demands.classes, demands.weights, demands.starts)
    return _merge_repeats(renumbered.take(keys & (1 << _ROW_BITS) - 1), keys >> _ROW_BITS)


def _merge_repeats(demands: Demands, keys: Column) -> Demands:
    """Rows of one flow that rise alike become one, and the others stay as pieces of its function."""
    if not (keys[1:] == keys[:-1]).any():
        return demands
    if np.add.reduceat(demands.bps, _first_rows(keys)).max() > MAX_BPS:
        raise InputError(f"the demands of one pair and class add up to more than {MAX_BPS:.0e} bit/s")
    demands = demands.take(np.lexsort((demands.starts, demands.weights, keys)))
    firsts = _first_rows(keys, demands.weights, demands.starts)
    merged = demands.take(firsts)
    merged.bps[:] = np.add.reduceat(demands.bps, firsts)
    return merged


def _first_rows(*columns: Column) -> Column:
    differs = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return np.flatnonzero(np.concatenate([[True], differs]))
