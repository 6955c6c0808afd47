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


class Fib:
    """Every headend's routes, and the changes that are still on their way."""

    def __init__(self, routes: Routes) -> None:
        self._routes = routes
        self._digests = routes.digests.copy()
        self._changed_at = np.full(len(routes), -NEVER)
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

    def advance(self, start: float, end: float) -> Timeline:
        """What is in force from `start`, with the changes up to `end`."""
        count = len(self._routes)
        routes = Routes.join([self._routes, *(changes for _, changes in self._pending)])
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
        self._routes = routes.take(order[~replaced]) if len(routes) > count else routes
        return Timeline(routes, on, off)

    @property
    def routes(self) -> Routes:
        return self._routes


@dataclass(frozen=True, eq=False)
class Strands:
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
    timeline: Timeline, up: Flags, epochs: Sequence[tuple[float, Bypasses]], backups: Backups | None = None
) -> Strands:
    """`epochs` gives the bypasses in force from each time on. With `backups`, headends do not use them."""
    routes, on, off = timeline
    broken = routes.crossing(~up)
    parts = _strands(routes, on, np.where(broken, on, off))
    for (start, bypasses), (end, _) in zip(epochs, [*epochs[1:], (NEVER, {})], strict=True):
        rows = np.flatnonzero(broken & (np.maximum(on, start) < np.minimum(off, end)))
        hit = routes.take(rows)
        if backups and bypasses:
            hit = _fail_over(hit, np.isin(np.arange(len(up)), list(bypasses)), backups)
        routed, unrouted = _strands(hit, np.maximum(on[rows], start), np.minimum(off[rows], end))
        parts += [*_bypass(routed, up, bypasses), unrouted]
    return Strands.join(parts)


def _strands(routes: Routes, on: Floats, off: Floats) -> list[Strands]:
    """Those of the paths, and those of the routes that have none."""
    totals = sum_by(routes.weights, routes.path_counts)
    of_path = np.repeat(np.arange(len(routes)), routes.path_counts)
    shares = routes.weights / np.maximum(totals, 1)[of_path]
    lost, nothing = np.flatnonzero(totals == 0), np.zeros(0, np.int64)
    return [
        Strands(
            routes.flows[of_path],
            shares,
            on[of_path],
            off[of_path],
            shares < 0,
            routes.hop_counts,
            routes.links,
        ),
        Strands(routes.flows[lost], np.ones(len(lost)), on[lost], off[lost], lost >= 0, lost * 0, nothing),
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


def _bypass(strands: Strands, up: Flags, bypasses: Bypasses) -> list[Strands]:
    """Replaces each strand's first dead link by its bypass, until no strand has one."""
    detours, dead_ends = _detours(up, bypasses)
    totals = sum_by(detours.weights, detours.path_counts)
    done = []
    while len(dead := np.flatnonzero(~up[strands.links])):
        starts = starts_of(strands.hop_counts)
        rows, first = np.unique(np.searchsorted(starts, dead, "right") - 1, return_index=True)
        whole = np.setdiff1d(np.arange(len(starts)), rows, assume_unique=True)
        done.append(
            _copies(
                strands,
                whole,
                strands.hop_counts[whole],
                strands.links[spans(starts[whole], strands.hop_counts[whole])],
            )
        )
        choices = detours.path_counts[strands.links[dead[first]]]
        paths = spans(detours.path_starts[strands.links[dead[first]]], choices)
        rows, at = np.repeat(rows, choices), np.repeat(dead[first], choices)
        rest = np.where(dead_ends[paths], 0, starts[rows] + strands.hop_counts[rows] - at - 1)
        # Three pieces: up to the dead link, round it, and on from it.
        origins = np.column_stack([starts[rows], len(strands.links) + detours.hop_starts[paths], at + 1])
        lengths = np.column_stack([at - starts[rows], detours.hop_counts[paths], rest])
        links = np.concatenate([strands.links, detours.links])[spans(origins.ravel(), lengths.ravel())]
        shares = strands.shares[rows] * detours.weights[paths] / totals[strands.links[at]]
        strands = replace(
            _copies(strands, rows, lengths.sum(axis=1), links), shares=shares, dropped=dead_ends[paths]
        )
    return [*done, strands]


def _copies(strands: Strands, rows: Column, hop_counts: Column, links: Column) -> Strands:
    timing = strands.on[rows], strands.off[rows]
    return Strands(
        strands.flows[rows], strands.shares[rows], *timing, strands.dropped[rows], hop_counts, links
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
