"""Demands as a file gives them, gathered into columns."""

from dsdn_core.classes import DEFAULT_CLASS
from dsdn_core.errors import InputError
from dsdn_core.limits import MAX_BPS
from dsdn_core.text import Source, printable
from dsdn_topology.formats.draft import too_many
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.values import Names, Numbers
from dsdn_topology.network import Demands, Network

MAX_DEMANDS = 4_000_000


class DemandRows:
    """A reader adds rows. The methods raise ValueError, for the reader to place."""

    def __init__(self, source: Source, network: Network, options: ReadOptions) -> None:
        self.source = source
        self.network = network
        self.options = options
        self.numbers = Numbers(options.demand_unit)
        self.sources = Names("router", network.names)
        self.targets = Names("router", network.targets)
        self.classes = Names("class", options.classes, " (--classes names your own)")
        names = options.classes
        self.default_class = names.index(DEFAULT_CLASS) if DEFAULT_CLASS in names else len(names) - 1
        self.notes: list[str] = []
        self._cells: list[float] = []

    def rate(self, text: str, unit: float | None) -> float:
        # Whole numbers are most of a large matrix, and need none of the care that other rates do.
        if unit and text.isdecimal() and (bps := float(text) * unit) <= MAX_BPS:
            return bps
        return self.numbers.rate(text, "demand", unit)

    def add(self, source: int, target: int, traffic_class: int, bps: float) -> None:
        self._cells += source, target, traffic_class, bps
        if len(self._cells) > 4 * MAX_DEMANDS:
            raise too_many("demands", MAX_DEMANDS)

    def finish(self) -> Network:
        sources, targets, classes, bps = (self._cells[column::4] for column in range(4))
        try:
            demands = Demands.of(sources, targets, classes, bps, self.options.classes)
        except InputError as error:
            raise self.source.error(None, error) from None
        if self.numbers.unit_was_assumed:
            self.notes.append("demands with no unit are taken as bit/s (--demand-unit)")
        return self.network.with_demands(
            demands, *(f"{printable(self.source.name)}: {n}" for n in self.notes)
        )
