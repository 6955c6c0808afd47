"""CSV for a spreadsheet, in which a name never runs as a formula."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Mapping

from dsdn_core.text import printable


def as_csv(rows: Iterable[Mapping[str, object]], columns: Iterable[str]) -> str:
    """The byte-order mark tells Excel that it is UTF-8. Quotes keep a name whole under any separator."""
    text, columns = io.StringIO(), list(columns)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return "\ufeff" + text.getvalue()


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = printable(value)
    # A spreadsheet would run the first four, and turn 010 or 1-2 into a number or a date.
    first = unicodedata.normalize("NFKC", text).lstrip()[:1]
    return "'" * (bool(first) and first in "=+-@0123456789") + text
