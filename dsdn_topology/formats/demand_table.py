"""A table of demands: a list with a row for each, or else matrices."""

import re
from typing import NamedTuple

from dsdn_core.text import Source, quote
from dsdn_topology.formats.columns import Columns, header_test
from dsdn_topology.formats.demand_matrix import NO_TRAFFIC, class_in, is_matrix_header, read_matrices
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.headings import Heading, is_moment, unit_in, words_of
from dsdn_topology.formats.table import Table, find_table, has_table, is_total, row_unit

_ROLES = ("source", "target", "rate", "class", "unit", "time")
_NOT_A_SAMPLE = {"updated", "modified", "changed", "created", "installed", "ordered", "since", "expires"}


class _Rates(NamedTuple):
    """A column of rates, which may be that of one class or of one time."""

    column: int
    unit: float | None
    kind: int
    time: str = ""


def has_demand_table(rows: DemandRows, source: Source) -> bool:
    tests = _is_list_header, is_matrix_header, _is_demand
    return has_table(source, lambda cells: any(test(rows, cells) for test in tests))


def read_demand_table(rows: DemandRows) -> None:
    for spaces in False, True:
        if table := find_table(rows.source, lambda cells: _is_list_header(rows, cells), spaces):
            _read_list(rows, table)
        elif not (table := find_table(rows.source, lambda cells: _begins_bare(rows, cells), spaces)):
            continue
        elif is_matrix_header(rows, table.header[1]):
            read_matrices(rows, table)
        else:
            _refuse_bare_matrix(rows, table)
            names = ("source", "target", "rate", "class")[: len(table.header[1]) if spaces else None]
            _read_list(rows, table.with_header(*names, wide=bool(rows.options.columns)))
        return
    raise rows.source.error(
        1,
        "no demands found: expected a header such as `source,target,rate` (--column), a matrix headed by the "
        f"topology's routers (such as {quote(rows.network.names[0])}), or a Repetita, SNDlib or dsdn file",
    )


def _is_list_header(rows: DemandRows, cells: list[str]) -> bool:
    # Routers called A and B head a matrix, though those are also names for a list's columns.
    if header_test(rows.options, "source")(cells[:1]) and header_test(rows.options, "target", "rate")(
        cells[1:]
    ):
        return True
    others = [cell for cell in cells if rows.sources.get(cell) is None]
    return header_test(rows.options, "source", "target")(others)


def _begins_bare(rows: DemandRows, cells: list[str]) -> bool:
    return is_matrix_header(rows, cells) or _is_demand(rows, cells)


def _is_demand(rows: DemandRows, cells: list[str]) -> bool:
    if len(cells) < 3 or rows.sources.get(cells[0]) is None or rows.targets.get(cells[1]) is None:
        return False
    return cells[2][:1].isdigit() or rows.targets.get(cells[2]) is None


def _refuse_bare_matrix(rows: DemandRows, table: Table) -> None:
    """Where routers go by numbers, a square of numbers begins as a list does."""
    line, cells = table.header
    is_square = len(cells) == len(table.rows) + 1 == len(rows.network.routers)
    if is_square and all(re.fullmatch(r"[\d.]+", cell) for cell in cells):
        cause = "ambiguous: this may be a list or a matrix; give it a header"
        raise rows.source.error(line, cause)


