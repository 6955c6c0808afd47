"""Matrices of demands, with a row for each source and a column for each target."""

import re

from dsdn_core.text import fold, quote
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.headings import heading, is_moment, unit_in
from dsdn_topology.formats.table import Row, Table, is_total

NO_TRAFFIC = ("", "-", "\u2013", "\u2014")
_REMARKS = ("", "note", "notes", "remark", "remarks", "comment", "comments")
_SOURCE, _TARGET = "(?:from|src|sources?|origins?|ingress)", "(?:to|dst|dest|destinations?|targets?|egress)"
_TURNED_CORNER = re.compile(rf"^\W*{_TARGET}(\b|_)|\b{_TARGET}\s*[\\/|]\s*{_SOURCE}\b", re.IGNORECASE)
_TURNED_TITLE = re.compile(
    rf"\brows?\W+(?:(?:are|is|the)\W+)*{_TARGET}\b(?!\W+(?:the )?col)|\b{_TARGET}\W+(?:(?:in|the)\W+)*rows?\b"
    rf"|\bcolumns?\W+(?:(?:are|is|the)\W+)*{_SOURCE}\b|\b{_SOURCE}\W+(?:(?:in|the)\W+)*columns?\b",
    re.IGNORECASE,
)


def is_matrix_header(rows: DemandRows, cells: list[str]) -> bool:
    filled = [cell for cell in cells[1:] if not (is_total(cell) or fold(cell) in _REMARKS)]
    routers = sum(rows.targets.get(cell) is not None for cell in filled)
    if rows.sources.get(cells[0]) is not None or (
        cells[0].isdecimal() and any(map(rows.targets.is_id, filled))
    ):
        return False
    return 2 * routers >= len(filled) > 0 and not _is_row(rows, filled)


def _is_row(rows: DemandRows, cells: list[str]) -> bool:
    """Whether these look like a target and a rate."""
    return len(cells) > 1 and rows.targets.get(cells[1]) is None and cells[1][:1].isdigit() and len(cells) < 4


def class_in(rows: DemandRows, text: str) -> int | None:
    words = [re.split(r"[(\[]", text)[0], *re.findall(r"[^\W_]+", text[:1000])]
    found = {kind for word in words if (kind := rows.classes.get(word)) is not None}
    return found.pop() if len(found) == 1 else None


def read_matrices(rows: DemandRows, table: Table) -> None:
    """One matrix, or several under each other, with the class, unit or time in each one's title or corner."""
    names = table.header[1]
    rows.numbers.mark = table.decimal_mark(list(range(1, len(names))), rows.options)
    blocks: list[tuple[list[Row], Row, list[Row]]] = [(table.titles, table.header, [])]
    for row in table.rows:
        if row[1][1:] == names[1:] and rows.sources.get(row[1][0]) is None:
            above, titles = blocks[-1][2], list[Row]()
            while above and not any(above[-1][1][1:]) and rows.sources.get(above[-1][1][0]) is None:
                titles.append(above.pop())
            blocks.append((titles, row, []))
        else:
            blocks[-1][2].append(row)
    unit, seen, layout = None, set(), _layout(rows, table)
    for titles, header, body in blocks:
        about = " ".join([header[1][0], *(cell for _, cells in titles for cell in cells)])
        with rows.source.at(header[0]):
            unit = unit_in(about) or unit
            kind = rows.default_class if (named := class_in(rows, about)) is None else named
            labels = [header[1][0], *(cell for _, cells in titles for cell in cells)]
            time = " ".join(filter(is_moment, labels)) if len(blocks) > 1 else ""
            if (kind, time) in seen:
                raise ValueError(
                    "a second matrix of the same class; name each one's class or time in its title"
                )
            seen.add((kind, time))
            rows.at_time(time or rows.source.name)
        matrix = Table(rows.source, table.separator, titles, header, body)
        _read_matrix(rows, matrix, unit or rows.options.demand_unit, kind, layout)


