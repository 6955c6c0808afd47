"""Cells that may hold one name or several."""

import re
from collections.abc import Mapping

from dsdn_core.text import Source, quote

_DOUBTFUL = {" ": r"\s+", "/": r"\s*/\s*", "+": r"\s*\+\s*", "&": r"\s*&\s*", ":": r"\s*:\s*"}


def check_groups(source: Source, lines: Mapping[str, int]) -> None:
    """`duct 7` is one risk group, but `101 102` may be two, and so may `east west` beside `east`."""
    for separator, pattern in _DOUBTFUL.items():
        split = {name: re.split(pattern, name) for name in lines}
        split = {name: parts for name, parts in split.items() if len(parts) > 1}
        # A word that all have in one place, as in `Oslo Bergen duct`, makes them phrases.
        are_phrases = any(len({parts[at] for parts in split.values()}) == 1 for at in (0, -1))
        firsts = set() if are_phrases else {parts[0] for parts in split.values()}
        for name, parts in split.items():
            # A colon between numbers is how some routers write one group.
            are_codes = separator != ":" and all(re.search(r"\d", part) for part in parts)
            are_alike = len({part[:3] for part in parts}) == 1
            stands_alone = parts[-1] in lines or (parts[0] in lines and not parts[-1].isdecimal())
            if are_codes or are_alike or stands_alone or not firsts.isdisjoint(parts[1:]):
                flag = "space" if separator == " " else quote(separator)
                raise source.error(
                    lines[name],
                    f"ambiguous: {quote(name)} may be one risk group or {len(parts)}; "
                    f"say which with --cell-separator none or --cell-separator {flag}",
                )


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
