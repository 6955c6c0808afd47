"""What dSDN is compared with. Each has its own delays and its own dice, so none changes another's score."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from dsdn_sim.clock import Clock
from dsdn_sim.simulator.delays import Delays
from dsdn_sim.simulator.events import Noticing
from dsdn_sim.simulator.fleet import Condition, Fleet
from dsdn_sim.simulator.forwarding import Fib
from dsdn_sim.simulator.routes import Floats, Routes, starts_of, sum_by

# Routers differ about tenfold in how long they take to program an entry (the paper's appendix B).
_PROGRAMMING_SPREAD = NormalDist(0, 0.6)


class Timing(NamedTuple):
    """The paper's T_prop, T_comp and T_prog, and the time from the event until all is done."""

    t_prop_s: float = 0.0
    t_comp_s: float = 0.0
    t_prog_s: float = 0.0
    convergence_s: float = 0.0


class Change(NamedTuple):
    at_s: float
    before: Condition
    after: Condition
    noticing: Noticing


def latest(seconds: Floats) -> float:
    return float(np.nanmax(seconds, initial=0))


def _flooding(fleet: Fleet, change: Change, hop_ms: tuple[float, ...], clock: Clock) -> Floats:
    """How long the last news takes to reach each router, by the quickest way. Either end tells of a link."""
    before, after, count = change.before, change.after, len(fleet.leaving)
    changed = np.flatnonzero((before.up != after.up) | (before.capacity_bps != after.capacity_bps))
    senders = np.unique(fleet.flows.sources[before.rates_bps != after.rates_bps])
    ends = np.array(
        [np.append(side[changed], senders) for side in (fleet.link_sources, fleet.link_targets)], np.int64
    )
    if not ends.size:
        return np.zeros(count)
    seconds = fleet.link_delays_ms / 1000 + [clock.draw(hop_ms) for _ in after.up]
    # A sparse matrix would add up parallel links, so only the quickest of each goes in.
    links = np.flatnonzero(after.up)[np.argsort(seconds[after.up], kind="stable")]
    links = links[
        np.unique(fleet.link_sources[links] * count + fleet.link_targets[links], return_index=True)[1]
    ]
    graph = csr_array(
        (seconds[links] + 1e-12, (fleet.link_sources[links], fleet.link_targets[links])), (count, count)
    )
    origins, rows = np.unique(ends, return_inverse=True)
    heard = dijkstra(graph, indices=origins)[rows.reshape(ends.shape)].min(axis=0)
    return np.asarray(np.where(np.isfinite(heard), heard, 0).max(axis=0))


def program_centrally(
    fleet: Fleet, fib: Fib, routes: Routes, change: Change, delays: Delays, clock: Clock
) -> Timing:
    """Two phases for each changed route: every transit router at once, then the headend."""
    ratios, usual, noticing = delays.central, Delays().sized(len(fleet.flows)), change.noticing
    # Waiting on hellos or counters takes as long under any controller, so it is not multiplied.
    spreading = noticing.detect_s + latest(_flooding(fleet, change, usual.hop_ms, clock))
    hearing = max(noticing.hold_s, noticing.counters_s) + spreading * ratios.propagate
    computing = max(usual.compute_ms or [0]) / 1000 * ratios.compute
    programming = max(usual.program_ms) / 1000 * ratios.program
    rows = fib.differing(routes, np.arange(len(routes)))
    if not len(rows):
        return Timing(hearing, computing, 0, hearing + computing)
    transit, headend = (
        np.exp([_PROGRAMMING_SPREAD.inv_cdf(0.01 + 0.98 * clock.random.random()) for _ in fleet.leaving])
        for _ in range(2)
    )
    changed = routes.take(rows)
    waits = transit[fleet.link_sources[changed.links]]
    waits[changed.hop_starts] = 0
    hops = sum_by(changed.hop_counts, changed.path_counts)
    slowest = np.maximum.reduceat(np.append(waits, 0), starts_of(hops)) * (hops > 0)
    both = slowest + headend[fleet.flows.sources[routes.flows[rows]]]
    total = hearing + computing + programming
    fib.install(
        change.at_s + np.minimum(hearing + computing + both / both.max() * programming, total), routes, rows
    )
    return Timing(hearing, computing, programming, total)


def program_igp(
    fleet: Fleet, fib: Fib, routes: Routes, change: Change, delays: Delays, clock: Clock
) -> Timing:
    """A flow moves when its first router has heard, and has run SPF."""
    rows = fib.differing(routes, np.arange(len(routes)))
    if not len(rows):
        return Timing()
    heard = (
        change.noticing.hold_s + change.noticing.detect_s + _flooding(fleet, change, delays.igp_hop_ms, clock)
    )
    takes = np.array([clock.draw(delays.igp_ms) for _ in fleet.leaving])
    fib.install(change.at_s + (heard + takes)[fleet.flows.sources[routes.flows[rows]]], routes, rows)
    return Timing(latest(heard), latest(takes), 0, latest(heard + takes))
