"""Demands that were sampled at several times, as one set of demands."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dsdn_core.text import fold, quote, suggest

Keys = NDArray[np.int64]
Rates = NDArray[np.float64]

RULES = ("peak", "mean", "p95", "busiest")


def combine(
    flows: Keys, times: Keys, bps: Rates, labels: Sequence[str], rule: str
) -> tuple[Keys, Rates, str]:
    """Each flow with its rate, and what was taken. A flow has no traffic at a time that does not list it."""
    count = len(labels)
    keys, flow_of = np.unique(flows, return_inverse=True)
    samples, sample_of = np.unique(flow_of * count + times, return_inverse=True)
    rates, owners = np.bincount(sample_of, bps, len(samples)).astype(np.float64), samples // count
    if rule == "mean":
        return keys, np.bincount(owners, rates, len(keys)) / count, "each demand's mean"
    if rule in ("peak", "p95"):
        # As carriers bill: the highest 5% of the samples are set aside, and the next is taken.
        skipped = count // 20 if rule == "p95" else 0
        falling = rates[np.lexsort((-rates, owners))]
        sizes = np.bincount(owners, minlength=len(keys))
        chosen = np.minimum(np.cumsum(sizes) - sizes + skipped, len(falling) - 1)
        what = "each demand's peak" if rule == "peak" else "each demand's 95th percentile"
        return keys, np.where(sizes > skipped, falling[chosen], 0), what
    time = int(np.bincount(times, bps, count).argmax()) if rule == "busiest" else _find(rule, labels)
    at_time = np.bincount(owners, rates * (samples % count == time), len(keys)).astype(np.float64)
    return keys, at_time, f"{'the busiest, ' * (rule == 'busiest')}{quote(labels[time])}"


def _find(wanted: str, labels: Sequence[str]) -> int:
    folded = [fold(label) for label in labels]
    if fold(wanted) not in folded:
        raise ValueError(
            f"--over-time: unknown rule or time {quote(wanted)}{suggest(wanted, [*RULES, *labels[:8]])}"
        )
    return folded.index(fold(wanted))
