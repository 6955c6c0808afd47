"""Demands as files give them, gathered into columns."""

from array import array

import numpy as np

from dsdn_core.classes import CLASS_NAMES, DEFAULT_CLASS
from dsdn_core.errors import InputError
from dsdn_core.limits import MAX_BPS
from dsdn_core.text import Source, quote
from dsdn_topology.formats.draft import plural, too_many
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.over_time import combine
from dsdn_topology.formats.values import Names, Numbers
from dsdn_topology.network import Demands, Network

MAX_DEMANDS = 4_000_000


class DemandRows:
    """A reader adds rows. The methods raise ValueError, for the reader to place."""

    def __init__(self, network: Network, options: ReadOptions) -> None:
        self.network = network
        self.options = options
        self.sources = Names("router", network.names, ids=network.ids)
        self.targets = Names("router", network.targets, ids=network.ids)
        self._files: list[Source] = []
        self._notes: dict[str, list[Source]] = {}
        self._times: dict[tuple[int, str], int] = {}
        self._flows, self._samples, self._bps = array("q"), array("q"), array("d")
        self._most = 0
        self.class_names = options.classes
        self.use_classes(options.classes)

    def use_classes(self, names: tuple[str, ...]) -> None:
        """A file may name its own, if no other file or flag has."""
        if names != self.class_names and (self._bps or self.class_names != CLASS_NAMES):
            raise ValueError("these classes differ from those of --classes, or of an earlier file")
        self.class_names = names
        self.classes = Names("class", names, " (--classes names your own)")
        self.default_class = names.index(DEFAULT_CLASS) if DEFAULT_CLASS in names else len(names) - 1

    def begin(self, source: Source) -> None:
        """Starts a file. One that names no times is one time."""
        self._end_file()
        self.source, self.numbers = source, Numbers(self.options.demand_unit)
        self.options.used.add("demand_unit")
        self._files.append(Source(source.name, ""))
        self._time: int | None = None
        self._most = min(len(self._bps) + MAX_DEMANDS, 4 * MAX_DEMANDS)

    def at_time(self, label: str) -> None:
        """The rows that follow are a sample of this time."""
        self._time = self._times.setdefault((len(self._files), label), len(self._times))

    def note(self, text: str) -> None:
        self._notes.setdefault(text, []).append(self._files[-1])

    def rate(self, text: str, unit: float | None) -> float:
        # Whole numbers are most of a large matrix, and need none of the care that other rates do.
        known = unit or self.numbers.default_unit or 1
        if known in self.numbers.bare_units and text.isdecimal() and (bps := float(text) * known) <= MAX_BPS:
            return bps
        return self.numbers.rate(text, "demand", unit)

    def add(self, source: int, target: int, traffic_class: int, bps: float) -> None:
        if self._time is None:
            self.at_time(self.source.name)
        self._flows.append(source << 32 | target << 8 | traffic_class)
        self._samples.append(self._time or 0)
        self._bps.append(bps)
        if len(self._bps) > self._most:
            raise too_many("demands", self._most)

    def _end_file(self) -> None:
        if self._files:
            with self.source.at(None):
                if note := self.numbers.unit_note("demands", "--demand-unit", self.options.demand_unit):
                    self.note(note)

    def finish(self) -> Network:
        if not self._files:
            return self.network
        self._end_file()
        flows, times, bps = np.asarray(self._flows), np.asarray(self._samples), np.asarray(self._bps)
        labels = [label for _, label in self._times]
        place = _place(self._files)
        notes = [f"{_place(files)}: {text}" for text, files in self._notes.items()]
        if self.sources.by_id or self.targets.by_id:
            known, index = self.sources.by_id or self.targets.by_id or ("", 0)
            notes.append(
                f"{place}: routers are found by their ids, "
                f"as {quote(known)} for {quote(self.network.names[index])}"
            )
        if repeats := _repeats(flows, times, bps):
            notes.append(
                f"{place}: added {plural(repeats, 'row')} to an earlier one of the same routers and class "
                "(--column time=HEADING keeps samples apart)"
            )
        if len(labels) > 1 or len(self._files) > 1 or (labels and labels[0] != self.source.name):
            self.options.used.add("over_time")
        if "over_time" in self.options.used and labels:
            with self.source.at(None):
                flows, bps, taken = combine(flows, times, bps, labels, self.options.over_time or "peak")
            notes.append(f"{place}: demands at {plural(len(labels), 'time')}; took {taken} (--over-time)")
        try:
            demands = Demands.of(flows >> 32, flows >> 8 & 0xFFFFFF, flows & 0xFF, bps, self.class_names)
        except InputError as error:
            raise self.source.error(None, error) from None
        return self.network.with_demands(demands, *notes)


def _repeats(flows: np.ndarray, times: np.ndarray, bps: np.ndarray) -> int:
    flows, times = flows[bps > 0], times[bps > 0]
    order = np.lexsort((flows, times))
    return int(((np.diff(flows[order]) == 0) & (np.diff(times[order]) == 0)).sum())


def _place(files: list[Source]) -> str:
    others = len({file.name for file in files}) - 1
    return files[0].place(None) + f" and {others:,} more" * bool(others)
