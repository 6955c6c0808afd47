"""Foreign traffic: what our links send that no next hop of ours does. It is damped here and nowhere else."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

# The figure moves in steps of this share of the link, and less than half a step counts as none.
STEP = 0.05
# It is lowered only when the traffic is this many steps under it.
FALL_STEPS = 1.5
# In refresh periods: how long a rise or a fall must last.
RISE_PERIODS = 3
FALL_PERIODS = 10
# Interfaces may count framing that next hops do not, and the two are not read at the same instant.
COUNTING_ERROR = 0.1


class LinkLoad(NamedTuple):
    capacity_bps: int
    sent_bps: int
    # What our next hops counted.
    own_bps: int
    # At most this much more is ours: flows that are changing paths.
    moving_bps: int = 0
    # At most this much is the agent's own: hellos, probes and flooding.
    control_bps: int = 0


class _Bounds(NamedTuple):
    at: float
    least: int
    most: int


class ForeignEstimator:
    """Follows only what lasts, so that our own changes of path never look like somebody else's traffic."""

    def __init__(self, stored: Mapping[str, int]) -> None:
        self._advertised = stored
        self._history: dict[str, deque[_Bounds]] = {}

    def update(self, loads: Mapping[str, LinkLoad], period: float, now: float) -> Mapping[str, int]:
        self._history = {name: self._history.get(name) or deque() for name in loads}
        figures = {name: self._figure(name, load, period, now) for name, load in loads.items()}
        self._advertised = {name: bps for name, bps in figures.items() if bps}
        return self._advertised

    def _figure(self, name: str, load: LinkLoad, period: float, now: float) -> int:
        history, figure = self._history[name], self._advertised.get(name, 0)
        step = max(1, round(STEP * load.capacity_bps))
        noise = max(step / 2, load.control_bps + COUNTING_ERROR * load.own_bps)
        most = load.sent_bps - load.own_bps
        least = most - load.moving_bps
        history.append(_Bounds(now, least if least > noise else 0, most if most > noise else 0))
        while len(history) > 1 and history[1].at <= now - FALL_PERIODS * period:
            history.popleft()

        if history[0].at <= now - RISE_PERIODS * period:
            lasting = min(each.least for each in history if each.at >= now - RISE_PERIODS * period)
            figure = max(figure, step * math.ceil(lasting / step))
        if history[0].at <= now - FALL_PERIODS * period:
            peak = max(each.most for each in history)
            if not peak or peak < figure - FALL_STEPS * step:
                figure = step * math.ceil(peak / step)
        return min(figure, load.capacity_bps)
