"""CSV and TSV as spreadsheets save them: any separator, titles, a row of units, totals, decimal commas."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from dsdn_core.text import Source, fold, printable, quote
from dsdn_core.units import DecimalMark, decimal_mark_of, parse_unit
from dsdn_topology.formats.headings import Heading, heading, unit_in, unit_of
from dsdn_topology.formats.options import ReadOptions

Row = tuple[int, list[str]]

NEVER_CALCULATED = "#UNCALCULATED!"
_SEPARATORS = "\t;,| "
_MAX_TITLE_ROWS = 50
_TOTALS = ("total", "totals", "sum", "grand_total", "subtotal")
_CELL_ERROR = re.compile(r"#([A-ZÄÖÜ/0]+[!?]|#+)")
_MEASURES = ("rate", "delay", "distance")


@dataclass(frozen=True)
class Sheet(Source):
    """A workbook's sheet as text."""

    notes: tuple[str, ...] = ()

    def place(self, line: int | None) -> str:
        return f"{printable(self.name)}, row {line}" if line else printable(self.name)


@dataclass
class Table:
    """Rows have their line numbers. Empty rows and empty columns at the left are gone."""

    source: Source
    separator: str
    titles: list[Row]
    header: Row
    rows: list[Row]
    # False where the header is of our own making.
    has_header: bool = True

    def cells(self, column: int) -> Iterator[str]:
        """Enough of a column to tell what it holds."""
        return (cells[column] for _, cells in islice(self.rows, 1000) if column < len(cells))

    def title_unit(self) -> int | None:
        with self.source.at(self.titles[0][0] if self.titles else None):
            return unit_in(" ".join(cell for _, cells in self.titles for cell in cells))

    def decimal_mark(self, columns: list[int], options: ReadOptions) -> DecimalMark:
        """What the numbers in these columns give away of how `1.234` or `1,234` is meant."""
        options.used.add("decimal")
        if options.decimal:
            return options.decimal
        if isinstance(self.source, Sheet):
            # Its real numbers are never in doubt, and say nothing of how those in text were typed.
            return DecimalMark.UNKNOWN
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
        if not self.rows or not self.has_header or any(re.search(r"\d", cell) for cell in cells):
            return headings
        if cells == self.header[1]:
            return headings
        # A heading that is merged over two rows stands in both.
        cells = [cell * (cell != name) for cell, name in zip(cells, self.header[1], strict=False)]
        with self.source.at(line):
            pairs = [(each.meaning, cell) for each, cell in zip(headings, cells, strict=False)]
            units = [unit_of(*pair) for pair in pairs]
            if not any(units) and any(
                cell for meaning, cell in pairs if meaning in ("source", "target", "name")
            ):
                return headings
            for (meaning, cell), unit in zip(pairs, units, strict=True):
                if cell.strip("-") and meaning in _MEASURES and not unit:
                    raise ValueError(
                        f"this looks like a row of units, but {quote(cell)} is no unit of {meaning}"
                    )
        del self.rows[0]
        units += [None] * len(headings)
        return [each._replace(unit=unit or each.unit) for each, unit in zip(headings, units, strict=False)]

    def with_header(self, *names: str, wide: bool = False) -> "Table":
        """For a table that has none. A row with a misspelt name or a gap must not pass for a title."""
        ends = {name for _, cells in (self.header, *self.rows[:1000]) for name in cells[:2] if name}
        early = [
            (line, cells)
            for line, cells in self.titles
            if (len(cells) > 2 and re.match(r"-?\d", cells[2])) or (len(cells) > 1 and ends & set(cells[:2]))
        ]
        header = [*names, *(f"#{n}" for n in range(len(names), len(self.header[1]) * wide))]
        rows = [*early, self.header, *self.rows]
        return replace(self, header=(self.header[0], header), rows=rows, has_header=False)

    def body(self, last_needed: int, used: Collection[int] = ()) -> Iterator[Row]:
        """The rows, each as wide as the header. No cell of the `used` columns is a spreadsheet's error."""
        names, is_sheet = self.header[1], isinstance(self.source, Sheet) and self.separator == "\t"
        width, named = len(names), max((index for index, name in enumerate(names, 1) if name), default=0)
        has_errors = "#" in self.source.text
        for line, cells in self.rows:
            if self.has_header and cells[0] == names[0] and self._is_header_again(line, cells):
                continue
            if is_sheet:
                # Its cells cannot have been split or cut off.
                cells = cells[:width]
            elif self.separator == " " and len(cells) != width:
                raise self.source.error(
                    line, f"{len(cells)} fields between spaces, but the header has {width}"
                )
            # A column with no name may hold remarks, but digits there are the tail of a split number.
            elif (
                len(cells) > named and (any(cells[width:]) or cells[named].isdecimal()) and named not in used
            ):
                cause = f"{len(cells)} fields, but the header has {named}"
                raise self.source.error(line, f"{cause}; does a name or a number hold a {self.separator!r}?")
            elif len(cells) <= last_needed and not is_total(cells[0]):
                raise self.source.error(line, f"only {len(cells)} of {width} fields; is the file truncated?")
            cells = cells if len(cells) >= width else cells + [""] * (width - len(cells))
            if has_errors and not any(map(is_total, cells)):
                self._refuse_errors(line, [cells[column] for column in used])
            yield line, cells
        if not self.rows:
            raise self.source.error(self.header[0], "there are no rows under the header")

    def _is_header_again(self, line: int, cells: list[str]) -> bool:
        """As at the top of each page of an export, or where files were joined."""
        names = self.header[1]
        if cells[:2] != names[:2] or any(cell[:1].isdigit() for cell in cells) or len(names[0]) < 2:
            return False
        if list(filter(None, cells)) != list(filter(None, names)):
            raise self.source.error(line, "a second table begins here; give each its own file or sheet")
        return True

    def _refuse_errors(self, line: int, cells: list[str]) -> None:
        if NEVER_CALCULATED in cells:
            raise self.source.error(
                line, "a formula has no value; open the workbook in a spreadsheet and save it"
            )
        if error := next(filter(_CELL_ERROR.fullmatch, cells), None):
            raise self.source.error(line, f"a cell holds the spreadsheet's error {quote(error)}")


