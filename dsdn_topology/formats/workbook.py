"""The sheets of an .xlsx workbook, each as a table with tabs whose line numbers are the sheet's rows.

This reads the XML itself. openpyxl either builds a cell for every place that a range claims, which a small
file can make endless, or streams and then does not tell of merged cells and hidden rows.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import cached_property
from xml.parsers import expat

from dsdn_core.errors import InputError
from dsdn_core.text import Source, printable, quote
from dsdn_topology.formats.cell_format import BUILT_IN
from dsdn_topology.formats.grid import MAX_ROWS, MAX_UNPACKED_BYTES, Attributes, Grid, is_set
from dsdn_topology.formats.table import Sheet

_MAX_PARTS = 10_000
_CHUNK = 1 << 17
_FULL_ROW = re.compile(rb"</(?:v|is)></c></row>")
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


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


class Workbook:
    def __init__(self, name: str, data: bytes) -> None:
        self.file = Source(name, "")
        self._sheets: dict[tuple[str, bool], Sheet] = {}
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
        # Other methods than deflate would unpack a whole part at once, whatever size it states.
        if {part.compress_type for part in self._zip.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise ValueError("it is not packed as a spreadsheet packs one")
        links = [each for tag, each in self._elements("xl/_rels/workbook.xml.rels") if tag == "Relationship"]
        parts = {each["Id"]: posixpath.normpath(posixpath.join("/xl", each["Target"]))[1:] for each in links}
        self._kinds = {each["Type"].rpartition("/")[2]: parts[each["Id"]] for each in links}
        book = self._elements("xl/workbook.xml")
        sheets = [each for tag, each in book if tag == "sheet"]
        self._parts = {each["name"]: parts[each["id"]] for each in sheets}
        self.names = list(self._parts)
        self.hidden = {each["name"] for each in sheets if each.get("state", "visible") != "visible"}
        self.from_1904 = any(is_set(each, "date1904") for _, each in book)
        # Libraries that cannot calculate store a 0 for each formula, and ask for this.
        self.is_uncalculated = any(is_set(each, "fullCalcOnLoad") for _, each in book)

    def parse(
        self,
        part: str,
        start: Callable[[str, Attributes], None],
        end: Callable[[str, str], None],
        whole: bool = True,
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
            while chunk := file.read(_CHUNK):
                parser.Parse(chunk)
                if not whole:
                    return
            parser.Parse(b"", True)

    def _elements(self, part: str) -> list[tuple[str, Attributes]]:
        found = []

        def start(tag: str, attributes: Attributes) -> None:
            found.append((tag, {key.rpartition(":")[2]: value for key, value in attributes.items()}))
            if len(found) > MAX_ROWS // 2:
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

    def sheet(self, name: str, whole: bool = True) -> Sheet:
        """Its start alone is enough to tell what it holds."""

        def read() -> None:
            grid = Grid(self, self._blank(name))
            is_short = self._zip.getinfo(self._parts[name]).file_size < _CHUNK
            self.parse(self._parts[name], grid.start, grid.end, whole or is_short)
            self._sheets[name, whole] = grid.finish()

        if (name, whole) not in self._sheets:
            self._guarded(read)
        return self._sheets[name, whole]

    def refuse_longer(self, name: str, rows: int, cause: object) -> None:
        """Counts before parsing, so that a sheet past the limits is refused at once."""

        def count() -> None:
            with self._zip.open(self._parts[name]) as file:
                seen = 0
                while chunk := file.read(8 * _CHUNK):
                    if (seen := seen + len(_FULL_ROW.findall(chunk))) > rows:
                        raise self._blank(name).error(rows + 1, cause)

        self._guarded(count)

    def _blank(self, name: str) -> Sheet:
        return Sheet(f"{self.file.name}, sheet {quote(name)}", "")
