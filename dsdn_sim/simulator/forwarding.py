"""The data plane: which route each flow has when, and where its packets go while links are down."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from dsdn_agent.pacing import NEVER
from dsdn_sim.simulator.routes import Column, Flags, Floats, Paths, Routes, spans, starts_of, sum_by

# For each dead link that its router has noticed, the bypass. It may have no paths.
Bypasses = Mapping[int, Paths]
# The paths that a headend has for a flow when the first hops of these are all down.
Backups = Callable[[int, Paths], Paths]


class Timeline(NamedTuple):
    """Routes, each in force from `on` until `off`."""

    routes: Routes
    on: Floats
    off: Floats


def standing(routes: Routes) -> Timeline:
    return Timeline(routes, np.zeros(len(routes)), np.full(len(routes), NEVER))


class Base:
    """A system's routes in the healthy network. An event touches few, and the rest need no second look."""

    def __init__(self, routes: Routes, link_count: int) -> None:
        self.routes = routes
        self.unrouted = sum_by(routes.weights, routes.path_counts) == 0
        of_hop = np.repeat(np.repeat(routes.flows, routes.path_counts), routes.hop_counts)
        self._users = of_hop[np.argsort(routes.links, kind="stable")]
        self._user_counts = np.bincount(routes.links, minlength=link_count)

    def users(self, links: Flags) -> Flags:
        """Whether each flow has a path over any of the flagged links."""
        found = np.zeros(len(self.routes), np.bool_)
        found[self._users[spans(starts_of(self._user_counts)[links], self._user_counts[links])]] = True
        return found

    def subflows(self, flows: Flags) -> "Subflows":
        return Subflows.join(_subflows(*standing(self.routes.take(np.flatnonzero(flows)))))


class Fib:
    """Every headend's routes where they are not the base's, and the changes that are still on their way."""

    def __init__(self, base: Base) -> None:
        self.base = base
        self._routes = base.routes.take(np.zeros(0, np.int64))
        self._digests = base.routes.digests.copy()
        self._changed_at = np.full(len(base.routes), -NEVER)
        self._pending: list[tuple[Floats, Routes]] = []

    def differing(self, table: Routes, rows: Column) -> Column:
        return np.asarray(rows[table.digests[rows] != self._digests[table.flows[rows]]])

    def install(self, times: float | Floats, table: Routes, rows: Column) -> None:
        """No change to a flow overtakes an earlier one."""
        if len(rows):
            flows = table.flows[rows]
            self._digests[flows] = table.digests[rows]
            self._changed_at[flows] = np.maximum(times, self._changed_at[flows])
            self._pending.append((self._changed_at[flows], table.take(rows)))

    @property
    def changed(self) -> Flags:
        return self._changed_at > -NEVER

    def touched(self, up: Flags) -> Routes:
        """The present route of each flow that has changed, is about to, or crosses a dead link."""
        wanted = self.base.users(~up)
        for _, changes in self._pending:
            wanted[changes.flows] = True
        wanted[self._routes.flows] = False
        return Routes.join([self._routes, self.base.routes.take(np.flatnonzero(wanted))])

    def advance(self, start: float, end: float, up: Flags) -> Timeline:
        """What is in force for those flows from `start`, with the changes up to `end`."""
        count = len(present := self.touched(up))
        routes = Routes.join([present, *(changes for _, changes in self._pending)])
        on = np.maximum(
            np.concatenate([np.full(count, start), *(times for times, _ in self._pending)]), start
        )
        late = np.flatnonzero(on > end)
        self._pending = [(on[late], routes.take(late))] if len(late) else []
        if len(late):
            routes, on = routes.take(np.flatnonzero(on <= end)), on[on <= end]
        order = np.argsort(routes.flows, kind="stable")
        replaced = np.append(np.diff(routes.flows[order]) == 0, False)[: len(order)]
        off = np.full(len(on), NEVER)
        off[order[replaced]] = on[order[np.flatnonzero(replaced) + 1]]
        last = order[~replaced]
        self._routes = routes.take(last[self.changed[routes.flows[last]]])
        return Timeline(routes, on, off)

    @property
    def routes(self) -> Routes:
        return self.base.routes.overlaid(self._routes.flows, self._routes)


@dataclass(frozen=True, eq=False)
class Subflows:
    """Shares of flows, each on one path for a time. A dropped one loads its links and never arrives."""

    flows: Column
    shares: Floats
    on: Floats
    off: Floats
    dropped: Flags
    hop_counts: Column
    # One row a hop.
    links: Column

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))


