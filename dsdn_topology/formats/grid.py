"""The cells of one sheet, gathered from its XML into text."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

from dsdn_core.errors import InputError
from dsdn_core.text import quote
from dsdn_topology.formats.cell_format import shown
from dsdn_topology.formats.draft import plural
from dsdn_topology.formats.table import NEVER_CALCULATED, Sheet

MAX_UNPACKED_BYTES = 64 << 20
MAX_CELLS = 4_000_000
MAX_ROWS, _MAX_COLUMNS = 1 << 20, 1 << 14
_REFERENCE = re.compile(r"([A-Z]{1,3})(\d{1,7})")

Attributes = dict[str, str]


class Book(Protocol):
    """What a sheet needs of the rest of its workbook."""

    from_1904: bool
    is_uncalculated: bool

    @property
    def strings(self) -> list[str]: ...
    @property
    def styles(self) -> list[tuple[str, bool]]: ...


def is_set(attributes: Attributes, key: str) -> bool:
    return attributes.get(key) in ("1", "true")


def _place(reference: str) -> tuple[int, int]:
    if not (found := _REFERENCE.fullmatch(reference)):
        raise ValueError(f"{quote(reference)} is no cell")
    column = 0
    for letter in found[1]:
        column = column * 26 + ord(letter) - ord("A") + 1
    return int(found[2]), column


@dataclass
class Grid:
    book: Book
    sheet: Sheet
    rows: dict[int, list[str]] = field(default_factory=dict)
    merged: list[str] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)
    struck: set[int] = field(default_factory=set)
    cell: Attributes = field(default_factory=dict)
    value: str | None = None
    has_formula: bool = False
    row: int = 0
    column: int = 0
    size: int = 0
    characters: int = 0

    def start(self, tag: str, attributes: Attributes) -> None:
        if tag == "c":
            self.cell, self.value, self.has_formula = attributes, None, False
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
            if is_set(attributes, "hidden"):
                self.hidden.add(self.row)
        elif tag == "f":
            self.has_formula = True
        elif tag == "mergeCell":
            self.merged.append(attributes["ref"])

    def end(self, tag: str, text: str) -> None:
        if tag in ("v", "t"):
            self.value = (self.value or "") + text
        elif tag == "c":
            self.row, self.column = (
                _place(self.cell["r"]) if "r" in self.cell else (self.row, self.column + 1)
            )
            if text := self._text():
                self._put(self.row, self.column, text)

    def _text(self) -> str:
        kind, value, styles = self.cell.get("t", "n"), self.value, self.book.styles
        is_blank = value is None or (not value and kind != "str")
        if self.has_formula and (is_blank or (value == "0" and self.book.is_uncalculated)):
            return NEVER_CALCULATED
        if not value:
            return ""
        style = int(self.cell.get("s", 0))
        number_format, is_struck = styles[style] if style < len(styles) else ("", False)
        if is_struck:
            self.struck.add(self.row)
        if kind == "n":
            return shown(value, number_format, self.book.from_1904)
        if kind == "b":
            return "true" if value == "1" else "false"
        text = self.book.strings[int(value)] if kind == "s" else value
        return text if text.isprintable() and "_x0" not in text else _one_line(text)

    def _put(self, row: int, column: int, text: str) -> None:
        if not (0 < row <= MAX_ROWS and column <= _MAX_COLUMNS):
            raise ValueError("a cell lies outside the sheet")
        cells = self.rows.setdefault(row, [])
        self.size += max(column - len(cells), 1)
        self.characters += len(text)
        if self.size > MAX_CELLS or self.characters > MAX_UNPACKED_BYTES:
            raise self._too_large(row)
        cells += [""] * (column - len(cells))
        cells[column - 1] = text

    def _too_large(self, row: int) -> InputError:
        limits = f"{MAX_CELLS:,} cells and {MAX_UNPACKED_BYTES >> 20} MiB"
        return self.sheet.error(row, f"the sheet is too large; the limit is {limits}")

    def _spread_merged(self) -> Iterator[int]:
        """A merged cell holds for each of its rows; a number, for each of its columns too."""
        ranges = [[_place(corner) for corner in reference.split(":")] for reference in self.merged]
        area = 0
        for (top, left), (bottom, right) in (each for each in ranges if len(each) == 2):
            text = "".join(self.rows.get(top, [])[left - 1 : left])
            columns = range(left, right + 1 if re.fullmatch(r"[\d.]+ ?[\w/]*", text) else left + 1)
            if (area := area + max(bottom - top + 1, 0) * len(columns)) > MAX_CELLS // 8:
                raise self._too_large(top)
            rows = [row for row in range(top, bottom + 1) if text and row in self.rows]
            for row in rows:
                for column in columns:
                    self._put(row, column, text)
            if len(rows) * len(columns) > 1:
                yield top

    def finish(self) -> Sheet:
        odd = (
            (list(self._spread_merged()), "merged cell", "each place in one takes its value"),
            (self.hidden & set(self.rows), "hidden row", "read like the others"),
            (self.struck, "row", "struck through, and read like the others"),
        )
        notes = tuple(
            f"{plural(len(rows), noun)}, from row {min(rows)}: {fate}" for rows, noun, fate in odd if rows
        )
        text = io.StringIO()
        writer, last = csv.writer(text, delimiter="\t", lineterminator="\n"), 0
        for row in sorted(self.rows):
            text.write("\n" * (row - last - 1))
            writer.writerow(self.rows[last := row])
        return Sheet(self.sheet.name, text.getvalue(), notes)


def _one_line(text: str) -> str:
    """A line break in a cell becomes a vertical tab, which is a space or a separator as its reader needs."""
    text = re.sub(r"_x(00[0-7][0-9A-Fa-f])_", lambda code: chr(int(code[1], 16)), text)
    return re.sub(r"[\r\n]+", "\v", text.strip()).replace("\t", " ").replace("\0", "")
