"""A table of links, and a table of routers' positions."""

import re
import unicodedata
from dataclasses import replace

from dsdn_core.text import Source, fold, quote
from dsdn_topology.formats.columns import NO_COLUMN, Columns, header_test
from dsdn_topology.formats.direction import is_directed
from dsdn_topology.formats.draft import MAX_LINKS, Draft, plural
from dsdn_topology.formats.headings import Fit, Heading, words_of
from dsdn_topology.formats.separators import check_routers
from dsdn_topology.formats.table import Table, find_table, has_table, is_total, row_unit
from dsdn_topology.formats.values import Numbers, Properties, clean_name, is_placeholder, names_its_unit
from dsdn_topology.network import Router

_PROPERTIES = ("capacity", "metric", "delay", "distance", "risk_groups", "tags", "interface", "drained")
_ROLES = ("source", "target", *_PROPERTIES, "target_interface", "unit", "count")
_PLACE = ("name", "latitude", "longitude")
# Of the placeholders, these are the names of real routers too.
_NAMES_TOO = ("na", "none", "nan", "null", "nil")
# Headings, and what under each of them marks a row as one direction.
_ONE_WAY = {
    **dict.fromkeys(
        ("direction", "dir"), ("one_way", "oneway", "uni", "unidirectional", "simplex", "forward")
    ),
    **dict.fromkeys(("directed", "one_way", "unidirectional"), ("true", "yes", "y", "1")),
    **dict.fromkeys(("bidirectional", "duplex", "two_way"), ("false", "no", "n", "0")),
}


def find_link_table(draft: Draft) -> Table | None:
    """With no header, the columns are source, target, capacity and perhaps metric."""
    has_ends = header_test(draft.options, "source", "target")

    def is_header(cells: list[str]) -> bool:
        # Routers called A and B make a link, though those are also names for the columns.
        is_data = len(cells) > 2 and len(cells[0]) == 1 and re.match(r"[\d{]", cells[2])
        return has_ends(cells) and not is_data and not _is_link(cells)

    def is_numbered(cells: list[str]) -> bool:
        return numbered and len(cells) > 2 and cells[2][:1].isdigit()

    numbered = any(wanted.isdecimal() for role, wanted in draft.options.columns if role in _ROLES)
    for begins in is_header, _is_link, is_numbered:
        if has_table(draft.source, begins, spaces=begins is is_header):
            draft.refuse_oversized(None, r"(?m)^[^\w\n]*\w")
            table = find_table(draft.source, begins, spaces=begins is is_header)
            if table and begins is not is_header:
                return table.with_header("source", "target", "capacity", "metric", wide=numbered)
            is_edge = table and table.separator == " " and _is_named_again(table)
            return None if is_edge else table
    return None


def _is_named_again(table: Table) -> bool:
    return any(name in table.header[1] for end in (0, 1) for name in table.cells(end))


def _is_link(cells: list[str]) -> bool:
    """Only a rate with its unit tells a table with no header from any other table of numbers."""
    return len(cells) > 2 and names_its_unit(cells[2])


def read_link_table(draft: Draft, table: Table) -> None:
    columns = Columns(table, draft.options, _ROLES)
    ends = [columns.need(end) for end in ("source", "target")]
    read_row = _RowReader(draft, table, columns)
    routers: dict[str, int] = {}
    router_spellings, group_spellings = _Spellings(), _Spellings()
    links = []
    for line, cells in table.body(max(ends + read_row.numeric[:1]), columns.roles):
        if any(map(is_total, cells)) and all(not cells[end] or is_total(cells[end]) for end in ends):
            continue
        with draft.source.at(line):
            forward, backward = read_row(cells)
            for group in forward.risk_groups:
                group_spellings.check(group, line)
            names = [_router_name(cells[end]) for end in ends]
            for name in names:
                router_spellings.check(name, line)
                if name not in routers:
                    routers[name] = draft.add_router(Router(name))
            draft.saw_groups(forward, line)
            links.append((line, routers[names[0]], routers[names[1]], forward, backward))
    if table.has_header and len(columns.roles) == 2 and any(columns.names[end] in routers for end in ends):
        raise columns.error(
            "ambiguous: this may be the header or a link; put `source,target` above the links"
        )
    draft.options.used.add("cell_separator")
    if draft.options.cell_separator != "":
        check_routers(draft.source, dict(router_spellings.seen.values()))
    draft.notes.append(columns.note())
    directed = is_directed(draft, [link[:3] for link in links])
    if not directed and draft.options.directed is None:
        _refuse_one_way_rows(table, columns)
    for line, source, target, forward, backward in links:
        with draft.source.at(line):
            draft.add_link(source, target, forward, None if directed else backward)
    if (pieces := draft.pieces()) > 1:
        draft.notes.append(f"the links form {pieces:,} separate networks; is a router spelt in two ways?")


def _refuse_one_way_rows(table: Table, columns: Columns) -> None:
    for column in columns.free():
        words = _ONE_WAY.get(fold(columns.names[column]), ())
        if any(fold(cell) in words for cell in table.cells(column)):
            raise columns.error(
                f"ambiguous: {columns.label(column)} says that a row runs one way; give each direction a row "
                "and say --directed, or take all as two-way links with --undirected"
            )


def _router_name(cell: str) -> str:
    if cell and is_placeholder(cell) and fold(cell) not in _NAMES_TOO:
        raise ValueError(f"a router is missing: {quote(cell)} is no name")
    return clean_name(cell, "a router")


