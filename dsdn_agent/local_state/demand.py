"""From noisy rates to numbers that are worth flooding. Demand is damped here and nowhere else."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass

from dsdn_agent.model.local import FlowKey, Rates

MARGIN = 1.05
RISE = 1.15
FALL = 0.7
# After a rise, this many samples are followed closely, so that the figure comes to rest above the noise.
SETTLING_SAMPLES = 4
SMALLEST_CHANGE_BPS = 20_000


@dataclass
class _Estimate:
    peak: float
    advertised: int
    settling: int = 0


class DemandEstimator:
    """Follows a rise at once, and a fall with a half-life."""

    def __init__(self, stored: Rates) -> None:
        self._flows = {key: _Estimate(bps / MARGIN, bps) for key, bps in stored.items()}

    def update(self, rates: Rates, elapsed: float, half_life: float, held: Container[FlowKey] = ()) -> Rates:
        """The rates of the `held` flows may be too low, so their estimates do not fall."""
        decay = math.exp2(-elapsed / half_life)
        for key in rates.keys() - self._flows.keys():
            self._flows[key] = _Estimate(0.0, 0)
        for key, flow in list(self._flows.items()):
            rate = rates.get(key, 0)
            flow.peak = max(rate, flow.peak if key in held else rate + (flow.peak - rate) * decay)
            if rate > flow.advertised * RISE + SMALLEST_CHANGE_BPS:
                flow.advertised, flow.settling = int(rate * MARGIN), SETTLING_SAMPLES
            elif flow.settling:
                flow.settling -= 1
                if rate > flow.advertised:
                    flow.advertised = int(rate * MARGIN)
            elif flow.peak < SMALLEST_CHANGE_BPS / 2:
                del self._flows[key]
            elif flow.peak < flow.advertised * FALL - SMALLEST_CHANGE_BPS:
                flow.advertised = int(flow.peak * MARGIN)
        return {key: flow.advertised for key, flow in self._flows.items() if flow.advertised}


def steady_utilisation(shown: Mapping[str, int], rates: Mapping[str, int]) -> Mapping[str, int]:
    """Link rates are for people; they are flooded again when one has moved by a tenth."""
    for name in shown.keys() | rates.keys():
        old, new = shown.get(name, 0), rates.get(name, 0)
        if abs(new - old) > max(old / 10, 5 * SMALLEST_CHANGE_BPS):
            return {name: bps for name, bps in rates.items() if bps > 2 * SMALLEST_CHANGE_BPS}
    return shown
