"""Loss, blast radius and bad seconds, as §5.2 of the dSDN paper defines them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dsdn_sim.simulator.fleet import Condition, Fleet
from dsdn_sim.simulator.forwarding import Base, Subflows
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
        self._group_rates = lru_cache(2)(self._sum_groups)
        self._base_loads: dict[Base, tuple[Column, Floats]] = {}
        self._allowed = np.array([SLO_LOSS[min(index, len(SLO_LOSS) - 1)] for index in range(count)])

    def group_counts(self, condition: Condition) -> Floats:
        busy = self._group_rates(condition) > 0
        return np.bincount(self._group_classes, busy, self._class_count).astype(np.float64)

    def demand_bps(self, condition: Condition) -> Floats:
        return np.bincount(self._classes, condition.rates_bps * ~condition.own, self._class_count).astype(
            np.float64
        )

    def _sum_groups(self, condition: Condition) -> Floats:
        return np.bincount(
            self._groups, condition.rates_bps * ~condition.own, len(self._group_classes)
        ).astype(np.float64)

    def measure(
        self, subflows: Subflows, condition: Condition, start: float, base: Base | None = None
    ) -> Series:
        """The flows that have no subflow here are on the routes of `base` throughout."""
        times, on, off = _steps(subflows.on - start, subflows.off - start)
        rates = np.where(on < off, subflows.shares * condition.rates_bps[subflows.flows], 0)
        cells = self._cells(subflows)
        offered = self._offered(subflows, cells, rates, (on, off, len(times)), condition)
        touched = np.zeros(len(self._classes), np.bool_)
        touched[subflows.flows] = True
        if base:
            offered = offered + self._untouched_load(base, touched, condition)[..., None]
        cell_loss = _cell_loss(offered, condition)
        if base:
            # Of the other flows, only those on an overloaded link, or with no path, can lose anything.
            is_hot = np.asarray(cell_loss.reshape(len(condition.up), -1).any(axis=1))
            others = base.subflows((base.users(is_hot) | base.unrouted) & ~touched)
            subflows, cells = Subflows.join([subflows, others]), np.append(cells, self._cells(others))
            on, off = np.append(on, others.flows * 0), np.append(off, others.flows * 0 + len(times))
            rates = np.append(rates, others.shares * condition.rates_bps[others.flows])
        classes = self._classes[subflows.flows]
        # Traffic to a dead router loads the links on its way, but its loss is no fault of the routing.
        counted = (rates > 0) & ~condition.own[subflows.flows]
        rows, kinds, loss = _subflow_loss(subflows, cells, counted, cell_loss)
        steps = np.arange(len(times))
        active = (on[rows, None] <= steps) & (steps < off[rows, None])
        by_class = csr_array(
            (rates[rows], (classes[rows], np.arange(len(rows)))), (self._class_count, len(rows))
        )
        loss = loss[kinds] * active
        groups, of_row = np.unique(self._groups[subflows.flows[rows]], return_inverse=True)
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

    def _cells(self, subflows: Subflows) -> Column:
        """Each hop's link and class."""
        return subflows.links * self._class_count + np.repeat(
            self._classes[subflows.flows], subflows.hop_counts
        )

    def _untouched_load(self, base: Base, touched: Flags, condition: Condition) -> Floats:
        def load(flows: Flags) -> Floats:
            subflows, size = base.subflows(flows), len(condition.up) * self._class_count
            rates = np.repeat(subflows.shares * condition.rates_bps[subflows.flows], subflows.hop_counts)
            return (
                np.bincount(self._cells(subflows), rates, size)
                .astype(np.float64)
                .reshape(-1, self._class_count)
            )

        if 2 * touched.sum() > len(touched):
            return load(~touched)
        if base not in self._base_loads or self._base_loads[base][0] is not condition.rates_bps:
            self._base_loads[base] = condition.rates_bps, load(touched | True)
        return self._base_loads[base][1] - load(touched)

    def _offered(
        self,
        subflows: Subflows,
        cells: Column,
        rates: Floats,
        steps: tuple[Column, Column, int],
        condition: Condition,
    ) -> Floats:
        """By link, class and step."""
        on, off, count = steps
        size, hops = len(condition.up) * self._class_count * (count + 1), subflows.hop_counts

        def added(rows: Column, step: Column) -> Floats:
            at = cells[spans(starts_of(hops)[rows], hops[rows])] * (count + 1) + np.repeat(
                step[rows], hops[rows]
            )
            return np.bincount(at, np.repeat(rates[rows], hops[rows]), size).astype(np.float64)

        # Most subflows are there from the start, and need no look at their times.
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
    """The times at which anything changes, and each subflow's two. Where they are many, they are rounded."""
    times = np.unique(np.concatenate([[0.0], on[on > 0], off[np.isfinite(off) & (off > 0)]]))
    rounded = times.copy()
    if len(times) > _EXACT_STEPS:
        rounded[1:] = np.minimum(_STEP_RATIO ** np.rint(np.log(times[1:]) / np.log(_STEP_RATIO)), times[-1])
    steps, step_of = np.unique(rounded, return_inverse=True)
    step_of = np.append(step_of, len(steps))
    return steps, step_of[np.searchsorted(times, on)], step_of[np.searchsorted(times, off)]


def _subflow_loss(
    subflows: Subflows, cells: Column, carrying: Flags, cell_loss: Floats
) -> tuple[Column, Column, Floats]:
    """The subflows that ever lose, each one's row in a table, and the table of loss at each step.

    Subflows that cross the same overloaded links share a row, which makes the table small.
    """
    hot = np.flatnonzero((cell_loss.sum(axis=1) > 0)[cells])
    owners = np.searchsorted(starts_of(subflows.hop_counts), hot, "right") - 1
    counts = np.bincount(owners, minlength=len(carrying))
    congested = np.flatnonzero((counts > 0) & carrying & ~subflows.dropped)
    signatures = sum_by(scramble(cells[hot]), counts)[congested]
    _, examples, kinds = np.unique(signatures, return_index=True, return_inverse=True)
    lengths = counts[congested[examples]]
    crossed = cells[hot[spans(starts_of(counts)[congested[examples]], lengths)]]
    table = np.ones((len(examples) + 1, cell_loss.shape[1]))
    if len(examples):
        table[:-1] = np.maximum.reduceat(cell_loss[crossed], starts_of(lengths))
    dropped = np.flatnonzero(subflows.dropped & carrying)
    return np.append(congested, dropped), np.append(kinds, np.full(len(dropped), len(examples))), table
