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
    from dsdn_core.policies.model import PolicySet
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
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help="The demands. Several files, or a folder, are several times.",
        show_default="the topology's own, or a gravity model",
    ),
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


def _address(text: str | None) -> str | None:
    if text is not None and not text.startswith("unix:"):
        from dsdn_core.rpc import split_address

        with blaming("--solver"):
            split_address(text)
    return text


PolicyFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Keep each flow to the paths that its policy allows.")
]
SolverAddress = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", callback=_address, help="Ask a solver of your own: unix:PATH or HOST:PORT."
    ),
]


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
    column: Annotated[
        list[str] | None,
        _flag("ROLE=HEADING", "Take a column for a role, as in capacity=Speed or metric=none. May repeat."),
    ] = None
    cell_separator: Annotated[
        str | None, _flag("SIGN|space|none", "What parts the risk groups in one cell.")
    ] = None
    matrix: Annotated[
        str | None, _flag("from-rows|from-columns|symmetric", "Which way a matrix's traffic runs.")
    ] = None
    over_time: Annotated[
        str | None,
        _flag("RULE", "Of demands at several times: peak, p95, mean, busiest, or one of the times."),
    ] = None
    coordinates: Annotated[str | None, _flag("degrees|swapped|plane", "What a graph's coordinates are.")] = (
        None
    )
    sheet: Annotated[str | None, _flag("NAME", "The workbook's sheet of links.")] = None
    demand_sheet: Annotated[list[str] | None, _flag("NAME", "Its sheet of demands. May repeat.")] = None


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
    from dsdn_topology.formats.options import COORDINATES, MATRIX_LAYOUTS, ReadOptions
    from dsdn_topology.formats.over_time import RULES
    from dsdn_topology.formats.values import Numbers, check_classes

    def read(name: str, parse: Callable[[Any], Any]) -> Any:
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
        columns=read("column", lambda texts: tuple(map(_column, texts))) or (),
        cell_separator=read("cell_separator", _separator),
        matrix=read("matrix", lambda text: _one_of(text, MATRIX_LAYOUTS)),
        over_time=read("over_time", lambda text: text.lower() if text.lower() in RULES else text),
        coordinates=read("coordinates", lambda text: _one_of(text, COORDINATES)),
        sheet=flags.sheet,
        demand_sheet=tuple(flags.demand_sheet or ()) or None,
    )


def _one_of(text: str, choices: tuple[str, ...]) -> str:
    from dsdn_topology.formats.values import Names

    return choices[Names("choice", choices)[text]]


def _column(text: str) -> tuple[str, str]:
    from dsdn_topology.formats.options import COLUMNS
    from dsdn_topology.formats.values import Names

    role, _, wanted = text.partition("=")
    if not wanted.strip():
        raise ValueError(f"expected ROLE=HEADING, with a role from: {', '.join(COLUMNS)}")
    role = {"srlg": "risk_groups", "demand": "rate"}.get(role.lower(), role)
    return COLUMNS[Names("role", COLUMNS)[role]], wanted.strip()


def _separator(text: str) -> str:
    if len(sign := {"space": " ", "none": ""}.get(text.lower(), text)) > 1:
        raise ValueError("expected one character, space or none")
    return sign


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
    demands: list[Path] | None,
    reading: "ReadOptions",
    *,
    scale: float = 1,
    utilisation: float | None = None,
    seed: int | None = None,
    mixed: bool = False,
) -> "Network":
    """Reads the files and says what was assumed. With a `seed`, a gravity model stands in for no demands."""
    from dsdn_topology.formats import read_network

    network = read_network(topology, demands or None, reading)
    if network.demands is None and seed is not None:
        from dsdn_topology.gravity import DEFAULT_UTILISATION, gravity_demands

        load = utilisation or DEFAULT_UTILISATION
        note = (
            f"no demands (--demands); assumed a gravity model (--seed {seed}) that loads the busiest link "
            f"to {load:.0%} on shortest paths (--utilisation)"
        )
        network = network.with_demands(gravity_demands(network, load, seed, reading.classes, mixed), note)
        network = dataclasses.replace(network, demands_are_assumed=True)
    elif network.demands is not None and utilisation:
        from dsdn_topology.gravity import scale_to

        network = network.with_demands(
            scale_to(network, utilisation),
            f"the demands are scaled to load the busiest link to {utilisation:.0%} (--utilisation)",
        )
    if scale != 1:
        with blaming("--scale"):
            if network.demands is None:
                raise ValueError("there are no demands to scale; give --demands or --gravity")
            network = network.with_demands(
                network.demands.scaled(scale), f"every demand is multiplied by {scale:g} (--scale)"
            )
    for note in network.notes:
        warn(note)
    return network


def load_rules(path: Path | None) -> "PolicySet | None":
    if path is None:
        return None
    from dsdn_core.policies.model import load_policies

    return load_policies(path)


def check_writable(path: Path | None, *inputs: Path | str | None) -> None:
    """Before long work, so that none of it is lost to a misspelt folder."""
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(f"{path}: {'this is a folder' if path.is_dir() else 'there is no such folder'}")
    if path and path.exists() and path.resolve() in [Path(each).resolve() for each in inputs if each]:
        raise InputError(f"{path}: this is an input, and would be overwritten")


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
