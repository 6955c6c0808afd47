"""CSV and TSV as spreadsheets save them: any separator, titles, a row of units, totals, decimal commas."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from dsdn_core.text import Source, fold, quote
from dsdn_core.units import DecimalMark, decimal_mark_of, parse_unit
from dsdn_topology.formats.values import Heading, heading, unit_in, unit_of

Row = tuple[int, list[str]]

_SEPARATORS = "\t;,|"
_MAX_TITLE_ROWS = 50
_TOTALS = ("total", "totals", "sum", "grand_total", "subtotal")


@dataclass
class Table:
    """Rows have their line numbers. Empty rows and empty columns at the left are gone."""

    source: Source
    separator: str
    titles: list[Row]
    header: Row
    rows: list[Row]

    def title_unit(self) -> int | None:
        return unit_in(" ".join(cell for _, cells in self.titles for cell in cells))

    def decimal_mark(self, columns: list[int], stated: DecimalMark | None) -> DecimalMark:
        """What the numbers in these columns give away of how `1.234` or `1,234` is meant."""
        if stated:
            return stated
        cells = (row[column] for _, row in self.rows for column in columns if column < len(row))
        shown = (mark for cell in cells if ("." in cell or "," in cell) and (mark := decimal_mark_of(cell)))
        marks = set(islice(shown, 1000))
        if len(marks) == 1:
            return marks.pop()
        return DecimalMark.UNKNOWN if marks or self.separator == ";" else DecimalMark.UNSTATED

    def headings(self) -> list[Heading]:
        """What each column holds. A row of units under the header is taken in, and dropped from the rows."""
        with self.source.at(self.header[0]):
            headings = [heading(cell) for cell in self.header[1]]
        line, cells = self.rows[0] if self.rows else self.header
        if not self.rows or any(re.search(r"\d", cell) for cell in cells):
            return headings
        with self.source.at(line):
            pairs = [(each.meaning, cell) for each, cell in zip(headings, cells, strict=False)]
            units = [unit_of(*pair) for pair in pairs]
            if not any(units) and any(
                cell for meaning, cell in pairs if meaning in ("source", "target", "name")
            ):
                return headings
            for (meaning, cell), unit in zip(pairs, units, strict=True):
                if cell.strip("-") and meaning in ("rate", "delay") and not unit:
                    raise ValueError(
                        f"this looks like a row of units, but {quote(cell)} is no unit of {meaning}"
                    )
        del self.rows[0]
        units += [None] * len(headings)
        return [Heading(each.meaning, unit or each.unit) for each, unit in zip(headings, units, strict=False)]

    def column(self, headings: list[Heading], meaning: str) -> int | None:
        found = [index for index, each in enumerate(headings) if each.meaning == meaning]
        if len(found) > 1:
            names = " and ".join(quote(self.header[1][index]) for index in found[:2])
            raise self.source.error(
                self.header[0], f"ambiguous: the columns {names} mean the same; rename one"
            )
        return found[0] if found else None

    def with_header(self, *names: str) -> "Table":
        """For a table that has none. A row with a misspelt name must not pass for a title."""
        early = [row for row in self.titles if len(row[1]) > 2 and re.match(r"-?\d", row[1][2])]
        rows = [*early, self.header, *self.rows]
        return Table(self.source, self.separator, self.titles, (self.header[0], list(names)), rows)

    def body(self, last_needed: int) -> Iterator[Row]:
        """The rows, each as wide as the header."""
        width = len(self.header[1])
        named = max(index for index, name in enumerate(self.header[1], 1) if name)
        for line, cells in self.rows:
            # A column with no name may hold remarks, but digits there are the tail of a split number.
            if len(cells) > named and (any(cells[width:]) or cells[named].isdecimal()):
                cause = f"{len(cells)} fields, but the header has {named}"
                raise self.source.error(line, f"{cause}; does a name or a number hold a {self.separator!r}?")
            if len(cells) <= last_needed and not is_total(cells[0]):
                raise self.source.error(line, f"only {len(cells)} of {width} fields; is the file truncated?")
            yield line, cells if len(cells) >= width else cells + [""] * (width - len(cells))
        if not self.rows:
            raise self.source.error(self.header[0], "there are no rows under the header")


def row_unit(cells: list[str], column: int | None) -> int | None:
    """The unit that a row names for its rate, in a column of units."""
    if column is None or not cells[column]:
        return None
    if not (unit := parse_unit(cells[column])):
        raise ValueError(f"unknown unit {quote(cells[column])}; write it like Mbit/s or Gbps")
    return unit


def is_total(cell: str) -> bool:
    return fold(cell).rstrip(":") in _TOTALS


def has_columns(cells: list[str], *meanings: str) -> bool:
    found = set()
    for cell in cells[:100]:
        try:
            found.add(heading(cell).meaning)
        except ValueError:
            found.add("rate")
    return found.issuperset(meanings)


def has_table(source: Source, is_header: Callable[[list[str]], bool]) -> bool:
    return bool(_headers(source, is_header))


def _headers(source: Source, is_header: Callable[[list[str]], bool]) -> list[tuple[int, int]]:
    """The line of each row near the top that may be the header, with the rank of its separator."""
    start = Source(source.name, source.text[: 1 << 18])
    return [
        (row[0], rank)
        for rank, separator in enumerate(_SEPARATORS)
        for row in islice(_rows(start, separator, strict=False), _MAX_TITLE_ROWS)
        if len(row[1]) > 1 and is_header(row[1])
    ]


def find_table(source: Source, is_header: Callable[[list[str]], bool]) -> Table | None:
    """The separator is the one under which a header appears soonest."""
    if not (headers := _headers(source, is_header)):
        return None
    line, rank = min(headers)
    rows = list(_rows(source, _SEPARATORS[rank], strict=True))
    index = next(index for index, row in enumerate(rows) if row[0] >= line)
    margin = 0
    while all(len(cells) > margin + 1 and not cells[margin] for _, cells in rows[index:]):
        margin += 1
    below = [(line, cells[margin:]) for line, cells in rows[index:]] if margin else rows[index:]
    body = [row for row in below[1:] if not row[1][0].startswith("# ")]
    return Table(source, _SEPARATORS[rank], rows[:index], below[0], body)


def _rows(source: Source, separator: str, strict: bool) -> Iterator[Row]:
    # Spaces after a closing quote are harmless, so only a quote that never closes is an error.
    reader = csv.reader(io.StringIO(source.text + "\n\0"), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\0") and reader.line_num > line and strict:
                raise source.error(line, "a quote is not closed; is the file truncated?")
            if cells != ["\0"] and any(cells := [cell.strip() for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise source.error(line, f"{error}; is a quote not closed?") from None
