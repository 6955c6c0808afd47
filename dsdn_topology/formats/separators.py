"""Cells that may hold one name or several."""

import re
from collections.abc import Iterable, Mapping

from dsdn_core.text import Source, quote

_DOUBTFUL = {" ": r"\s+", "/": r"\s*/\s*", "+": r"\s*\+\s*", "&": r"\s*&\s*", ":": r"\s*:\s*"}


def check_groups(source: Source, lines: Mapping[str, int]) -> None:
    """`duct 7` is one risk group, but `101 102` may be two, and so may `east west` beside `east`."""
    for separator, pattern in _DOUBTFUL.items():
        split = {name: re.split(pattern, name) for name in lines}
        split = {name: parts for name, parts in split.items() if len(parts) > 1}
        firsts = {parts[0] for parts in split.values()}
        for name, parts in split.items():
            # A colon between numbers is how some routers write one group.
            are_codes = separator != ":" and all(re.search(r"\d", part) for part in parts)
            if (
                are_codes
                or _any_in(parts[1:], firsts)
                or _any_in([p for p in parts if not p.isalpha()], lines)
                or (parts[-1] in lines or (parts[0] in lines and not parts[-1].isdecimal()))
            ):
                flag = "space" if separator == " " else quote(separator)
                raise source.error(
                    lines[name],
                    f"ambiguous: {quote(name)} may be one risk group or {len(parts)}; "
                    f"say which with --cell-separator none or --cell-separator {flag}",
                )


def _any_in(parts: Iterable[str], names: Mapping[str, int] | set[str]) -> bool:
    return any(part in names for part in parts)


def check_routers(source: Source, lines: Mapping[str, int]) -> None:
    """A table declares no routers, so a list of them in a cell would make a new one unseen."""
    for name, line in lines.items():
        parts = re.split(r"\s*[,;|/&+\n]\s*", name)
        if len(parts) > 1 and all(part in lines for part in parts):
            cause = f"may be one router or {len(parts)}; give each link a row"
        elif name.startswith("#") and name.lstrip("# ") in lines:
            cause = "may be a router or begin a comment; put a space after the #"
        else:
            continue
        raise source.error(line, f"ambiguous: {quote(name)} {cause}, or keep it with --cell-separator none")
