"""What a policy makes of each link and router. Many policies share few such profiles."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from dsdn_core.policies.graph import Graph
from dsdn_core.policies.model import Avoid, Cost, Only, Policy

MAX_COST = (1 << 32) - 1
# Of a weight of one on a unit of metric, a millisecond or a percent. So a microsecond still counts.
_COST_UNIT = 1000
_PPM_A_PERCENT = 10_000
_MILLION = 1_000_000


class Profile(NamedTuple):
    # For each link.
    costs: Sequence[int]
    is_open: Sequence[bool]
    # A path may start or end at these routers, but not pass through them.
    no_transit: frozenset[int]
    max_delay_us: int | None


class Profiles:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._costs = cache(self._find_costs)
        self._open = cache(self._find_open)
        self._no_transit = cache(self._find_no_transit)

    def of(self, policy: Policy) -> Profile:
        return Profile(
            self._costs(policy.cost),
            self._open(policy.avoid, policy.only, policy.max_link_loss),
            self._no_transit(policy.avoid.routers, policy.only.routers),
            None if policy.max_delay_ms is None else round(1000 * policy.max_delay_ms),
        )

    def _find_costs(self, cost: Cost | None) -> list[int]:
        edges = self._graph.edges
        if cost is None:
            return [edge.metric for edge in edges]
        # The largest weight counts as one, so that small weights lose nothing to rounding.
        unit = _COST_UNIT / max(cost.metric, cost.delay, cost.loss)
        sums = [
            unit
            * (
                cost.metric * edge.metric
                + cost.delay * edge.delay_us / 1000
                + cost.loss * edge.loss_ppm / _PPM_A_PERCENT
            )
            for edge in edges
        ]
        scale = max(1.0, max(sums, default=0) / MAX_COST)
        return [min(round(each / scale), MAX_COST) for each in sums]

    def _find_open(self, avoid: Avoid, only: Only, max_loss: float | None) -> list[bool]:
        tags, risks = self._graph.tags, self._graph.risk_groups
        bad_tags, bad_risks = tags.find_all(avoid.tags), risks.find_all(avoid.risk_groups)
        # A link needs a tag from each of these. A name that no link has leaves a set empty, and closes all.
        needed = [tags.find_all([name]) for name in only.all_tags]
        needed += [tags.find_all(only.tags)] if only.tags else []
        good_risks = risks.find_all(only.risk_groups)
        most_ppm = _MILLION if max_loss is None else round(max_loss * _MILLION)
        return [
            bad_tags.isdisjoint(edge.tags)
            and bad_risks.isdisjoint(edge.risk_groups)
            and not any(map(edge.tags.isdisjoint, needed))
            and not (only.risk_groups and good_risks.isdisjoint(edge.risk_groups))
            and edge.loss_ppm <= most_ppm
            for edge in self._graph.edges
        ]

    def _find_no_transit(self, avoided: tuple[str, ...], allowed: tuple[str, ...]) -> frozenset[int]:
        graph = self._graph
        others = frozenset(range(len(graph.routers))) - graph.routers_named(allowed)
        return graph.routers_named(avoided) | (others if allowed else frozenset())


def profile_key(policy: Policy) -> object:
    """Equal for policies with the same profile."""
    return policy.cost, policy.avoid, policy.only, policy.max_link_loss, policy.max_delay_ms
