"""The one place that turns a file into text, and that words an error in it."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dsdn_core.errors import InputError

# UTF-32 comes first: its little-endian mark begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "is a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook; save the sheet as CSV",
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
}
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_FENCED = re.compile(r"(\s*)```\w*(\n.*\n)```", re.DOTALL)


@dataclass(frozen=True)
class Source:
    """Text with Unix line ends, and the name that errors call it by."""

    name: str
    text: str

    def place(self, line: int | None) -> str:
        return f"{printable(self.name)}, line {line}" if line else printable(self.name)

    def error(self, line: int | None, cause: object) -> InputError:
        return InputError(f"{self.place(line)}: {cause}")

    @contextmanager
    def at(self, line: int | None) -> Iterator[None]:
        """Gives a ValueError its place."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise self.error(line, error) from None

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    @property
    def last_line(self) -> int:
        return self.line_at(len(self.text.rstrip()))


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{printable(str(path))}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{printable(str(path))}: the file is too large; the limit is {limit >> 20} MiB")
    return data


def read_source(path: Path, limit: int) -> Source:
    return decode(str(path), read_bytes(path, limit))


def decode(name: str, data: bytes, code_page: str | None = None, advice: str = "") -> Source:
    """Unicode in any form is recognised. A code page cannot be, so it is declared or given, never guessed."""
    nothing = Source(name, "")
    for magic, cause in _NOT_TEXT.items():
        if data.startswith(magic):
            raise nothing.error(None, f"the file {cause}")
    for encoding in _encodings(data, code_page):
        try:
            return Source(name, _tidy(data.decode(encoding)))
        except LookupError:
            raise nothing.error(1, f"unknown encoding {quote(encoding)}") from None
        except UnicodeDecodeError as error:
            line = _tidy(data[: error.start].decode(encoding, "replace")).count("\n") + 1
    if encoding != "utf-8":
        raise nothing.error(line, f"the text is not valid {encoding}; is the file truncated?")
    raise nothing.error(
        line,
        "the encoding is not UTF-8, and the file does not say which legacy code page it is; "
        f"save it as UTF-8{advice}",
    )


def _encodings(data: bytes, code_page: str | None) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    if re.match(rb"([^\0]\0){2}", data):
        return ["utf-16-le"]
    if re.match(rb"(\0[^\0]){2}", data):
        return ["utf-16-be"]
    if declared := _XML_ENCODING.match(data):
        code_page = code_page or declared[1].decode().lower()
    # Text in a code page is almost never valid UTF-8, and a file saved anew may keep a stale declaration.
    return ["utf-8", code_page] if code_page else ["utf-8"]


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    fenced = text.lstrip().startswith("```") and _FENCED.fullmatch(text.rstrip())
    return fenced[1] + fenced[2] if fenced else text


def fold(word: str) -> str:
    """A form in which letter case, width, and the spaces or dashes between words make no difference."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", word).casefold().strip())


def printable(text: str) -> str:
    """Text that cannot move a terminal's cursor or start a line."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def quote(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(names: Sequence[str], most: int = 5, joint: str = ", ") -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return joint.join(names[:most]) + more


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a sentence about a word that is none of the choices. It may be empty."""
    from difflib import get_close_matches

    known = {fold(choice): choice for choice in choices}
    if close := get_close_matches(fold(word[:100]), known, n=1):
        return f"; did you mean {quote(known[close[0]])}?"
    return f"; expected one of: {printable(', '.join(known.values()))}" if 0 < len(known) <= 12 else ""
