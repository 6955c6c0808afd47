"""A network as its file gives it, and the rules that complete it: names, pairing, and what is assumed."""

import math
import re
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, replace
from itertools import count, islice
from pathlib import PurePath
from statistics import median_low

from dsdn_core.limits import MAX_METRIC, MAX_NAME_BYTES, MAX_ROUTERS
from dsdn_core.text import Source, printable, quote
from dsdn_core.units import format_rate
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.separators import check_groups
from dsdn_topology.formats.values import Names, Numbers, Properties
from dsdn_topology.network import Link, Network, Router

MAX_LINKS = 65_535
LONGEST_LISTS = {"routers": MAX_ROUTERS, "nodes": MAX_ROUTERS, "links": MAX_LINKS, "edges": MAX_LINKS}
DEFAULT_CAPACITY_BPS = 10**10
DEFAULT_METRIC = 10
DEFAULT_DELAY_MS = 1.0
_FIBRE_MS_PER_KM = 0.005
_EARTH_RADIUS_KM = 6371


@dataclass(slots=True)
class _Arc:
    source: int
    target: int
    given: Properties
    reverse: int | None


class Draft:
    """A reader adds routers and links in file order. Methods raise ValueError for `Source.at` to place."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source = source
        self.options = options
        self.name = PurePath(source.name.partition(", sheet ")[0]).name.split(".")[0] or "network"
        self.numbers = Numbers(options.capacity_unit, separator=options.cell_separator)
        self.routers: list[Router] = []
        # What the file itself calls each router, where that is not its name.
        self.ids: dict[str, int] = {}
        self.notes: list[str] = []
        # Those on other files, which name their own.
        self.other_notes: list[str] = []
        self._groups: dict[str, int] = {}
        self._arcs: list[_Arc] = []
        self._interfaces: set[tuple[int, str]] = set()
        self._loops = 0

    def refuse_oversized(self, router_pattern: str | None, link_pattern: str) -> None:
        """Counts before parsing, so that a file past the limits is refused at once."""
        for pattern, limit, what in (
            (router_pattern, MAX_ROUTERS, "routers"),
            (link_pattern, MAX_LINKS, "links"),
        ):
            found = re.finditer(pattern, self.source.text, re.IGNORECASE) if pattern else ()
            if excess := next(islice(found, limit + 1, None), None):
                raise self.source.error(self.source.line_at(excess.start()), too_many(what, limit))

    def add_router(self, router: Router) -> int:
        if len(self.routers) == MAX_ROUTERS:
            raise too_many("routers", MAX_ROUTERS)
        self.routers.append(router)
        return len(self.routers) - 1

    def add_link(self, source: int, target: int, forward: Properties, backward: Properties | None) -> None:
        """With no `backward`, it is one direction, paired later with the first opposite one that is free."""
        if source == target:
            self._loops += 1
        elif backward is None:
            self._add_arc(_Arc(source, target, forward, None))
        else:
            first = len(self._arcs)
            self._add_arc(_Arc(source, target, forward, first + 1))
            self._add_arc(_Arc(target, source, backward, first))

    def _add_arc(self, arc: _Arc) -> None:
        if len(self._arcs) == MAX_LINKS:
            raise too_many("links, counting each direction", MAX_LINKS)
        if interface := arc.given.interface:
            if (arc.source, interface) in self._interfaces:
                raise ValueError(f"{quote(self.routers[arc.source].name)} uses {quote(interface)} twice")
            self._interfaces.add((arc.source, interface))
        self._arcs.append(arc)

    def saw_groups(self, properties: Properties, line: int) -> None:
        """For risk groups that came from one cell, which may hold more of them than was seen."""
        self.options.used.add("cell_separator")
        for group in properties.risk_groups:
            self._groups.setdefault(group, line)

    def pieces(self) -> int:
        """How many networks the links form, with no link between any two."""
        leaders = list(range(len(self.routers)))

        def leader(router: int) -> int:
            while leaders[router] != router:
                leaders[router] = leaders[leaders[router]]
                router = leaders[router]
            return router

        for arc in self._arcs:
            leaders[leader(arc.source)] = leader(arc.target)
        return sum(router == own for router, own in enumerate(leaders))

    def names(self) -> Names:
        self.name_routers()
        return Names("router", (router.name for router in self.routers), ids=self.ids)

    def name_routers(self) -> None:
        taken = {router.name for router in self.routers}
        suffixes: dict[str, count[int]] = {}
        for index, router in enumerate(self.routers):
            if router.name not in suffixes:
                suffixes[router.name] = count(2)
                continue
            stem = router.name.encode()[: MAX_NAME_BYTES - 6].decode(errors="ignore")
            name = next(name for n in suffixes[router.name] if (name := f"{stem}-{n}") not in taken)
            taken.add(name)
            self.routers[index] = replace(router, name=name)

    def finish(self) -> Network:
        if not self.routers:
            raise self.source.error(self.source.last_line, "the file has no routers")
        self.name_routers()
        self._pair_directions()
        if self._loops:
            self.notes.append(f"left out {plural(self._loops, 'link')} from a router to itself")
        if self.options.cell_separator is None:
            check_groups(self.source, self._groups)
        with self.source.at(None):
            if note := self.numbers.unit_note("capacities", "--capacity-unit", self.options.capacity_unit):
                self.notes.append(note)
        capacities, delays = self._capacities(), self._delays()
        columns = zip(self._arcs, capacities, self._metrics(capacities, delays), delays, strict=True)
        links = tuple(_link(*row) for row in columns)
        notes = tuple(f"{printable(self.source.name)}: {note}" for note in self.notes)
        assumed = frozenset(index for index, arc in enumerate(self._arcs) if arc.given.capacity_bps is None)
        return Network(
            self.name, tuple(self.routers), links, None, (*notes, *self.other_notes), self.ids, assumed
        )

    def _pair_directions(self) -> None:
        waiting: dict[tuple[int, int], deque[int]] = defaultdict(deque)
        for index, arc in enumerate(self._arcs):
            if arc.reverse is None and (opposite := waiting[arc.target, arc.source]):
                arc.reverse = opposite.popleft()
                self._arcs[arc.reverse].reverse = index
            elif arc.reverse is None:
                waiting[arc.source, arc.target].append(index)

    def _lacking(self, values: list[float | None] | list[int | None]) -> str:
        """As in `3 of 61 links have`, counting both directions as one link. Empty if none lacks a value."""
        lacks = Counter(
            value is None or (arc.reverse is not None and values[arc.reverse] is None)
            for index, (arc, value) in enumerate(zip(self._arcs, values, strict=True))
            if arc.reverse is None or index < arc.reverse
        )
        return f"{lacks[True]} of {plural(lacks.total(), 'link')}" if lacks[True] else ""

    def _note_if_idle(self, flag: str, value: object, given: list[float | None] | list[int | None]) -> None:
        if value is not None and None not in given:
            self.notes.append(f"{flag} changed nothing: it is for links that have none, and all have one")

    def _capacities(self) -> list[int]:
        given = [arc.given.capacity_bps for arc in self._arcs]
        default = self.options.capacity_bps
        self._note_if_idle("--capacity", default, given)
        if default is None:
            known = [bps for bps in given if bps]
            default = median_low(known) if known else DEFAULT_CAPACITY_BPS
            if lacking := self._lacking(given):
                why = ", the median of the others" if known else ""
                self.notes.append(
                    f"no capacity for {lacking}; assumed {format_rate(default)}{why} (--capacity)"
                )
        return [default if bps is None else bps for bps in given]

    def _delays(self) -> list[float]:
        given = [self._delay(arc) for arc in self._arcs]
        default = self.options.delay_ms
        self._note_if_idle("--delay-ms", default, given)
        if (
            self.options.metric == "distance"
            and default is None
            and given
            and given.count(None) == len(given)
        ):
            cause = (
                "--metric distance cannot apply: no link has a distance or a delay, nor its ends --positions"
            )
            raise self.source.error(None, cause)
        if default is None:
            known = [delay for delay in given if delay is not None]
            default = median_low(known) if known else DEFAULT_DELAY_MS
            if lacking := self._lacking(given):
                unplaced = sum(router.latitude is None for router in self.routers)
                self.notes.append(
                    f"no position for {plural(unplaced, 'router')} (--positions), so no delay for {lacking}; "
                    f"assumed {default:.3g} ms (--delay-ms)"
                )
        return [default if delay is None else delay for delay in given]

    def _delay(self, arc: _Arc) -> float | None:
        if arc.given.delay_ms is not None:
            return arc.given.delay_ms
        if arc.given.distance_km is not None:
            return round(arc.given.distance_km * _FIBRE_MS_PER_KM, 6)
        return fibre_delay_ms(self.routers[arc.source], self.routers[arc.target])

    def _metrics(self, capacities: list[int], delays: list[float]) -> list[int]:
        given = [arc.given.metric for arc in self._arcs]
        known = [metric for metric in given if metric is not None]
        factor = 1.0
        if any(metric % 1 for metric in known):
            factor = min(1000, 10 ** math.floor(math.log10(MAX_METRIC / max(*known, 1))))
            self.notes.append(f"metrics must be whole numbers; all are multiplied by {factor} and rounded")
        if 0 in known:
            self.notes.append("a metric of 0 is taken as 1")
        rule, fastest = self.options.metric, max(capacities, default=0)
        self._note_if_idle("--metric", rule, given)
        if rule is None and (lacking := self._lacking(given)):
            self.notes.append(f"no metric for {lacking}; assumed {DEFAULT_METRIC} (--metric)")

        def by_rule(arc: _Arc, capacity: int, delay: float) -> float:
            if arc.given.metric is not None:
                return arc.given.metric * factor
            if rule == "distance":
                return arc.given.distance_km or delay / _FIBRE_MS_PER_KM
            if rule == "inverse-capacity":
                return DEFAULT_METRIC * fastest / max(capacity, 1)
            return (rule or DEFAULT_METRIC) * factor

        rows = zip(self._arcs, capacities, delays, strict=True)
        return [min(max(round(by_rule(*row)), 1), MAX_METRIC) for row in rows]


def _link(arc: _Arc, capacity_bps: int, metric: int, delay_ms: float) -> Link:
    given = arc.given
    rest = given.risk_groups, given.interface, given.drained, given.tags
    return Link(arc.source, arc.target, capacity_bps, metric, delay_ms, arc.reverse, *rest)


def fibre_delay_ms(a: Router, b: Router) -> float | None:
    """Light in glass along the great circle."""
    if a.latitude is None or a.longitude is None or b.latitude is None or b.longitude is None:
        return None
    north, east = math.radians(b.latitude - a.latitude), math.radians(b.longitude - a.longitude)
    narrowing = math.cos(math.radians(a.latitude)) * math.cos(math.radians(b.latitude))
    haversine = math.sin(north / 2) ** 2 + narrowing * math.sin(east / 2) ** 2
    return round(2 * _EARTH_RADIUS_KM * math.asin(min(1, math.sqrt(haversine))) * _FIBRE_MS_PER_KM, 3)


def too_many(what: str, limit: int) -> ValueError:
    return ValueError(f"too many {what}; the limit is {limit:,}")


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