def forward(
    timeline: Timeline,
    up: Flags,
    epochs: Sequence[tuple[float, Bypasses]],
    backups: Backups | None = None,
    strict: Flags | None = None,
) -> Subflows:
    """`epochs` gives the bypasses in force from each time on. With `backups`, headends do not use them.

    Nor do the `strict` flows, whose policy a bypass might break.
    """
    routes, on, off = timeline
    broken = routes.crossing(~up)
    whole = np.flatnonzero(~broken)
    parts = (
        _subflows(routes.take(whole), on[whole], off[whole]) if broken.any() else _subflows(routes, on, off)
    )
    for (start, bypasses), (end, _) in zip(epochs, [*epochs[1:], (NEVER, {})], strict=True):
        rows = np.flatnonzero(broken & (np.maximum(on, start) < np.minimum(off, end)))
        hit = routes.take(rows)
        if backups and bypasses:
            hit = _fail_over(hit, np.isin(np.arange(len(up)), list(bypasses)), backups)
        routed, unrouted = _subflows(hit, np.maximum(on[rows], start), np.minimum(off[rows], end))
        if strict is not None:
            parts += _bypass(_some(routed, np.flatnonzero(strict[routed.flows])), up, {})
            routed = _some(routed, np.flatnonzero(~strict[routed.flows]))
        parts += [*_bypass(routed, up, bypasses), unrouted]
    return Subflows.join(parts)


def _subflows(routes: Routes, on: Floats, off: Floats) -> list[Subflows]:
    """Those of the paths, and those of the routes that have none."""
    totals = sum_by(routes.weights, routes.path_counts)
    of_path = np.repeat(np.arange(len(routes)), routes.path_counts)
    shares = routes.weights / np.maximum(totals, 1)[of_path]
    lost, nothing = np.flatnonzero(totals == 0), np.zeros(0, np.int64)
    return [
        Subflows(
            routes.flows[of_path],
            shares,
            on[of_path],
            off[of_path],
            shares < 0,
            routes.hop_counts,
            routes.links,
        ),
        Subflows(routes.flows[lost], np.ones(len(lost)), on[lost], off[lost], lost >= 0, lost * 0, nothing),
    ]


def _fail_over(routes: Routes, noticed: Flags, backups: Backups) -> Routes:
    """A group's live members take the weight of the dead ones. With none left, its backup group does."""
    weights = np.where(noticed[routes.links[routes.hop_starts]], 0, routes.weights)
    rows = np.flatnonzero(sum_by(weights, routes.path_counts) == 0)
    stranded = routes.take(rows)
    spare = [
        [path for path in backups(flow, paths) if not noticed[path[0][0]]]
        for flow, paths in zip(stranded.flows.tolist(), stranded.as_lists(), strict=True)
    ]
    return replace(routes, weights=weights).overlaid(rows, Routes.of(stranded.flows.tolist(), spare))


def _bypass(subflows: Subflows, up: Flags, bypasses: Bypasses) -> list[Subflows]:
    """Replaces each subflow's first dead link by its bypass, until no subflow has one."""
    detours, dead_ends = _detours(up, bypasses)
    totals = sum_by(detours.weights, detours.path_counts)
    done = []
    while len(dead := np.flatnonzero(~up[subflows.links])):
        starts = starts_of(subflows.hop_counts)
        rows, first = np.unique(np.searchsorted(starts, dead, "right") - 1, return_index=True)
        whole = np.setdiff1d(np.arange(len(starts)), rows, assume_unique=True)
        done.append(_some(subflows, whole))
        choices = detours.path_counts[subflows.links[dead[first]]]
        paths = spans(detours.path_starts[subflows.links[dead[first]]], choices)
        rows, at = np.repeat(rows, choices), np.repeat(dead[first], choices)
        rest = np.where(dead_ends[paths], 0, starts[rows] + subflows.hop_counts[rows] - at - 1)
        # Three pieces: up to the dead link, round it, and on from it.
        origins = np.column_stack([starts[rows], len(subflows.links) + detours.hop_starts[paths], at + 1])
        lengths = np.column_stack([at - starts[rows], detours.hop_counts[paths], rest])
        links = np.concatenate([subflows.links, detours.links])[spans(origins.ravel(), lengths.ravel())]
        shares = subflows.shares[rows] * detours.weights[paths] / totals[subflows.links[at]]
        subflows = replace(
            _copies(subflows, rows, lengths.sum(axis=1), links), shares=shares, dropped=dead_ends[paths]
        )
    return [*done, subflows]


def _some(subflows: Subflows, rows: Column) -> Subflows:
    counts = subflows.hop_counts[rows]
    return _copies(
        subflows, rows, counts, subflows.links[spans(starts_of(subflows.hop_counts)[rows], counts)]
    )


def _copies(subflows: Subflows, rows: Column, hop_counts: Column, links: Column) -> Subflows:
    timing = subflows.on[rows], subflows.off[rows]
    return Subflows(
        subflows.flows[rows], subflows.shares[rows], *timing, subflows.dropped[rows], hop_counts, links
    )


def _detours(up: Flags, bypasses: Bypasses) -> tuple[Routes, Flags]:
    """A route for each link, and which paths end in a drop: a bypass is not itself protected."""
    routes: list[list[tuple[tuple[int, ...], int]]] = [[] for _ in up]
    dead_ends = []
    for link in np.flatnonzero(~up).tolist():
        for hops, weight in bypasses.get(link) or [((link,), 1)]:
            alive = next((index for index, hop in enumerate(hops) if not up[hop]), len(hops))
            routes[link].append((hops[:alive], weight))
            dead_ends.append(alive < len(hops))
    return Routes.of(range(len(up)), routes), np.array(dead_ends, np.bool_)
