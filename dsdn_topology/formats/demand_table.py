"""A table of demands: a list with a row for each, or matrices with a row for each source."""

import re

from dsdn_core.text import fold, quote
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.table import Row, Table, find_table, has_columns, is_total, row_unit
from dsdn_topology.formats.values import Heading, heading, unit_in

_REMARKS = ("", "note", "notes", "remark", "remarks", "comment", "comments")
_NO_TRAFFIC = ("", "-", "\u2013", "\u2014")


def read_demand_table(rows: DemandRows) -> None:
    source = rows.source
    if table := find_table(source, lambda cells: _is_list_header(rows, cells)):
        _read_list(rows, table)
    elif table := find_table(source, lambda cells: _is_matrix_header(rows, cells) or _is_demand(rows, cells)):
        if _is_matrix_header(rows, table.header[1]):
            _read_matrices(rows, table)
        else:
            _read_list(rows, table.with_header("source", "target", "rate", "class"))
    else:
        raise source.error(
            1,
            "no demands found: expected a header such as `source,target,rate`, a matrix headed by the "
            f"topology's routers (such as {quote(rows.network.names[0])}), "
            "or a Repetita, SNDlib or dsdn file",
        )


def _is_list_header(rows: DemandRows, cells: list[str]) -> bool:
    # Routers called A and B head a matrix, though those are also names for a list's columns.
    if has_columns(cells[:1], "source") and has_columns(cells[1:], "target", "rate"):
        return True
    return has_columns([cell for cell in cells if rows.sources.get(cell) is None], "source", "target")


def _is_matrix_header(rows: DemandRows, cells: list[str]) -> bool:
    filled = [cell for cell in cells[1:] if not (is_total(cell) or fold(cell) in _REMARKS)]
    routers = sum(rows.targets.get(cell) is not None for cell in filled)
    return rows.sources.get(cells[0]) is None and 2 * routers >= len(filled) > 0 and not _is_row(rows, filled)


def _is_row(rows: DemandRows, cells: list[str]) -> bool:
    """Whether these look like a target and a rate."""
    return len(cells) > 1 and rows.targets.get(cells[1]) is None and cells[1][:1].isdigit() and len(cells) < 4


def _is_demand(rows: DemandRows, cells: list[str]) -> bool:
    if len(cells) < 3 or rows.sources.get(cells[0]) is None or rows.targets.get(cells[1]) is None:
        return False
    return cells[2][:1].isdigit() or rows.targets.get(cells[2]) is None


def _read_list(rows: DemandRows, table: Table) -> None:
    headings = table.headings()
    source, target = (table.column(headings, end) or 0 for end in ("source", "target"))
    class_column, unit_column = table.column(headings, "class"), table.column(headings, "unit")
    rates = _rate_columns(rows, table, headings)
    rows.numbers.mark = table.decimal_mark([column for column, _, _ in rates], rows.options.decimal)
    for line, cells in table.body(max(source, target, *(column for column, _, _ in rates))):
        try:
            if not (cells[source] and cells[target]) and any(map(is_total, cells)):
                continue
            ends = rows.sources[cells[source]], rows.targets[cells[target]]
            for column, unit, kind in rates:
                if class_column is not None and cells[class_column]:
                    kind = rows.classes[cells[class_column]]
                if len(rates) == 1 or cells[column] not in _NO_TRAFFIC:
                    rows.add(*ends, kind, rows.rate(cells[column], row_unit(cells, unit_column) or unit))
        except ValueError as error:
            raise rows.source.error(line, error) from None


def _rate_columns(
    rows: DemandRows, table: Table, headings: list[Heading]
) -> list[tuple[int, float | None, int]]:
    """Each column of rates with its unit and class: one column, or one for each class."""
    line, names = table.header
    with rows.source.at(line):
        unit = rows.options.demand_unit or table.title_unit()
        by_class = [
            (column, unit_in(name) or unit, kind)
            for column, name in enumerate(names)
            if (kind := _class_in(rows, name)) is not None
        ]
    if by_class:
        return list(by_class)
    column = table.column(headings, "rate")
    others = [index for index, each in enumerate(headings) if not each.meaning and names[index]]
    if column is None and len(others) != 1:
        raise rows.source.error(line, "no column holds the rate; call it `rate` or `demand`")
    column = others[0] if column is None else column
    return [(column, headings[column].unit or unit, rows.default_class)]


def _class_in(rows: DemandRows, text: str) -> int | None:
    words = [re.split(r"[(\[]", text)[0], *re.findall(r"[^\W_]+", text[:1000])]
    found = {kind for word in words if (kind := rows.classes.get(word)) is not None}
    return found.pop() if len(found) == 1 else None


def _read_matrices(rows: DemandRows, table: Table) -> None:
    """One matrix, or several under each other, with the class and the unit in each one's title or corner."""
    names = table.header[1]
    rows.numbers.mark = table.decimal_mark(list(range(1, len(names))), rows.options.decimal)
    blocks: list[tuple[list[Row], Row, list[Row]]] = [(table.titles, table.header, [])]
    for row in table.rows:
        if row[1][1:] == names[1:] and rows.sources.get(row[1][0]) is None:
            above, titles = blocks[-1][2], list[Row]()
            while above and not any(above[-1][1][1:]) and rows.sources.get(above[-1][1][0]) is None:
                titles.append(above.pop())
            blocks.append((titles, row, []))
        else:
            blocks[-1][2].append(row)
    unit, seen = None, set()
    for titles, header, body in blocks:
        about = " ".join([header[1][0], *(cell for _, cells in titles for cell in cells)])
        with rows.source.at(header[0]):
            unit = unit_in(about) or unit
            kind = rows.default_class if (named := _class_in(rows, about)) is None else named
            if kind in seen:
                raise ValueError("a second matrix of the same class; name each one's class in its title")
            seen.add(kind)
        matrix = Table(rows.source, table.separator, titles, header, body)
        _read_matrix(rows, matrix, unit or rows.options.demand_unit, kind)


def _read_matrix(rows: DemandRows, table: Table, unit: int | None, kind: int) -> None:
    line, names = table.header
    targets: dict[int, int] = {}
    class_column = None
    with rows.source.at(line):
        for column, name in enumerate(names[1:], 1):
            if rows.targets.get(name) is None and heading(name).meaning == "class":
                class_column = column
            elif rows.targets.get(name) is not None or not (is_total(name) or fold(name) in _REMARKS):
                targets[column] = rows.targets[name]
    for line, cells in table.body(max(targets)):
        if rows.sources.get(cells[0]) is None and is_total(cells[0]):
            continue
        with rows.source.at(line):
            if not cells[0] and not any(re.search(r"\d", cell) for cell in cells):
                unit = _row_unit(cells) or unit
                continue
            source = rows.sources[cells[0]]
            own_kind = rows.classes[cells[class_column]] if class_column and cells[class_column] else kind
            for column, target in targets.items():
                if cells[column] not in _NO_TRAFFIC and (target != source or cells[column].lower() != "x"):
                    rows.add(source, target, own_kind, rows.rate(cells[column], unit))


def _row_unit(cells: list[str]) -> int | None:
    units = {unit_in(cell) for cell in cells if cell not in _NO_TRAFFIC}
    if len(units) > 1 or None in units:
        raise ValueError("this looks like a row of units, but it does not name one unit of rate")
    return units.pop() if units else None
