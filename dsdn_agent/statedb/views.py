"""From the stored NSUs to the view."""

from collections import defaultdict
from collections.abc import Mapping
from operator import attrgetter, is_
from typing import Any

from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.nsu import (
    DEMAND,
    LINKS,
    PREFIXES,
    SWITCH,
    UTILISATION,
    Demand,
    Link,
    Prefixes,
    Records,
    Router,
    Utilisation,
    checksum,
)
from dsdn_agent.model.policy import HeldPolicies
from dsdn_agent.model.trust import Orders
from dsdn_agent.model.view import Topology, View
from dsdn_agent.statedb.intents import switch_in_force
from dsdn_agent.statedb.policies import view_policies

_FINGERPRINT = attrgetter("fingerprint")
_NO_POLICIES = HeldPolicies()


def build_view(
    me: str,
    records: Records,
    own_links: Mapping[str, OwnLink],
    previous: View | None = None,
    orders: Orders | None = None,
    held: HeldPolicies = _NO_POLICIES,
) -> View | None:
    """None until our own NSU is there, and `previous` itself if nothing that it holds has changed."""
    parts: defaultdict[int, dict[str, Any]] = defaultdict(dict)
    for (origin, part), record in records.items():
        parts[part][origin] = record.content
    known: Mapping[str, Router] = parts[LINKS]
    if me not in known:
        return None
    unchanged = previous is not None and _same(known, previous.topology.known)
    older = previous.topology if previous else None
    topology = older if older and unchanged else build_topology(me, known, older)
    demands: dict[str, Demand] = {
        name: each for name, each in parts[DEMAND].items() if name in topology.routers
    }
    # Prefixes of unreachable routers stay, so that a prefix keeps its group while one owner is away.
    prefixes: Mapping[str, Prefixes] = parts[PREFIXES]
    if previous and _same(prefixes, previous.prefixes):
        prefixes = previous.prefixes
    switch = switch_in_force(me, parts[SWITCH], topology.routers, records, orders)
    revoked = orders.revoked if orders else frozenset()
    foreign, blind = _foreign_traffic(topology, parts[UTILISATION])
    policies = view_policies(held.rules, topology, parts[UTILISATION]) if held.rules else None
    if previous and previous.policies and policies and policies.fingerprint == previous.policies.fingerprint:
        policies = previous.policies
    named = {link.target for router in topology.one_sided for link in router.links if link.up}
    missing = (named - known.keys() - revoked) | (
        topology.routers.keys() - (demands.keys() & prefixes.keys())
    )
    missing |= set(topology.policy_carriers) - held.heard - {me}
    if (
        previous
        and unchanged
        and policies is previous.policies
        and missing == previous.missing
        and prefixes is previous.prefixes
        and revoked == previous.revoked
        and (demands, switch, own_links) == (previous.demands, previous.switch, previous.own_links)
        and (foreign, blind) == (previous.foreign_bps, previous.blind_to_foreign)
    ):
        return previous

    demand_fingerprint = sum(map(_FINGERPRINT, demands.values()))
    fingerprint = topology.fingerprint + (policies.fingerprint if policies else 0)
    solver_reads = fingerprint, demand_fingerprint, switch.off, *sorted(foreign.items())
    return View(
        me=me,
        number=previous.number + 1 if previous else 1,
        topology=topology,
        demands=demands,
        prefixes=prefixes,
        switch=switch,
        own_links=own_links,
        missing=frozenset(missing),
        digest=f"{checksum(repr(solver_reads).encode()):016x}",
        foreign_bps=foreign,
        blind_to_foreign=blind,
        revoked=revoked,
        policies=policies,
    )


def _foreign_traffic(
    topology: Topology, reports: Mapping[str, Utilisation]
) -> tuple[dict[int, int], tuple[str, ...]]:
    foreign = {
        link.key: bps
        for name, report in reports.items()
        if report.foreign_bps
        for link in topology.leaving.get(name, ())
        if (bps := report.foreign_bps.get(link.interface))
    }
    if not foreign:
        return {}, ()
    blind = tuple(name for name in topology.routers if name in reports and not reports[name].reads_foreign)
    return {} if blind else foreign, blind


def build_topology(me: str, known: Mapping[str, Router], older: Topology | None = None) -> Topology:
    """Only what `me` can reach counts: NSUs from beyond a cut are stale, and differ from router to router."""
    reusable = _still_true(older, known) if older else {}
    leaving: dict[str, tuple[Link, ...]] = {}
    unvisited = [me]
    while unvisited:
        name = unvisited.pop()
        if name not in leaving:
            leaving[name] = reusable.get(name) or _two_way(known[name], known)
            for link in leaving[name]:
                if link.target not in leaving:
                    unvisited.append(link.target)

    routers = {name: known[name] for name in sorted(leaving)}
    links = {link.key: link for name in routers for link in leaving[name]}
    widths = {router.limits.sublabel_width for router in routers.values()}
    sublabels = len(widths) == 1 and 0 not in widths
    return Topology(
        known=known,
        routers=routers,
        links=links,
        leaving=leaving,
        drained_links=frozenset(
            key for link in links.values() if link.drained for key in (link.key, link.reverse)
        ),
        drained_routers=frozenset(name for name, router in routers.items() if router.drained),
        sublabels=sublabels,
        # Sums, so that order does not matter.
        fingerprint=sum(map(_FINGERPRINT, routers.values())) + sum(map(_FINGERPRINT, links.values())),
    )


def _two_way(router: Router, known: Mapping[str, Router]) -> tuple[Link, ...]:
    return tuple(
        link
        for link in router.links
        if link.up and link.target in known and known[link.target].far_ends.get(link.reverse) == link.key
    )


def _still_true(older: Topology, known: Mapping[str, Router]) -> dict[str, tuple[Link, ...]]:
    """The links that leave each router which has not changed, and whose neighbours have not."""
    leaving = dict(older.leaving)
    for these, those in (known, older.known), (older.known, known):
        for name, router in these.items():
            if those.get(name) is not router:
                for affected in name, *(link.target for link in router.links):
                    leaving.pop(affected, None)
    return leaving


def _same(these: Mapping[str, object], those: Mapping[str, object]) -> bool:
    return len(these) == len(those) and all(map(is_, map(those.get, these), these.values()))
