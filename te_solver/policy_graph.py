"""A problem, as policies see it."""

from collections.abc import Iterable

from dsdn_core.policies.graph import Edge, Graph, Vocabulary
from te_solver.canonical import Canonical, ranks
from te_solver.problem import Policies, Problem, RiskGroup


def policy_graph(given: Problem, policies: Policies, canonical: Canonical) -> Graph:
    """In canonical order. A link keeps the tags that its far end gives it, even if that way is down."""
    problem, order = canonical.problem, canonical.given_links.tolist()
    links, routers = problem.links, problem.routers
    rank, reverses = ranks(canonical.given_links, len(given.links)).tolist(), policies.reverses.tolist()
    tags, risks = (_names_of_links(each, reverses) for each in (policies.tags, given.risk_groups))
    live_reverses = (rank[reverses[link]] if reverses[link] >= 0 else -1 for link in order)
    edges = map(
        Edge,
        links.sources.tolist(),
        links.targets.tolist(),
        (link if link >= 0 else None for link in live_reverses),
        links.capacity_bps.tolist(),
        links.metrics.tolist(),
        policies.delay_us[order].tolist(),
        policies.loss_ppm[order].tolist(),
        (frozenset(tags[link]) for link in order),
        (frozenset(risks[link]) for link in order),
    )
    return Graph(
        routers=routers.names,
        sites={site.name: site.routers for site in problem.sites},
        classes=problem.classes,
        edges=list(edges),
        max_hops=[hops or len(routers) for hops in routers.max_hops.tolist()],
        drained=frozenset(routers.drained.nonzero()[0].tolist()),
        tags=Vocabulary(sorted(each.name for each in policies.tags)),
        risk_groups=Vocabulary(sorted(each.name for each in given.risk_groups)),
    )


def _names_of_links(groups: Iterable[RiskGroup], reverses: list[int]) -> list[list[str]]:
    names: list[list[str]] = [[] for _ in reverses]
    for group in groups:
        for link in group.links:
            names[link].append(group.name)
            if reverses[link] >= 0:
                names[reverses[link]].append(group.name)
    return names
