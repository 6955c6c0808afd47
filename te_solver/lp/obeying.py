"""The path finders again, for trunks that policies restrict."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import sparse

from te_solver.loading import PINNED, UNCONSTRAINED, Restrictions
from te_solver.lp.arrays import Floats, Paths, as_paths
from te_solver.lp.finders import Diverse, Finders
from te_solver.problem import Column, Problem

# Where the cheapest path is too slow, delay weighs this much of the length in turn, and then counts alone.
_DELAY_WEIGHTS = (0.01, 0.5, 2, 8)


class ObeyingFinders(Finders):
    def __init__(self, problem: Problem, restrictions: Restrictions) -> None:
        super().__init__(problem)
        self._restrictions = restrictions
        self._of_profile = {
            number: _ProfileFinders(problem, restrictions, number)
            for number in np.unique(restrictions.profile_numbers).tolist()
            if number != PINNED
        }

    def cheapest(self, trunks: Column, lengths: Floats) -> Paths:
        pinned = np.flatnonzero(self._restrictions.profile_numbers[trunks] == PINNED)
        places, paths = [pinned], [self._pins(trunks[pinned], lengths)]
        for finders, rows in self._by_profile(trunks):
            places.append(rows)
            paths.append(finders.cheapest(trunks[rows], lengths))
        return _in_order(places, paths)

    def penalising(self, trunks: Column, given: Paths, metrics: Floats, longest: Floats) -> Diverse:
        """A pinned trunk gets none."""
        owners, paths = [trunks[:0]], [given[trunks[:0]]]
        unfinished = np.zeros(len(trunks), dtype=np.bool_)
        for finders, rows in self._by_profile(trunks):
            found = finders.penalising(trunks[rows], given[rows], metrics, longest[rows])
            owners.append(np.repeat(rows, found.counts))
            paths.append(found.paths)
            unfinished[rows] = found.unfinished
        counts = np.bincount(np.concatenate(owners), minlength=len(trunks))
        return Diverse(_in_order(owners, paths), counts, unfinished)

    def _by_profile(self, trunks: Column) -> Iterator[tuple["_ProfileFinders", Column]]:
        numbers = self._restrictions.profile_numbers[trunks]
        for number, finders in self._of_profile.items():
            if len(rows := np.flatnonzero(numbers == number)):
                yield finders, rows

    def _pins(self, trunks: Column, lengths: Floats) -> Paths:
        pins = (self._restrictions.pins[number] for number in self._restrictions.pin_numbers[trunks].tolist())
        closed = set(np.flatnonzero(np.isinf(lengths)).tolist())
        paths = [hops if closed.isdisjoint(hops) else () for hops in pins]
        return as_paths(np.cumsum([0, *map(len, paths)]), np.fromiter(chain(*paths), np.int64), len(lengths))


class _ProfileFinders:
    def __init__(self, problem: Problem, restrictions: Restrictions, number: int) -> None:
        self._delays = restrictions.link_delays_us.astype(np.float64)
        self._closed, self._max_delay = np.zeros(len(problem.links)), np.inf
        drained = problem.routers.drained.copy()
        if number != UNCONSTRAINED:
            profile = restrictions.profiles[number]
            self._closed[~np.array(profile.is_open)] = np.inf
            self._max_delay = np.inf if profile.max_delay_us is None else profile.max_delay_us
            drained[list(profile.no_transit)] = True
        self._finders = Finders(replace(problem, routers=replace(problem.routers, drained=drained)))

    def cheapest(self, trunks: Column, lengths: Floats) -> Paths:
        lengths = lengths + self._closed
        waiting, places, paths = np.arange(len(trunks)), [], []
        for blend in self._blends(lengths):
            found = self._finders.cheapest(trunks[waiting], blend)
            is_quick = found @ self._delays <= self._max_delay
            places.append(waiting[is_quick])
            paths.append(found[np.flatnonzero(is_quick)])
            if not len(waiting := waiting[~is_quick]):
                break
        return _in_order([*places, waiting], [*paths, sparse.csr_array((len(waiting), len(lengths)))])

    def penalising(self, trunks: Column, given: Paths, metrics: Floats, longest: Floats) -> Diverse:
        found = self._finders.penalising(trunks, given, metrics + self._closed, longest)
        quick = np.flatnonzero(found.paths @ self._delays <= self._max_delay)
        owners = np.repeat(np.arange(len(trunks)), found.counts)[quick]
        return Diverse(found.paths[quick], np.bincount(owners, minlength=len(trunks)), found.unfinished)

    def _blends(self, lengths: Floats) -> Iterator[Floats]:
        yield lengths
        is_open = np.isfinite(lengths)
        scale = lengths[is_open].sum() / (self._delays[is_open].sum() + 1)
        for weight in _DELAY_WEIGHTS:
            yield lengths + weight * scale * self._delays
        yield np.where(is_open, self._delays, np.inf)


def _in_order(places: list[Column], paths: list[Paths]) -> Paths:
    """Joins the paths, and sorts them by their places."""
    return sparse.vstack(paths, format="csr")[np.argsort(np.concatenate(places), kind="stable")]
