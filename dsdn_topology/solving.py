"""A Network as the solver's Problem."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

import te_solver
from dsdn_core.classes import CLASS_NAMES
from dsdn_core.ids import link_key
from dsdn_topology.network import Demands, Network
from te_solver.problem import Policies

if TYPE_CHECKING:
    from dsdn_core.policies.model import PolicySet

_NO_DEMANDS = Demands.of([], [], [], [])


def link_keys(network: Network) -> list[int]:
    """The ids that the agents of a lab give these links. They break the solver's ties."""
    ends = zip(network.links, network.interfaces, strict=True)
    return [link_key(network.names[link.source], interface) for link, interface in ends]


def risk_groups(network: Network) -> dict[str, list[int]]:
    return _members(link.risk_groups for link in network.links)


def _members(names_of_links: Iterable[Iterable[str]]) -> dict[str, list[int]]:
    members: dict[str, list[int]] = {}
    for index, names in enumerate(names_of_links):
        for name in names:
            members.setdefault(name, []).append(index)
    return dict(sorted(members.items()))


def problem_of(network: Network, max_hops: int = 0, rules: "PolicySet | None" = None) -> te_solver.Problem:
    links, demands = network.links, network.demands or _NO_DEMANDS
    return te_solver.Problem(
        te_solver.Routers.of(network.names, max_hops=max_hops, drained=[r.drained for r in network.routers]),
        te_solver.Links.of(
            [link.source for link in links],
            [link.target for link in links],
            [link.capacity_bps for link in links],
            [link.metric for link in links],
            ids=np.array(link_keys(network), np.uint64),
            # As in the agent, one drained end drains both directions.
            drained=[
                link.drained or (link.reverse is not None and links[link.reverse].drained) for link in links
            ],
        ),
        te_solver.Demands.of(demands.sources, demands.targets, demands.bps, demands.classes),
        network.demands.class_names if network.demands is not None else CLASS_NAMES,
        tuple(te_solver.Site(name, tuple(routers)) for name, routers in network.sites.items()),
        tuple(te_solver.RiskGroup(name, tuple(members)) for name, members in risk_groups(network).items()),
        _policies(network, rules) if rules else None,
    )


def _policies(network: Network, rules: "PolicySet") -> Policies:
    links, tags = network.links, _members(link.tags for link in network.links)
    return Policies(
        rules,
        delay_us=np.array([round(1000 * link.delay_ms) for link in links], np.int64),
        # Files give no loss.
        loss_ppm=np.zeros(len(links), np.int64),
        reverses=np.array([-1 if link.reverse is None else link.reverse for link in links], np.int64),
        tags=tuple(te_solver.RiskGroup(name, tuple(members)) for name, members in tags.items()),
    )
