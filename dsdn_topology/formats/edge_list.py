"""Edge lists with spaces and no header, as Rocketfuel and networkx write them."""

import re
from pathlib import PurePath

from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.table import Row, Table
from dsdn_topology.formats.values import names_its_unit

_NUMBER = re.compile(r"-?[\d.]+(e[+-]?\d+)?", re.IGNORECASE)
_FIELD = re.compile(r'"[^"]*"|[\d.x]+ [kKMGT](?:bps|bit/s|b/s)(?!\S)|\S+')
# networkx's `write_edgelist` ends each line with the edge's attributes.
_ATTRIBUTES = re.compile(r"\{.*\}\s*$")
_ATTRIBUTE = re.compile(r"""['"]([^'"]+)['"]\s*:\s*(?:['"]([^'"]*)['"]|([^,}]*))""")


def find_edge_list(draft: Draft) -> Table | None:
    source = draft.source
    start = _rows(source.text[: 1 << 16])[:20]
    if not start or not all(_is_edge(cells) for _, cells in start[: max(len(start) // 2, 1)]):
        return None
    # Any two words make an edge, so a file of nothing else must at least name a router twice.
    names = [name for _, cells in start for name in cells[:2]]
    if len(start[0][1]) == 2 and len(set(names)) == len(names) and not all(map(str.isdecimal, names)):
        return None
    draft.refuse_oversized(None, r"(?m)^[^\w\n]*\w")
    rows = _rows(source.text)
    if _ATTRIBUTES.match(rows[0][1][-1]):
        return _with_attributes(draft, rows)
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            cause = f"{len(cells)} fields, but line {rows[0][0]} has {width}; does a name hold a space?"
            raise source.error(line, cause)
    header = ["source", "target", *_guessed(draft, rows[0][1][2:])]
    return Table(source, " ", [], (rows[0][0], header), rows, has_header=False)


def _rows(text: str) -> list[Row]:
    rows = []
    for line, row in enumerate(text.split("\n"), 1):
        ends, brace, rest = re.sub(r"(^|\s)#.*|^\s*%.*", "", row).partition("{")
        cells = [cell.strip('"') for cell in _FIELD.findall(ends)] + [brace + rest] * bool(brace)
        if cells:
            rows.append((line, cells))
    return rows


def _is_edge(cells: list[str]) -> bool:
    if len(cells) < 2 or any(name.endswith((",", ";", ":", "|")) or name == "-" for name in cells[:2]):
        return False
    return all(
        _NUMBER.fullmatch(cell) or names_its_unit(cell) or _ATTRIBUTES.match(cell) for cell in cells[2:]
    )


def _guessed(draft: Draft, cells: list[str]) -> list[str]:
    """A rate with its unit is the capacity. A lone number is the metric, unless the file's name says."""
    names = ["capacity" if names_its_unit(cell) else "" for cell in cells]
    if any(wanted.isdecimal() for _, wanted in draft.options.columns):
        return names
    if names.count("") > 1 or names.count("capacity") > 1:
        cause = "ambiguous: name the columns, like --column metric=3 --column capacity=4"
        raise draft.source.error(_rows(draft.source.text[: 1 << 16])[0][0], cause)
    is_delay = re.search(r"(?i)latenc|delay", PurePath(draft.source.name).name)
    return [name or ("delay" if is_delay else "metric") for name in names]


def _with_attributes(draft: Draft, rows: list[Row]) -> Table:
    records = []
    for line, cells in rows:
        if len(cells) != 3 or not _ATTRIBUTES.match(cells[2]):
            raise draft.source.error(line, "expected two routers and their attributes in braces")
        records.append({key: text or bare.strip() for key, text, bare in _ATTRIBUTE.findall(cells[2])})
    keys = list(dict.fromkeys(key for record in records for key in record))[:100]
    body = [
        (line, [*cells[:2], *(record.get(key, "") for key in keys)])
        for (line, cells), record in zip(rows, records, strict=True)
    ]
    return Table(draft.source, " ", [], (rows[0][0], ["source", "target", *keys]), body)
