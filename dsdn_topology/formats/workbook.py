"""The sheets of an .xlsx workbook, each as a table with tabs whose line numbers are the sheet's rows.

This reads the XML itself. openpyxl either builds a cell for every place that a range claims, which a small
file can make endless, or streams and then does not tell of merged cells and hidden rows.
"""

import csv
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from xml.parsers import expat

from dsdn_core.errors import InputError
from dsdn_core.text import Source, printable, quote
from dsdn_topology.formats.cell_format import BUILT_IN, shown
from dsdn_topology.formats.draft import plural
from dsdn_topology.formats.table import NEVER_CALCULATED, Sheet

MAX_UNPACKED_BYTES = 64 << 20
MAX_CELLS = 4_000_000
_MAX_ROWS, _MAX_COLUMNS, _MAX_PARTS = 1 << 20, 1 << 14, 10_000
_REFERENCE = re.compile(r"([A-Z]{1,3})(\d{1,7})")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    expat.ExpatError,
    LookupError,
    ValueError,
)

Attributes = dict[str, str]


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


class Workbook:
    def __init__(self, name: str, data: bytes) -> None:
        self.file = Source(name, "")
        self._sheets: dict[str, Sheet] = {}
        self._guarded(lambda: self._open(data))

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except InputError:
            raise
        except _DAMAGE as error:
            raise self.file.error(None, f"the workbook is damaged: {printable(str(error)[:100])}") from None

    def _open(self, data: bytes) -> None:
        if data.count(b"PK\x01\x02") > _MAX_PARTS:
            raise self.file.error(None, f"the workbook has too many parts; the limit is {_MAX_PARTS:,}")
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        # zipfile never gives more of a part than its stated size.
        if sum(part.file_size for part in self._zip.infolist()) > MAX_UNPACKED_BYTES:
            cause = f"the workbook is too large once unpacked; the limit is {MAX_UNPACKED_BYTES >> 20} MiB"
            raise self.file.error(None, cause)
        links = [each for tag, each in self._elements("xl/_rels/workbook.xml.rels") if tag == "Relationship"]
        parts = {each["Id"]: posixpath.normpath(posixpath.join("/xl", each["Target"]))[1:] for each in links}
        self._kinds = {each["Type"].rpartition("/")[2]: parts[each["Id"]] for each in links}
        book = self._elements("xl/workbook.xml")
        sheets = [each for tag, each in book if tag == "sheet"]
        self._parts = {each["name"]: parts[each["id"]] for each in sheets}
        self.names = list(self._parts)
        self.hidden = {each["name"] for each in sheets if each.get("state", "visible") != "visible"}
        self.from_1904 = any(_is_set(each, "date1904") for _, each in book)
        # Libraries that cannot calculate store a 0 for each formula, and ask for this.
        self.is_uncalculated = any(_is_set(each, "fullCalcOnLoad") for _, each in book)

    def parse(
        self, part: str, start: Callable[[str, Attributes], None], end: Callable[[str, str], None]
    ) -> None:
        """`end` gets the text of the element, if it has no children. Tags lose their namespace."""
        parser, text = expat.ParserCreate(), list[str]()

        def on_start(tag: str, attributes: Attributes) -> None:
            text.clear()
            start(tag.rpartition(":")[2], attributes)

        def refuse(*_: object) -> None:
            raise self.file.error(None, "XML entity declarations are not allowed")

        parser.buffer_text = True
        parser.StartElementHandler, parser.CharacterDataHandler = on_start, text.append
        parser.EndElementHandler = lambda tag: end(tag.rpartition(":")[2], "".join(text))
        parser.EntityDeclHandler = refuse
        with self._zip.open(part) as file:
            while chunk := file.read(1 << 20):
                parser.Parse(chunk)
            parser.Parse(b"", True)

    def _elements(self, part: str) -> list[tuple[str, Attributes]]:
        found = []

        def start(tag: str, attributes: Attributes) -> None:
            found.append((tag, {key.rpartition(":")[2]: value for key, value in attributes.items()}))
            if len(found) > _MAX_ROWS // 2:
                raise self.file.error(None, "the workbook has too many styles or names")

        self.parse(part, start, lambda *_: None)
        return found

    @cached_property
    def strings(self) -> list[str]:
        strings, pieces = [], list[str]()

        def end(tag: str, text: str) -> None:
            if tag == "t":
                pieces.append(text)
            elif tag == "rPh" and pieces:
                # A guide to pronunciation, and no part of the text.
                pieces.pop()
            elif tag == "si":
                strings.append("".join(pieces))
                pieces.clear()

        if part := self._kinds.get("sharedStrings"):
            self.parse(part, lambda *_: None, end)
        return strings

    @cached_property
    def styles(self) -> list[tuple[str, bool]]:
        """Each style's number format, and whether its text is struck through."""
        formats, struck, styles, section = dict(BUILT_IN), list[bool](), [], ""
        for tag, each in self._elements(self._kinds["styles"]) if "styles" in self._kinds else ():
            if tag in ("numFmts", "fonts", "fills", "cellStyleXfs", "cellXfs", "cellStyles", "dxfs"):
                section = tag
            elif (section, tag) == ("numFmts", "numFmt"):
                formats[int(each["numFmtId"])] = each["formatCode"][:200]
            elif (section, tag) == ("fonts", "font"):
                struck.append(False)
            elif (section, tag) == ("fonts", "strike"):
                struck[-1] = each.get("val", "1") in ("1", "true")
            elif (section, tag) == ("cellXfs", "xf"):
                font = int(each.get("fontId", 0))
                styles.append((formats.get(int(each.get("numFmtId", 0)), ""), any(struck[font : font + 1])))
        return styles

    def sheet(self, name: str) -> Sheet:
        def read() -> None:
            grid = _Grid(self, Sheet(f"{self.file.name}, sheet {quote(name)}", ""))
            self.parse(self._parts[name], grid.start, grid.end)
            self._sheets[name] = grid.finish()

        if name not in self._sheets:
            self._guarded(read)
        return self._sheets[name]


def _is_set(attributes: Attributes, key: str) -> bool:
    return attributes.get(key) in ("1", "true")


def _place(reference: str) -> tuple[int, int]:
    if not (found := _REFERENCE.fullmatch(reference)):
        raise ValueError(f"{quote(reference)} is no cell")
    column = 0
    for letter in found[1]:
        column = column * 26 + ord(letter) - ord("A") + 1
    return int(found[2]), column


@dataclass
class _Grid:
    book: Workbook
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
            if _is_set(attributes, "hidden"):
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
        if not (0 < row <= _MAX_ROWS and column <= _MAX_COLUMNS):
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
