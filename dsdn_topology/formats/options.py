"""What a caller can say where a file does not."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from dsdn_core.classes import CLASS_NAMES
from dsdn_core.errors import InputError
from dsdn_core.text import quote
from dsdn_core.units import DecimalMark

MetricRule = int | Literal["distance", "inverse-capacity"]

MATRIX_LAYOUTS = ("from-rows", "from-columns", "symmetric")
COORDINATES = ("degrees", "swapped", "plane")
# What `--column` calls each meaning.
COLUMNS = (
    *(
        "source",
        "target",
        "capacity",
        "metric",
        "delay",
        "distance",
        "count",
        "risk_groups",
        "tags",
        "interface",
    ),
    *("target_interface", "drained", "unit", "rate", "class", "time", "name", "latitude", "longitude"),
)
# The flags that only some kinds of file can use, and what each needs.
_NEEDS = {
    "directed": "a file that leaves its links' direction open",
    "decimal": "a table",
    "demand_unit": "a file of demands",
    "cell_separator": "a table of links, or a graph with risk groups",
    "matrix": "a matrix of demands",
    "over_time": "demands with times, or several files of them",
    "coordinates": "a graph whose routers have coordinates",
    "sheet": "a workbook",
    "demand_sheet": "a workbook of demands",
}


@dataclass(frozen=True)
class ReadOptions:
    """Each is a flag of the same name. Where one is None, the reader assumes, and says so in a note."""

    # For links that have none.
    capacity_bps: int | None = None
    metric: MetricRule | None = None
    delay_ms: float | None = None
    # A table of routers with latitude and longitude.
    positions: Path | None = None
    # Bit/s in one unit of a number that names no unit.
    capacity_unit: int | None = None
    demand_unit: int | None = None
    # Whether each row of a table of links is one direction.
    directed: bool | None = None
    decimal: DecimalMark | None = None
    # The code page of a file that is not Unicode.
    encoding: str | None = None
    classes: tuple[str, ...] = CLASS_NAMES
    # Pairs of one of COLUMNS and a heading, a column's number, or `none`.
    columns: tuple[tuple[str, str], ...] = ()
    # What parts the names in one cell. Empty for nothing.
    cell_separator: str | None = None
    matrix: str | None = None
    # peak, mean, p95, busiest, or one of the times.
    over_time: str | None = None
    coordinates: str | None = None
    sheet: str | None = None
    demand_sheet: tuple[str, ...] | None = None
    # The flags that a reader has acted on, in one reading.
    used: set[object] = field(default_factory=set, compare=False, repr=False)

    def refuse_unused(self) -> None:
        """A flag that nothing acted on would leave its user believing that something had."""
        for name, needs in _NEEDS.items():
            if (value := getattr(self, name)) is not None and name not in self.used:
                flag = "undirected" if value is False else name.replace("_", "-")
                raise InputError(f"--{flag} cannot apply: it needs {needs}")
        for name, column in self.columns:
            if (name, column) not in self.used:
                cause = f"no table or graph that can have a {name} has a column {quote(column)}"
                raise InputError(f"--column {name} cannot apply: {cause}")
