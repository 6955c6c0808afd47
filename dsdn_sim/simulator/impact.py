"""Loss, blast radius and bad seconds, as §5.2 of the dSDN paper defines them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dsdn_sim.simulator.fleet import Condition, Fleet
from dsdn_sim.simulator.forwarding import Strands
from dsdn_sim.simulator.routes import Column, Flags, Floats, scramble, spans, starts_of, sum_by

# The loss that each class's SLO allows: four nines, then one less for each class, down to one nine.
SLO_LOSS = (1e-4, 1e-3, 1e-2, 1e-1)
# A flow group violates its SLO when more than this share of it loses more than that.
GROUP_TOLERANCE = 0.05

_EXACT_STEPS = 64
_STEP_RATIO = 1.08
_ROUNDING = 1e-7


class Series(NamedTuple):
    """Step functions with a column for each class. The last row is how things stay."""

    # From the event.
    times: Floats
    loss_bps: Floats
    violating: Floats
    # What each link is offered in the end, and at the worst moment.
    loads_bps: Floats
    peaks_bps: Floats


def integrate(times: Floats, values: Floats, end: float) -> Floats:
    """The area under a step function. That of the blast radius is the bad seconds."""
    return np.asarray(np.diff(np.minimum(times, end), append=end) @ values)


class Meter:
    """Links serve classes in strict order, nothing is policed, and a path loses what its worst link does."""

    def __init__(self, fleet: Fleet) -> None:
        network, flows = fleet.network, fleet.flows
        self._classes = flows.classes.astype(np.int64)
        self._class_count = count = len(flows.class_names)
        metros = np.arange(len(network.targets))
        for site, members in enumerate(network.sites.values(), len(network.routers)):
            metros[members] = site
        keys = metros[flows.sources] << 32 | metros[flows.targets] << 8 | self._classes
        groups, self._groups = np.unique(keys, return_inverse=True)
        self._group_classes = groups & 0xFF
        self._allowed = np.array([SLO_LOSS[min(index, len(SLO_LOSS) - 1)] for index in range(count)])

    def group_counts(self, condition: Condition) -> Floats:
        busy = self._group_rates(condition) > 0
        return np.bincount(self._group_classes, busy, self._class_count).astype(np.float64)

    def demand_bps(self, condition: Condition) -> Floats:
        return np.bincount(self._classes, condition.rates_bps * ~condition.own, self._class_count).astype(
            np.float64
        )

    def _group_rates(self, condition: Condition) -> Floats:
        return np.bincount(
            self._groups, condition.rates_bps * ~condition.own, len(self._group_classes)
        ).astype(np.float64)

    def measure(self, strands: Strands, condition: Condition, start: float) -> Series:
        times, on, off = _steps(strands.on - start, strands.off - start)
        rates = np.where(on < off, strands.shares * condition.rates_bps[strands.flows], 0)
        classes = self._classes[strands.flows]
        cells = strands.links * self._class_count + np.repeat(classes, strands.hop_counts)
        offered = self._offered(strands, cells, rates, (on, off, len(times)), condition)
        # Traffic to a dead router loads the links on its way, but its loss is no fault of the routing.
        counted = (rates > 0) & ~condition.own[strands.flows]
        rows, kinds, loss = _strand_loss(strands, cells, counted, _cell_loss(offered, condition))
        steps = np.arange(len(times))
        active = (on[rows, None] <= steps) & (steps < off[rows, None])
        by_class = csr_array(
            (rates[rows], (classes[rows], np.arange(len(rows)))), (self._class_count, len(rows))
        )
        loss = loss[kinds] * active
        groups, of_row = np.unique(self._groups[strands.flows[rows]], return_inverse=True)
        shares = rates[rows] / self._group_rates(condition)[groups][of_row]
        by_group = csr_array((shares, (of_row, np.arange(len(rows)))), (len(groups), len(rows)))
        suffering: Floats = by_group @ (loss > self._allowed[classes[rows], None])
        counts = [
            (suffering[self._group_classes[groups] == kind] > GROUP_TOLERANCE).sum(axis=0)
            for kind in range(self._class_count)
        ]
        loads = np.maximum(offered.sum(axis=1), 0)
        return Series(
            times, (by_class @ loss).T, np.array(counts, np.float64).T, loads[:, -1], loads.max(axis=1)
        )

    def _offered(
        self,
        strands: Strands,
        cells: Column,
        rates: Floats,
        steps: tuple[Column, Column, int],
        condition: Condition,
    ) -> Floats:
        """By link, class and step."""
        on, off, count = steps
        size, hops = len(condition.up) * self._class_count * (count + 1), strands.hop_counts

        def added(rows: Column, step: Column) -> Floats:
            at = cells[spans(starts_of(hops)[rows], hops[rows])] * (count + 1) + np.repeat(
                step[rows], hops[rows]
            )
            return np.bincount(at, np.repeat(rates[rows], hops[rows]), size).astype(np.float64)

        # Most strands are there from the start, and need no look at their times.
        rises = added(np.flatnonzero((on > 0) & (rates > 0)), on)
        rises[:: count + 1] = np.bincount(cells, np.repeat(rates * (on == 0), hops), size // (count + 1))
        falls = added(np.flatnonzero((off < count) & (rates > 0)), off)
        return (rises - falls).reshape(-1, self._class_count, count + 1).cumsum(axis=2)[..., :count]


def _cell_loss(offered: Floats, condition: Condition) -> Floats:
    """The share that is lost, with a row for each link and class, and a column for each step."""
    excess = offered.cumsum(axis=1) - condition.capacity_bps[:, None, None]
    loss = np.clip(excess / np.maximum(offered, 1e-3), 0, 1)
    return np.where((loss > _ROUNDING) & (offered > 1e-3), loss, 0).reshape(-1, offered.shape[2])


def _steps(on: Floats, off: Floats) -> tuple[Floats, Column, Column]:
    """The times at which anything changes, and each strand's two. Where they are many, they are rounded."""
    times = np.unique(np.concatenate([[0.0], on[on > 0], off[np.isfinite(off) & (off > 0)]]))
    rounded = times.copy()
    if len(times) > _EXACT_STEPS:
        rounded[1:] = np.minimum(_STEP_RATIO ** np.rint(np.log(times[1:]) / np.log(_STEP_RATIO)), times[-1])
    steps, step_of = np.unique(rounded, return_inverse=True)
    step_of = np.append(step_of, len(steps))
    return steps, step_of[np.searchsorted(times, on)], step_of[np.searchsorted(times, off)]


def _strand_loss(
    strands: Strands, cells: Column, carrying: Flags, cell_loss: Floats
) -> tuple[Column, Column, Floats]:
    """The strands that ever lose, each one's row in a table, and the table of loss at each step.

    Strands that cross the same overloaded links share a row, which makes the table small.
    """
    hot = np.flatnonzero((cell_loss.sum(axis=1) > 0)[cells])
    owners = np.searchsorted(starts_of(strands.hop_counts), hot, "right") - 1
    counts = np.bincount(owners, minlength=len(carrying))
    congested = np.flatnonzero((counts > 0) & carrying & ~strands.dropped)
    signatures = sum_by(scramble(cells[hot]), counts)[congested]
    _, examples, kinds = np.unique(signatures, return_index=True, return_inverse=True)
    lengths = counts[congested[examples]]
    crossed = cells[hot[spans(starts_of(counts)[congested[examples]], lengths)]]
    table = np.ones((len(examples) + 1, cell_loss.shape[1]))
    if len(examples):
        table[:-1] = np.maximum.reduceat(cell_loss[crossed], starts_of(lengths))
    dropped = np.flatnonzero(strands.dropped & carrying)
    return np.append(congested, dropped), np.append(kinds, np.full(len(dropped), len(examples))), table
