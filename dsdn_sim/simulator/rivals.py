"""What dSDN is compared with. Each hears of an event, and changes its routes, in its own time."""

from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np

from dsdn_sim.clock import Clock
from dsdn_sim.simulator.agents import Progress
from dsdn_sim.simulator.delays import Delays
from dsdn_sim.simulator.fleet import Fleet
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


def _latest(seconds: Floats) -> float:
    return float(np.nanmax(seconds, initial=0))


def dsdn_timing(progress: Progress) -> Timing:
    """Each part is that of the router for which it is longest, so they add up to more than the whole."""
    heard, solved, done = progress
    return Timing(_latest(heard), _latest(solved - heard), _latest(done - solved), _latest(done))


def central_timing(dsdn: Timing, waited_s: float, delays: Delays) -> Timing:
    """Waiting on hellos or counters takes as long under any controller, so it is not multiplied."""
    ratios = delays.central
    hearing = waited_s + max(dsdn.t_prop_s - waited_s, 0) * ratios.propagate
    # Where the next event cut dSDN short, the model's own figures stand in for what is missing.
    computing = (dsdn.t_comp_s or fmean(delays.compute_ms or [0]) / 1000) * ratios.compute
    programming = (dsdn.t_prog_s or fmean(delays.program_ms) / 1000) * ratios.program
    return Timing(hearing, computing, programming, hearing + computing + programming)


def program_centrally(
    fleet: Fleet, fib: Fib, routes: Routes, at_s: float, planned: Timing, clock: Clock
) -> Timing:
    """Two phases for each changed route: every transit router at once, then the headend."""
    hearing, computing, programming, total = planned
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
    both = slowest + headend[fleet.flows.sources[rows]]
    fib.install(at_s + np.minimum(hearing + computing + both / both.max() * programming, total), routes, rows)
    return planned


def program_igp(
    fleet: Fleet, fib: Fib, routes: Routes, at_s: float, heard: Floats, delays: Delays, clock: Clock
) -> Timing:
    """News spreads as in dSDN, and a flow moves when its first router has run SPF."""
    rows = fib.differing(routes, np.arange(len(routes)))
    if not len(rows):
        return Timing()
    takes = np.array([clock.draw(delays.igp_ms) for _ in fleet.leaving])
    done = np.nan_to_num(heard, nan=_latest(heard)) + takes
    fib.install(at_s + done[fleet.flows.sources[rows]], routes, rows)
    return Timing(_latest(heard), _latest(takes), 0, _latest(done))