class _RowReader:
    """Chooses the columns of properties, and reads them from a row for each direction."""

    def __init__(self, draft: Draft, table: Table, columns: Columns) -> None:
        self._numbers, self._headings = draft.numbers, columns.headings
        self._far_interface, self._unit = columns.take("target_interface"), columns.take("unit")
        others = [
            columns.take(role, _metrics(table, columns) if role == "metric" else None)
            for role in _PROPERTIES[1:]
        ]
        self._capacity = columns.take("capacity", _capacities(table, columns))
        self._count = _count_column(table, columns, self._capacity)
        self._columns = [each for each in (self._capacity, *others) if each is not None]
        self.numeric = [each for each in self._columns if columns.roles[each] in _PROPERTIES[:4]]
        draft.numbers.mark = table.decimal_mark(self.numeric, draft.options)
        draft.numbers.default_unit = draft.numbers.default_unit or table.title_unit()

    def __call__(self, cells: list[str]) -> tuple[Properties, Properties]:
        forward, numbers = Properties(), self._numbers
        for column in self._columns:
            key = self._headings[column]
            if column == self._capacity:
                key = Heading("rate", row_unit(cells, self._unit) or key.unit)
            # A NaN is more often a fault upstream than a blank.
            if (fold(cells[column]) == "nan" and column in self.numeric) or not is_placeholder(cells[column]):
                forward = forward.with_value(key, cells[column], numbers)
        if self._count is not None and cells[self._count]:
            count = numbers.number(cells[self._count], "the count", 1, MAX_LINKS)
            if forward.capacity_bps is None or count % 1:
                raise ValueError("a count must be a whole number, beside the capacity of one member")
            total = numbers.rate(f"{forward.capacity_bps * int(count)} bit/s", "capacity")
            forward = replace(forward, capacity_bps=round(total))
        far = "" if self._far_interface is None else cells[self._far_interface]
        far_name = None if is_placeholder(far) else far
        return forward, replace(forward, interface=None).with_value(Heading("interface"), far_name, numbers)


def _capacities(table: Table, columns: Columns) -> dict[int, Fit]:
    found = {
        each: fit for each, fit in columns.meaning("rate").items() if columns.headings[each].side != "traffic"
    }
    for column in columns.free():
        key, cells = (
            columns.headings[column],
            [cell for cell in table.cells(column) if not is_placeholder(cell)],
        )
        if column in found and key.fit is Fit.POSSIBLE and not any(re.search(r"\d", cell) for cell in cells):
            del found[column]
        is_unknown = key == Heading(None) and not key.doubt and bool(cells)
        if is_unknown and all(cell[0].isdigit() and names_its_unit(cell) for cell in cells):
            found[column] = Fit.POSSIBLE
            columns.headings[column] = Heading("rate", doubt="holds rates, of capacity or of traffic")
    return found


def _metrics(table: Table, columns: Columns) -> dict[int, Fit]:
    def is_money(column: int) -> bool:
        signs = {sign for cell in table.cells(column) for sign in cell}
        return any(unicodedata.category(sign) == "Sc" for sign in signs)

    return {column: fit for column, fit in columns.meaning("metric").items() if not is_money(column)}


def _count_column(table: Table, columns: Columns, capacity: int | None) -> int | None:
    """The members of a bundle multiply its capacity, unless that is their total already."""
    found = [each for each in columns.meaning("count") if set(table.cells(each)) - {"", "1"}]
    found = [each for each in found if all(cell.isdecimal() for cell in table.cells(each) if cell)]
    if "count" in columns.stated or capacity is None or not found:
        return columns.take("count", {})
    if "total" in words_of(columns.names[capacity]):
        return None
    raise columns.error(
        f"ambiguous: {columns.label(capacity)} may be that of one of the {columns.label(found[0])} "
        f"({columns.flag('count', found[0])}) or of them all (--column count={NO_COLUMN})"
    )


class _Spellings:
    """A table declares no routers or risk groups, so a slip of letter case would make a new one unseen."""

    def __init__(self) -> None:
        self.seen: dict[str, tuple[str, int]] = {}

    def check(self, name: str, line: int) -> None:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
        known, first_line = self.seen.setdefault(key, (name, line))
        if known != name:
            raise ValueError(
                f"ambiguous: {quote(name)} differs from {quote(known)} on line {first_line} "
                "only in letter case or spaces; spell them alike"
            )


def has_positions(draft: Draft, source: Source) -> bool:
    return has_table(source, header_test(draft.options, *_PLACE))


def read_positions(draft: Draft, source: Source) -> None:
    if not (table := find_table(source, header_test(draft.options, *_PLACE), spaces=True)):
        raise source.error(1, "expected a header with the columns name, latitude and longitude (--column)")
    columns = Columns(table, draft.options, _PLACE)
    name, north, east = map(columns.need, _PLACE)
    numbers = Numbers(mark=table.decimal_mark([north, east], draft.options))
    names, lines = draft.names(), dict[int, int]()
    for line, cells in table.body(max(name, north, east), columns.roles):
        with source.at(line):
            index = names[cells[name]]
            placed = replace(
                draft.routers[index],
                latitude=numbers.number(cells[north], "latitude", -90, 90),
                longitude=numbers.number(cells[east], "longitude", -180, 180),
            )
            if lines.setdefault(index, line) != line and placed != draft.routers[index]:
                raise ValueError(f"{quote(placed.name)} has another position on line {lines[index]}")
            draft.routers[index] = placed
    draft.other_notes.append(f"{source.place(None)}: {plural(len(lines), 'position')}; {columns.note()}")