def _layout(rows: DemandRows, table: Table) -> str:
    rows.options.used.add("matrix")
    if rows.options.matrix:
        return rows.options.matrix
    line, (corner, *_) = table.header
    titles = [(column, cell) for _, cells in table.titles for column, cell in enumerate(cells)]
    hints = [corner] * bool(_TURNED_CORNER.search(corner) or _TURNED_TITLE.search(corner))
    hints += [cell for _, cell in titles if _TURNED_TITLE.search(cell[:1000])]
    hints += [cell for column, cell in titles if column and re.fullmatch(rf"(?i){_SOURCE}\W*", cell)]
    if hints:
        raise rows.source.error(
            line,
            f"ambiguous: {quote(hints[0])} suggests that the columns are the sources; "
            "say which with --matrix from-columns or --matrix from-rows",
        )
    if _is_triangle(rows, table):
        raise rows.source.error(
            line,
            "ambiguous: half of the matrix is blank; say whether each cell is traffic both ways "
            "(--matrix symmetric) or from its row to its column (--matrix from-rows)",
        )
    rows.note("took the matrix's rows as sources and its columns as targets (--matrix)")
    return "from-rows"


def _is_triangle(rows: DemandRows, table: Table) -> bool:
    """Whether each pair of three or more routers has a number on one side of the diagonal only."""
    order = {
        name: column
        for column, name in enumerate(table.header[1])
        if column and rows.sources.get(name) is not None
    }
    body = [(order[cells[0]], cells) for _, cells in table.rows if cells[0] in order]
    if len(order) < 3 or len(body) < len(order) - 1:
        return False
    sides = set()
    for own, cells in body:
        for column in order.values():
            if column != own:
                sides.add((column > own, column < len(cells) and cells[column] not in NO_TRAFFIC))
        if len(sides) > 2:
            return False
    return sides in ({(True, True), (False, False)}, {(True, False), (False, True)})


def _read_matrix(rows: DemandRows, table: Table, unit: int | None, kind: int, layout: str) -> None:
    line, names = table.header
    side = rows.targets if layout == "from-columns" else rows.sources
    top = rows.targets if layout == "from-rows" else rows.sources
    targets: dict[int, int] = {}
    class_column = None
    with rows.source.at(line):
        for column, name in enumerate(names[1:], 1):
            if rows.targets.get(name) is None and heading(name).meaning == "class":
                class_column = column
            elif rows.targets.get(name) is not None or not (is_total(name) or fold(name) in _REMARKS):
                targets[column] = top[name]
    mirrored: dict[tuple[int, int, int], float] = {}
    for line, cells in table.body(max(targets, default=0), targets):
        if rows.sources.get(cells[0]) is None and is_total(cells[0]):
            continue
        with rows.source.at(line):
            if not cells[0] and not any(re.search(r"\d", cell) for cell in cells):
                unit = _row_unit(cells) or unit
                continue
            source = side[cells[0]]
            own_kind = rows.classes[cells[class_column]] if class_column and cells[class_column] else kind
            for column, target in targets.items():
                if cells[column] in NO_TRAFFIC or (target == source and cells[column].lower() == "x"):
                    continue
                bps = rows.rate(cells[column], unit)
                if layout == "symmetric" and bps:
                    if (other := mirrored.get((target, source, own_kind))) is not None:
                        if other != bps:
                            raise ValueError(
                                f"--matrix symmetric cannot apply: {quote(names[column])} differs each way"
                            )
                        continue
                    mirrored[source, target, own_kind] = bps
                if layout != "from-columns":
                    rows.add(source, target, own_kind, bps)
                if layout != "from-rows":
                    rows.add(target, source, own_kind, bps)


def _row_unit(cells: list[str]) -> int | None:
    units = {unit_in(cell) for cell in cells if cell not in NO_TRAFFIC}
    if len(units) > 1 or None in units:
        raise ValueError("this looks like a row of units, but it does not name one unit of rate")
    return units.pop() if units else None
