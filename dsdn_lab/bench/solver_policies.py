"""A large policy set for any problem: as many policies as the SD-WAN paper's, in 16 sets of constraints."""

from dataclasses import replace

import numpy as np

from dsdn_core.policies.model import PolicySet
from te_solver import Problem, RiskGroup
from te_solver.problem import Column, Policies

POLICIES = 700
# Each policy is for the traffic from so many routers to as many others.
_ROUTERS_EACH_END = 10
# The part of the cables that has each tag.
_TAGS = {"satellite": 0.02, "leased": 0.1, "encrypted": 0.9, "domestic": 0.85}
# A link's delay is about its metric, as if that were kilometres of fibre.
_US_EACH_METRIC = (4, 8)


def with_policies(problem: Problem, seed: int = 1) -> Problem:
    random, names, links = np.random.default_rng(seed), problem.routers.names, problem.links

    def routers(count: int) -> list[str]:
        return [names[each] for each in random.permutation(len(names))[:count]]

    # The same for all links between two routers, both ways.
    ends = np.sort([links.sources, links.targets], axis=0)
    cables = np.unique(ends[0] * len(names) + ends[1], return_inverse=True)[1]
    delays_us = (links.metrics * random.uniform(*_US_EACH_METRIC, len(links))[cables]).astype(np.int64)
    tags = tuple(
        RiskGroup(name, tuple(np.flatnonzero(random.random(len(links))[cables] < part).tolist()))
        for name, part in _TAGS.items()
    )
    sets = _constraints(routers(6), typical_ms=max(float(np.median(delays_us)), 1) / 1000)
    policies = [
        {
            "name": f"p{number}",
            "match": {"from": routers(_ROUTERS_EACH_END), "to": routers(_ROUTERS_EACH_END)},
            **sets[number % len(sets)],
        }
        for number in range(POLICIES)
    ]
    rules = PolicySet.model_validate({"policies": policies})
    return replace(problem, policies=Policies(rules, delays_us, 0 * delays_us, _reverses(problem), tags))


def _constraints(routers: list[str], typical_ms: float) -> list[dict[str, object]]:
    near, far = (min(hops * typical_ms, 100_000) for hops in (30, 50))
    return [
        {"avoid": {"tags": ["satellite"]}},
        {"avoid": {"tags": ["leased"]}},
        {"avoid": {"tags": ["satellite", "leased"]}, "otherwise": "drop"},
        {"avoid": {"routers": routers[:1]}},
        {"avoid": {"routers": routers, "tags": ["satellite"]}},
        {"only": {"tags": ["encrypted"]}, "otherwise": "drop"},
        {"only": {"tags": ["domestic"]}},
        {"only": {"all_tags": ["encrypted", "domestic"]}},
        {"cost": {"delay": 1}},
        {"cost": {"metric": 0.005, "delay": 1}},
        {"cost": {"delay": 1}, "avoid": {"tags": ["satellite"]}},
        {"max_delay_ms": far},
        {"max_delay_ms": near, "cost": {"delay": 1}},
        {"max_delay_ms": far, "only": {"tags": ["encrypted"]}},
        {"symmetric": True, "avoid": {"tags": ["satellite"]}},
        {"via": routers[-1:]},
    ]


def _reverses(problem: Problem) -> Column:
    reverses = np.full(len(problem.links), -1)
    unpaired: dict[tuple[int, int], list[int]] = {}
    for link, ends in enumerate(
        zip(problem.links.sources.tolist(), problem.links.targets.tolist(), strict=True)
    ):
        if others := unpaired.get(ends[::-1]):
            reverses[link] = other = others.pop()
            reverses[other] = link
        else:
            unpaired.setdefault(ends, []).append(link)
    return reverses
