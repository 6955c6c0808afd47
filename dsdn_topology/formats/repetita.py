"""Repetita's `.graph` and `.demands` files. Rates are in kbit/s and delays in microseconds."""

import re
from collections.abc import Iterator
from itertools import islice

from dsdn_core.limits import MAX_METRIC, MAX_ROUTERS
from dsdn_core.text import Source, quote
from dsdn_topology.formats.coordinates import settle_coordinates
from dsdn_topology.formats.demand_rows import MAX_DEMANDS, DemandRows
from dsdn_topology.formats.direction import agree
from dsdn_topology.formats.draft import MAX_LINKS, Draft, too_many
from dsdn_topology.formats.values import Properties, clean_name
from dsdn_topology.network import Router

GRAPH_START = re.compile(r"^[ \t]*NODES[ \t]+-?\d+[ \t]*$", re.IGNORECASE | re.MULTILINE)
DEMANDS_START = re.compile(r"^[ \t]*DEMANDS[ \t]+-?\d+[ \t]*$", re.IGNORECASE | re.MULTILINE)
_KBPS = 1000


class _Sections:
    """Each section is a keyword with a count, a line of column names, and that many rows."""

    def __init__(self, source: Source, start: re.Pattern[str]) -> None:
        self._source = source
        first = start.search(source.text)
        skipped = source.line_at(first.start()) - 1 if first else 0
        lines = enumerate(map(str.split, source.text.split("\n")[skipped:]), skipped + 1)
        self._rows = (row for row in lines if row[1] and row[1][0] != "#")
        self._count = 0

    def open(self, keyword: str, limit: int) -> None:
        line, words = next(self._rows, None) or (self._source.last_line, [])
        if not words:
            raise self._source.error(line, f"the file is truncated: it has no {keyword} section")
        if len(words) != 2 or words[0].upper() != keyword or not re.fullmatch("[0-9]{1,18}", words[1]):
            raise self._source.error(line, f"expected `{keyword} COUNT`, not {quote(' '.join(words))}")
        self._count = int(words[1])
        if self._count > limit:
            raise self._source.error(line, too_many(keyword.lower(), limit))
        line, names = next(self._rows, None) or (line, ["label"])
        if names[0].lower() != "label":
            raise self._source.error(line, "expected the column names, beginning with `label`")

    def rows(self, columns: str) -> Iterator[tuple[int, list[str]]]:
        width = len(columns.split())
        done, line = 0, self._source.last_line
        for row in islice(self._rows, self._count):
            words = row[1]
            if len(words) == 2 and words[0].upper() == "EDGES":
                line = row[0]
                break
            # Only a router's label may hold spaces.
            if len(words) != width and (len(words) < width or width > 3):
                raise self._source.error(row[0], f"expected {width} columns ({columns}), found {len(words)}")
            done += 1
            yield row
        if done < self._count:
            raise self._source.error(line, f"truncated: only {done:,} of the {self._count:,} rows are here")

    def close(self) -> None:
        if extra := next(self._rows, None):
            raise self._source.error(
                extra[0], f"more rows than the {self._count:,} that the section declares"
            )


def read_graph(draft: Draft) -> None:
    sections, numbers = _Sections(draft.source, GRAPH_START), draft.numbers
    sections.open("NODES", MAX_ROUTERS)
    lines: list[int] = []
    for line, (*label, x, y) in sections.rows("label x y"):
        with draft.source.at(line):
            east, north = (numbers.number(each, "a coordinate", -(10**18), 10**18) for each in (x, y))
            name = clean_name(" ".join(label))
            draft.add_router(Router(name, north, east) if east or north else Router(name))
            draft.ids[str(len(lines))] = len(lines)
            lines.append(line)
    settle_coordinates(draft, lines, named=False)
    agree(draft, directed=True)
    sections.open("EDGES", MAX_LINKS)
    for line, (_, source, target, weight, rate, delay) in sections.rows("label src dest weight bw delay"):
        with draft.source.at(line):
            properties = Properties(
                round(numbers.rate(rate, "capacity", numbers.default_unit or _KBPS)),
                numbers.number(weight, "weight", 0, MAX_METRIC),
                numbers.delay_ms(delay, 0.001),
            )
            routers = len(draft.routers)
            draft.add_link(_position(source, routers), _position(target, routers), properties, None)
    sections.close()


def _position(text: str, routers: int) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text) < routers):
        raise ValueError(f"unknown router {quote(text)}: positions run from 0 to {routers - 1}")
    return int(text)


def read_demands(rows: DemandRows) -> None:
    sections, routers = _Sections(rows.source, DEMANDS_START), len(rows.network.routers)
    sections.open("DEMANDS", MAX_DEMANDS)
    unit, kind = rows.numbers.default_unit or _KBPS, rows.default_class
    positions = {str(position): position for position in range(routers)}
    for line, (_, source, target, rate) in sections.rows("label src dest bw"):
        try:
            rows.add(
                positions.get(source) or _position(source, routers),
                positions.get(target) or _position(target, routers),
                kind,
                rows.rate(rate, unit),
            )
        except ValueError as error:
            raise rows.source.error(line, error) from None
    sections.close()