def row_unit(cells: list[str], column: int | None) -> int | None:
    """The unit that a row names for its rate, in a column of units."""
    if column is None or not cells[column]:
        return None
    if not (unit := parse_unit(cells[column])):
        raise ValueError(f"unknown unit {quote(cells[column])}; write it like Mbit/s or Gbps")
    return unit


def is_total(cell: str) -> bool:
    return fold(cell).rstrip(":") in _TOTALS


def has_table(source: Source, is_header: Callable[[list[str]], bool], spaces: bool = False) -> bool:
    return bool(_headers(source, is_header, spaces))


def _headers(source: Source, is_header: Callable[[list[str]], bool], spaces: bool) -> list[tuple[int, int]]:
    """The line of each row near the top that may be the header, with the rank of its separator."""
    start = Source(source.name, source.text[: 1 << 18])

    def under(separator: str) -> Iterator[tuple[int, int]]:
        rows = list(islice(_rows(start, separator, strict=False), _MAX_TITLE_ROWS))
        for (line, cells), (_, below) in zip(rows, rows[1:] + rows[-1:], strict=True):
            # Any sentence parts at its spaces, but the row below it does not match.
            if len(cells) > 1 and (separator != " " or len(cells) == len(below)) and is_header(cells):
                yield line, _SEPARATORS.index(separator)

    found = [header for separator in _SEPARATORS[:-1] for header in under(separator)]
    return found if found or not spaces else list(under(" "))


def find_table(source: Source, is_header: Callable[[list[str]], bool], spaces: bool = False) -> Table | None:
    """The separator is the one under which a header appears soonest. `spaces` are a last resort."""
    if not (headers := _headers(source, is_header, spaces)):
        return None
    line, rank = min(headers)
    rows = list(_rows(source, _SEPARATORS[rank], strict=True))
    index = next(index for index, row in enumerate(rows) if row[0] >= line)
    margin = 0
    while all(len(cells) > margin + 1 and not cells[margin] for _, cells in rows[index:]):
        margin += 1
    below = [(line, cells[margin:]) for line, cells in rows[index:]] if margin else rows[index:]
    body = [
        row
        for row in below[1:]
        if not row[1][0].startswith("# ") and row[1][0] != "#" and not _is_rule(row[1])
    ]
    return Table(source, _SEPARATORS[rank], rows[:index], below[0], body)


def _is_rule(cells: list[str]) -> bool:
    """The dashes under a header, in Markdown or a database's output."""
    return "--" in cells[0] and not "".join(cells).strip("-:+ ")


def _names_an_end(cells: list[str]) -> bool:
    return len(cells) > 2 and cells[1].isalpha() and heading(cells[1]).meaning == "source"


def _rows(source: Source, separator: str, strict: bool) -> Iterator[Row]:
    # Spaces after a closing quote are harmless, so only a quote that never closes is an error.
    reader = csv.reader(io.StringIO(source.text + "\n\0"), delimiter=separator, skipinitialspace=True)
    line, has_breaks = 1, "\v" in source.text
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\0") and reader.line_num > line and strict:
                raise source.error(line, "a quote is not closed; is the file truncated?")
            if separator == " ":
                cells = [cell for cell in cells if cell]
                # A header that is written as a comment.
                cells = cells[1:] if cells[:1] == ["#"] and _names_an_end(cells) else cells
            if has_breaks:
                cells = [cell.replace("\v", "\n") for cell in cells]
            if cells != ["\0"] and any(cells := [cell.strip() for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise source.error(line, f"{error}; is a quote not closed?") from None
