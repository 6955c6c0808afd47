"""A table of links, and a table of routers' positions."""

import unicodedata
from collections import Counter
from dataclasses import replace

from dsdn_core.text import Source, quote
from dsdn_core.units import split_rate
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.table import Table, find_table, has_columns, has_table, is_total, row_unit
from dsdn_topology.formats.values import Heading, Names, Numbers, Properties, clean_name
from dsdn_topology.network import Router

_PROPERTIES = ("rate", "metric", "delay", "risk_groups", "interface", "drained")


def find_link_table(draft: Draft) -> Table | None:
    """With no header, the columns are source, target, capacity and perhaps metric."""

    def is_header(cells: list[str]) -> bool:
        return has_columns(cells, "source", "target") and not _is_link(cells)

    for begins in is_header, _is_link:
        if has_table(draft.source, begins):
            draft.refuse_oversized(None, r"(?m)^[^\w\n]*\w")
            table = find_table(draft.source, begins)
            return (
                table.with_header("source", "target", "capacity", "metric")
                if table and begins is _is_link
                else table
            )
    return None


def _is_link(cells: list[str]) -> bool:
    """Only a rate with its unit tells a table with no header from any other table of numbers."""
    try:
        return len(cells) > 2 and split_rate(cells[2])[1] is not None
    except ValueError:
        return False


def read_link_table(draft: Draft, table: Table) -> None:
    headings = table.headings()
    ends = [table.column(headings, end) or 0 for end in ("source", "target")]
    far_interface, unit_column = table.column(headings, "target_interface"), table.column(headings, "unit")
    columns = [column for each in _PROPERTIES if (column := table.column(headings, each)) is not None]
    numeric = [column for column in columns if headings[column].meaning in _PROPERTIES[:3]]
    draft.numbers.mark = table.decimal_mark(numeric, draft.options.decimal)
    draft.numbers.default_unit = draft.numbers.default_unit or table.title_unit()
    routers: dict[str, int] = {}
    router_spellings, group_spellings = _Spellings(), _Spellings()
    links = []
    for line, cells in table.body(max(ends + numeric[:1])):
        if not all(cells[end] for end in ends) and any(map(is_total, cells)):
            continue
        with draft.source.at(line):
            forward = Properties()
            for column in columns:
                key = headings[column]
                if key.meaning == "rate":
                    key = Heading("rate", row_unit(cells, unit_column) or key.unit)
                forward = forward.with_value(key, cells[column], draft.numbers)
            far_name = None if far_interface is None else cells[far_interface]
            backward = replace(forward, interface=None).with_value(
                Heading("interface"), far_name, draft.numbers
            )
            for group in forward.risk_groups:
                group_spellings.check(group, line)
            names = [clean_name(cells[end], "a router") for end in ends]
            for name in names:
                router_spellings.check(name, line)
                if name not in routers:
                    routers[name] = draft.add_router(Router(name))
            links.append((line, routers[names[0]], routers[names[1]], forward, backward))
    if not columns and any(table.header[1][end] in routers for end in ends):
        cause = "ambiguous: this may be the header or a link; put `source,target` above the links"
        raise draft.source.error(table.header[0], cause)
    directed = _is_directed(
        draft, [(source, target) for _, source, target, _, _ in links if source != target]
    )
    for line, source, target, forward, backward in links:
        with draft.source.at(line):
            draft.add_link(source, target, forward, None if directed else backward)


def _is_directed(draft: Draft, pairs: list[tuple[int, int]]) -> bool:
    if draft.options.directed is not None:
        return draft.options.directed
    mirrored = bool(pairs) and Counter(pairs) == Counter(pair[::-1] for pair in pairs)
    if mirrored:
        draft.notes.append("every row has an opposite one, so each is taken as one direction (--undirected)")
    return mirrored


class _Spellings:
    """A table declares no routers or risk groups, so a slip of letter case would make a new one unseen."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[str, int]] = {}

    def check(self, name: str, line: int) -> None:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
        known, first_line = self._seen.setdefault(key, (name, line))
        if known != name:
            raise ValueError(
                f"ambiguous: {quote(name)} differs from {quote(known)} on line {first_line} "
                "only in letter case or spaces; spell them alike"
            )


def read_positions(draft: Draft, source: Source) -> None:
    needed = "name", "latitude", "longitude"
    if not (table := find_table(source, lambda cells: has_columns(cells, *needed))):
        raise source.error(1, "expected a header with the columns name, latitude and longitude")
    headings = table.headings()
    name, north, east = (table.column(headings, meaning) or 0 for meaning in needed)
    numbers = Numbers(mark=table.decimal_mark([north, east], draft.options.decimal))
    names = Names("router", (router.name for router in draft.routers))
    for line, cells in table.body(max(name, north, east)):
        with source.at(line):
            index = names[cells[name]]
            draft.routers[index] = replace(
                draft.routers[index],
                latitude=numbers.number(cells[north], "latitude", -90, 90),
                longitude=numbers.number(cells[east], "longitude", -180, 180),
            )
