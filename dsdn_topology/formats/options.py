"""What a caller can say where a file does not."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from dsdn_core.classes import CLASS_NAMES
from dsdn_core.units import DecimalMark

MetricRule = int | Literal["distance", "inverse-capacity"]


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