def _read_list(rows: DemandRows, table: Table) -> None:
    columns = Columns(table, rows.options, _ROLES)
    source, target = columns.need("source"), columns.need("target")
    class_column, unit_column = columns.take("class"), columns.take("unit")
    times = _time_columns(table, columns)
    with rows.source.at(table.header[0]):
        rates = _rate_columns(rows, table, columns)
    rows.note(columns.note())
    rows.numbers.mark = table.decimal_mark([each.column for each in rates], rows.options)
    has_times = bool(times or rates[0].time)
    for line, cells in table.body(max(source, target, *(each.column for each in rates)), columns.roles):
        try:
            if not (cells[source] and cells[target]) and any(map(is_total, cells)):
                continue
            ends = rows.sources[cells[source]], rows.targets[cells[target]]
            if times and not any(cells[column] for column in times):
                raise ValueError(
                    "the time is missing; if the column holds no samples, say --column time=none"
                )
            for column, unit, kind, time in rates:
                if class_column is not None and cells[class_column]:
                    kind = rows.classes[cells[class_column]]
                if has_times:
                    rows.at_time(" ".join([*(cells[each] for each in times), time]).strip())
                if len(rates) == 1 or cells[column] not in NO_TRAFFIC:
                    rows.add(*ends, kind, rows.rate(cells[column], row_unit(cells, unit_column) or unit))
        except ValueError as error:
            raise rows.source.error(line, error) from None


def _time_columns(table: Table, columns: Columns) -> list[int]:
    """All that tell a row's time, such as a date and an hour."""
    for column in () if "time" in columns.stated else columns.free():
        key, name = columns.headings[column], columns.names[column]
        cells = [cell for cell in table.cells(column) if cell]
        holds_times = key == Heading(None) and all(
            re.match(r"\d+([-/:]|\.\d+\.)\d", cell) and is_moment(cell) for cell in cells
        )
        holds_times &= not _NOT_A_SAMPLE & set(words_of(name))
        if cells and (holds_times or (key.meaning == "time" and not is_moment(name))):
            columns.roles[column] = "time"
    return sorted(column for column, role in columns.roles.items() if role == "time")


def _rate_columns(rows: DemandRows, table: Table, columns: Columns) -> list[_Rates]:
    """One column, or one for each class, or one for each time."""
    names, headings = columns.names, columns.headings
    unit = rows.options.demand_unit or table.title_unit()
    free = [] if "rate" in columns.stated else columns.free()
    named = columns.meaning("rate")
    by_class = {each: kind for each in free if (kind := class_in(rows, names[each])) is not None}
    by_time = [each for each in free if is_moment(names[each])]
    if len(by_time) < 2 or (len(by_class) > 1 and len(set(by_class.values())) == len(by_class)):
        by_time = []
    if several := sorted({*by_class, *by_time}):
        rivals = [
            each for each in named if each not in several and not _is_summary(names[each], bool(by_time))
        ]
        if rivals:
            raise ValueError(
                f"ambiguous: {columns.label(rivals[0])} and {columns.label(several[0])} may each hold rates; "
                f"choose with {columns.flag('rate', rivals[0])}, or remove one"
            )
        for each in several:
            role = f"class {rows.class_names[by_class[each]]}" if each in by_class else "samples of the rate"
            columns.roles[each] = role
        return [
            _Rates(
                each,
                (headings[each].meaning == "rate" and headings[each].unit) or unit_in(names[each]) or unit,
                by_class.get(each, rows.default_class),
                _time_in(rows, names[each]) * (each in by_time),
            )
            for each in several
        ]
    # A link's capacity beside the traffic is not a rival to it, but a second figure for the traffic is.
    fits = {each: 3 if headings[each].side == "capacity" else fit // 2 for each, fit in named.items()}
    others = [each for each in free if not headings[each].meaning and names[each]]
    if (column := columns.take("rate", fits or dict.fromkeys(others if len(others) == 1 else (), 0))) is None:
        raise ValueError("no column holds the rate; call it `rate` or `demand`, or say --column rate=HEADING")
    return [_Rates(column, headings[column].unit or unit, rows.default_class)]


def _is_summary(name: str, over_time: bool) -> bool:
    words = {"total", "sum", "all"} | (
        {"peak", "max", "avg", "average", "mean", "p95"} if over_time else set()
    )
    return bool(words & set(words_of(name)))


def _time_in(rows: DemandRows, name: str) -> str:
    return (
        " ".join(word for word in name.split() if class_in(rows, word) is None and not unit_in(word)) or name
    )
