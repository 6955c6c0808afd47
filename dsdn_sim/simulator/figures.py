"""One event's measurements as the plain values that `dsdn simulate --json` prints."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dsdn_sim.simulator.fleet import Condition, Fleet
from dsdn_sim.simulator.forwarding import Subflows, forward, standing
from dsdn_sim.simulator.impact import Meter, Series, integrate
from dsdn_sim.simulator.routes import Flags, Floats, Routes, sum_by

Outcome = dict[str, Any]


class Figures:
    """All of them leave out the traffic that starts or ends at a dead router."""

    def __init__(self, meter: Meter, classes: dict[str, Floats], condition: Condition) -> None:
        self._classes, self._condition = classes, condition
        self._demand, self._groups = meter.demand_bps(condition), meter.group_counts(condition)
        self._every = np.ones(len(self._demand))

    def _loss(self, series: Series, chosen: Floats) -> Floats:
        return np.asarray(series.loss_bps @ chosen / np.maximum(self._demand @ chosen, 1))

    def _blast_radius(self, series: Series, chosen: Floats) -> Floats:
        return np.asarray(series.violating @ chosen / np.maximum(self._groups @ chosen, 1))

    def instant(self, series: Series) -> Outcome:
        def figures(chosen: Floats) -> Outcome:
            return {
                "loss": float(self._loss(series, chosen)[0]),
                "blast_radius": float(self._blast_radius(series, chosen)[0]),
            }

        return figures(self._every) | {"classes": {name: figures(one) for name, one in self._classes.items()}}

    def over(self, series: Series, ideal: Series, window: float) -> Outcome:
        def figures(chosen: Floats) -> Outcome:
            loss, blast = self._loss(series, chosen), self._blast_radius(series, chosen)
            bad_seconds = float(integrate(series.times, blast, window))
            unavoidable = float(integrate(ideal.times, self._blast_radius(ideal, chosen), window))
            return {
                "bad_seconds": bad_seconds,
                "excess_bad_seconds": max(round(bad_seconds - unavoidable, 12), 0.0),
                "blast_radius": float(blast.max()),
                "loss": float(loss.max()),
                "lost_bits": float(integrate(series.times, series.loss_bps @ chosen, window)),
                "lasting_loss": float(loss[-1]),
                "lasting_loss_bps": float(series.loss_bps[-1] @ chosen),
            }

        timeline = {
            "seconds": series.times.tolist(),
            "blast_radius": self._blast_radius(series, self._every).tolist(),
        }
        classes = {name: figures(one) for name, one in self._classes.items()}
        return figures(self._every) | {"window_s": window, "classes": classes, "timeline": timeline}

    def utilisation(self, loads_bps: Floats) -> list[float]:
        return list(np.round(loads_bps / np.maximum(self._condition.capacity_bps, 1), 6).tolist())


def damage(fleet: Fleet, condition: Condition, best: Routes) -> Outcome:
    """What no routing could save."""
    rates, names = condition.rates_bps, fleet.network.names
    cut_off = (
        _mainland(fleet, fleet.healthy.up) & ~_mainland(fleet, condition.up, condition.dead) & ~condition.dead
    )
    return {
        "own_traffic_bps": sum(rates[condition.own].tolist()),
        "cut_off_bps": sum((rates * ~condition.own)[best.flows[best.path_counts == 0]].tolist()),
        "cut_off_routers": [names[router] for router in np.flatnonzero(cut_off)],
    }


def _mainland(fleet: Fleet, up: Flags, dead: Flags | bool = False) -> Flags:
    """The routers of the largest connected part."""
    count = len(fleet.leaving)
    graph = csr_array((np.ones(up.sum()), (fleet.link_sources[up], fleet.link_targets[up])), (count, count))
    parts = connected_components(graph, directed=False)[1]
    return np.asarray(parts == np.bincount(parts, np.ones(count) - dead).argmax())


def latency_inflation(fleet: Fleet, before: Routes, after: Subflows) -> float | None:
    """Delay after over delay before: the median of the flows of `before` that arrive."""
    healthy = forward(standing(before), np.ones(len(fleet.link_keys), np.bool_), [(0, {})])
    old, new = (_mean_delays(fleet, subflows)[before.flows] for subflows in (healthy, after))
    ratios = new[(old > 0) & (new > 0)] / old[(old > 0) & (new > 0)]
    return float(np.median(ratios)) if len(ratios) else None


def _mean_delays(fleet: Fleet, subflows: Subflows) -> Floats:
    link_us = np.rint(fleet.link_delays_ms * 1000).astype(np.int64)
    shares = np.where(subflows.dropped | (subflows.on >= subflows.off), 0, subflows.shares)
    delays = sum_by(link_us[subflows.links], subflows.hop_counts)
    total, arrived = (
        np.bincount(subflows.flows, each, len(fleet.flows)) for each in (shares * delays, shares)
    )
    return np.asarray(total / np.maximum(arrived, 1e-9))
