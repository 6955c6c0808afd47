"""A workbook's number as text, with what its format adds to its meaning: a unit, a currency or a date."""

import re
from datetime import datetime, timedelta
from functools import lru_cache

from dsdn_core.units import parse_unit
from dsdn_topology.formats.headings import unit_of

# ECMA-376 part 1, 18.8.30. Only their kind matters here.
BUILT_IN = {
    **dict.fromkeys(range(5, 9), "$0"),
    **dict.fromkeys((9, 10), "0%"),
    **dict.fromkeys((*range(14, 23), *range(27, 37), 45, 46, 47, *range(50, 59)), "d"),
}
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].')


def shown(value: str, number_format: str, from_1904: bool) -> str:
    if not number_format and value.isdecimal():
        return value
    number = float(value)
    is_date, factor, digits, suffix = _read_format(number_format)
    if is_date and 0 <= number < 2_900_000:
        start = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)
        moment = start + timedelta(seconds=round(number * 86400))
        text = moment.isoformat(" ", "seconds" if moment.second else "minutes")
        return text.partition(" ")[2] if number < 1 else text
    text = f"{number * factor:.15g}".zfill(digits)
    # A fourth decimal keeps the point of 1.234 from being taken for a thousands separator.
    return text + "0" * (text[-4:-3] == "." and "e" not in text) + suffix


@lru_cache(maxsize=256)
def _read_format(number_format: str) -> tuple[bool, float, int, str]:
    """Whether it is a date's; else the factor that it shows, its leading zeros, and the text that follows."""
    if re.search(r"\[[<>]", number_format):
        # It picks a unit to suit each number, which is then in the base unit.
        return False, 1, 0, ""
    first = number_format.split(";")[0]
    words = "".join("".join(found) for found in _LITERAL.findall(first)).strip()
    code = _LITERAL.sub("", first).lower().replace("general", "")
    if re.search(r"[dmyhs]", code):
        return True, 1, 0, ""
    if "%" in code:
        return False, 100, 0, "%"
    if re.search(r"[$€£¥]|\b(EUR|USD|GBP|CHF|kr)\b", code + words):
        return False, 1, 0, " ¤"
    if parse_unit(words) or unit_of("delay", words) or unit_of("distance", words):
        # Each comma after the digits divides by a thousand.
        commas = re.search(r"[0#](,+)(?![0#,])", code)
        return False, 1000.0 ** -len(commas[1] if commas else ""), 0, f" {words}"
    return False, 1, len(code) if re.fullmatch("0+", code) else 0, ""
