"""The arguments of every command that reads a topology. Light to import, for --help and completion."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsdn_cli.terminal import warn
from dsdn_core.errors import InputError

if TYPE_CHECKING:
    from dsdn_topology.formats.options import MetricRule, ReadOptions
    from dsdn_topology.network import Network


def finite(value: float | None) -> float | None:
    """A range check lets NaN through."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number")
    return value


Topology = Annotated[
    str, typer.Argument(help="A topology file, or an example: abilene, geant2012.", show_default=False)
]
DemandFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The demands.", show_default="the topology's own, or a gravity model"),
]
Scale = Annotated[float, typer.Option(min=0, callback=finite, metavar="X", help="Multiply every demand.")]
Utilisation = Annotated[
    float | None,
    typer.Option(
        min=0.001,
        max=100,
        callback=finite,
        metavar="FRACTION",
        help="Scale the demands so that shortest paths load the busiest link this much.",
        show_default="0.7 for the gravity model",
    ),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Fixes all that is drawn at random.")]


def _flag(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Where the file does not say")


@dataclasses.dataclass(frozen=True)
class _Flags:
    capacity: Annotated[str | None, _flag("RATE", "The capacity of links that have none, as in 100G.")] = None
    metric: Annotated[
        str | None,
        _flag("RULE", "The metric of links that have none: a number, distance or inverse-capacity."),
    ] = None
    delay_ms: Annotated[str | None, _flag("MS", "The delay of links with no delay and no positions.")] = None
    positions: Annotated[Path | None, _flag("FILE", "A table with name, latitude and longitude.")] = None
    capacity_unit: Annotated[str | None, _flag("UNIT", "The unit of bare capacities, as in Gbit/s.")] = None
    demand_unit: Annotated[str | None, _flag("UNIT", "The unit of bare demands, as in Mbit/s.")] = None
    classes: Annotated[str | None, _flag("A,B,...", "Your own traffic classes, highest first.")] = None
    directed: Annotated[
        bool | None,
        _flag(None, "Whether a table's row is one direction of a link.", "--directed/--undirected"),
    ] = None
    decimal: Annotated[str | None, _flag("point|comma", "The decimal mark in a table.")] = None
    encoding: Annotated[str | None, _flag("NAME", "The code page of a file that is not Unicode.")] = None


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command line gets the fields of `_Flags` in place of the command's `reading: ReadOptions`."""
    shared = inspect.signature(_Flags).parameters
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "reading"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        flags = _Flags(**{name: arguments.pop(name) for name in shared})
        command(reading=_read_options(flags), **arguments)

    parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*own, *shared.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


@contextmanager
def blaming(flag: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def _read_options(flags: _Flags) -> "ReadOptions":
    from dsdn_core.classes import CLASS_NAMES
    from dsdn_topology.formats.options import ReadOptions
    from dsdn_topology.formats.values import Numbers, check_classes

    def read(name: str, parse: Callable[[str], Any]) -> Any:
        with blaming("--" + name.replace("_", "-")):
            return None if (text := getattr(flags, name)) is None else parse(text)

    return ReadOptions(
        capacity_bps=read("capacity", lambda text: round(Numbers().rate(text, "the capacity"))),
        metric=read("metric", _metric_rule),
        delay_ms=read("delay_ms", lambda text: Numbers().delay_ms(text, 1)),
        positions=flags.positions,
        capacity_unit=read("capacity_unit", _unit),
        demand_unit=read("demand_unit", _unit),
        directed=flags.directed,
        decimal=read("decimal", _decimal_mark),
        encoding=read("encoding", _encoding),
        classes=read("classes", lambda text: check_classes(text.split(","))) or CLASS_NAMES,
    )


def _metric_rule(text: str) -> "MetricRule":
    from dsdn_core.limits import MAX_METRIC

    match text.strip().lower():
        case "distance" | "inverse-capacity" as rule:
            return rule
        case number if number.isdecimal() and 1 <= int(number) <= MAX_METRIC:
            return int(number)
    raise ValueError(f"expected distance, inverse-capacity, or a whole number from 1 to {MAX_METRIC:,}")


def _unit(text: str) -> int:
    from dsdn_core.units import parse_unit

    if not (unit := parse_unit(text)):
        raise ValueError("expected a unit such as bit/s, Mbit/s or Gbps")
    return unit


def _decimal_mark(text: str) -> object:
    from dsdn_core.units import DecimalMark

    word = {".": "point", ",": "comma"}.get(text, text.lower())
    if word not in ("point", "comma"):
        raise ValueError("expected point or comma")
    return DecimalMark(word)


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except LookupError:
        raise ValueError("expected the name of an encoding, such as cp1252, cp1251, gbk or cp932") from None
    return text


def load_network(
    topology: str,
    demands: Path | None,
    reading: "ReadOptions",
    *,
    scale: float = 1,
    utilisation: float | None = None,
    seed: int | None = None,
    mixed: bool = False,
) -> "Network":
    """Reads the files and says what was assumed. With a `seed`, a gravity model stands in for no demands."""
    from dsdn_topology.formats import read_network

    network = read_network(topology, demands, reading)
    if network.demands is None and seed is not None:
        from dsdn_topology.gravity import DEFAULT_UTILISATION, gravity_demands

        load = utilisation or DEFAULT_UTILISATION
        note = (
            f"no demands (--demands); assumed a gravity model (--seed {seed}) that loads the busiest link "
            f"to {load:.0%} on shortest paths (--utilisation)"
        )
        network = network.with_demands(gravity_demands(network, load, seed, reading.classes, mixed), note)
    elif network.demands is not None and utilisation:
        from dsdn_topology.gravity import scale_to

        network = network.with_demands(scale_to(network, utilisation))
    if network.demands is not None and scale != 1:
        with blaming("--scale"):
            network = network.with_demands(network.demands.scaled(scale))
    for note in network.notes:
        warn(note)
    return network


def check_writable(path: Path | None) -> None:
    """Before long work, so that none of it is lost to a misspelt folder."""
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(f"{path}: {'this is a folder' if path.is_dir() else 'there is no such folder'}")


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
