"""Numbers and rates as people write them. Each parser raises ValueError with the cause."""

import math
import re
import unicodedata
from enum import Enum
from typing import Annotated, Any

from dsdn_core.text import quote


class DecimalMark(Enum):
    """How to read `1.234` and `1,234`. Every other number shows its own decimal mark."""

    POINT = "point"
    COMMA = "comma"
    # As in a config file: the point is a decimal point, and the comma is in doubt.
    UNSTATED = "unstated"
    # As in a table with semicolons: both are in doubt.
    UNKNOWN = "unknown"


class AmbiguousNumberError(ValueError):
    pass


_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_OC1_BPS = 51_840_000
_NAMED_RATES = {
    **dict.fromkeys(("t1", "ds1"), 1_544_000),
    **dict.fromkeys(("t3", "ds3"), 44_736_000),
    **dict.fromkeys(("fe", "fastethernet"), 10**8),
    **dict.fromkeys(("ge", "gbe", "gige", "gigabitethernet"), 10**9),
    "e1": 2_048_000,
    "e3": 34_368_000,
}
_CARRIER = r"(oc|sts|stm)[ -]?(\d{1,4})c?"
_UNIT = re.compile(
    r"(?:([kmgt])(?:ilo|ega|iga?|era)?)? ?(?:(bits?|bytes?|b)? ?(/ ?s(?:ec)?|ps|per ?sec(?:ond)?)?|b?e)",
    re.IGNORECASE,
)
_AMOUNT_AND_UNIT = re.compile(r"([+-]?[\d.,][\d.,' ]*(?:e[+-]?\d+)?) ?(.*)", re.IGNORECASE | re.DOTALL)
_RATE_IN_TEXT = re.compile(
    rf"(?:(\d{{1,3}}) ?[x*] ?|\b)({_CARRIER}|\d+(?:[.,]\d+)? ?(?:[kmgt]|(?=bit|bps))[a-wyz/]*"
    r"|[te]-?[13]|ds-?[13]|(?:fast|gigabit) ethernet|gi?g?b?e)(?: ?[x*] ?(\d{1,3}))?\b",
    re.IGNORECASE,
)
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_WITH_POINT = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([,' ]\d{3})+)(\.\d*)?(e[+-]?\d+)?", re.IGNORECASE)
_SWAP_MARKS = str.maketrans(".,", ",.")
_MAX_LENGTH = 100


def _narrow(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    return text.strip()


def decimal_mark_of(text: str) -> DecimalMark | None:
    """The decimal mark that a number or rate gives away, if it does."""
    amount = _AMOUNT_AND_UNIT.fullmatch(_narrow(text[:_MAX_LENGTH]))
    number = amount[1].strip() if amount else ""
    point, comma = _WITH_POINT.fullmatch(number), _WITH_POINT.fullmatch(number.translate(_SWAP_MARKS))
    return None if bool(point) == bool(comma) else DecimalMark.POINT if point else DecimalMark.COMMA


def parse_number(text: str, mark: DecimalMark = DecimalMark.UNSTATED) -> float:
    """A finite number, with either decimal mark and any thousands separator."""
    number = _narrow(text)
    if doubtful := _DOUBTFUL.fullmatch(number):
        if mark is DecimalMark.UNKNOWN or (mark is DecimalMark.UNSTATED and doubtful[1] == ","):
            raise AmbiguousNumberError(
                f"{quote(text)} is ambiguous: {doubtful[1]!r} may be a decimal mark or a thousands separator"
            )
        has_comma = mark is DecimalMark.COMMA
    else:
        has_comma = not _WITH_POINT.fullmatch(number[:_MAX_LENGTH])
    if has_comma:
        number = number.translate(_SWAP_MARKS)
    if len(number) <= _MAX_LENGTH and _WITH_POINT.fullmatch(number) and re.match(r"[+-]?\.?\d", number):
        value = float(re.sub("[,' ]", "", number))
        if math.isfinite(value):
            return value
    raise ValueError(f"{quote(text)} is not a finite number" if text.strip() else "a number is missing")


def parse_unit(text: str) -> int | None:
    """Bits a second in one `Mbit/s`, `G` or `kB/s`. None if the text is no unit."""
    unit = _UNIT.fullmatch(_narrow(text))
    if not unit or unit[0].lower() in ("", "e", "be", "ps") or (unit[3] and not (unit[1] or unit[2])):
        return None
    prefix, base, per = unit[1] or "", unit[2] or "", unit[3] or ""
    is_bytes = base.lower().startswith("byte") or (base == "B" and per.islower())
    if not per and (is_bytes or base == "B" or (base == "b" and not prefix)):
        return None
    if base == "B" and per.isupper() and per != "PS":
        raise ValueError(f"the unit {quote(text)} is ambiguous: write bit/s or byte/s")
    return _PREFIXES[prefix.lower()] * (8 if is_bytes else 1)


def split_rate(text: str, mark: DecimalMark = DecimalMark.UNSTATED) -> tuple[float, int | None]:
    """The amount, and the bit/s in its unit if it names one."""
    rate = _narrow(text)
    if carrier := re.match(_CARRIER + rf"(?: ?/ ?{_CARRIER})?$", rate, re.IGNORECASE):
        return int(carrier[2]), _OC1_BPS * (3 if carrier[1].lower() == "stm" else 1)
    if named := _NAMED_RATES.get(re.sub("[ -]", "", rate.lower())):
        return 1, named
    parts = _AMOUNT_AND_UNIT.fullmatch(rate)
    unit = parse_unit(parts[2]) if parts else None
    if not parts or (parts[2] and not unit):
        cause = f"{quote(text)} is not a finite number or rate" if rate else "a rate is missing"
        raise ValueError(f"{cause}; write it like 10G, 2.5 Gbit/s or OC-192")
    amount = parse_number(parts[1], mark)
    if amount < 0:
        raise ValueError(f"the rate {quote(text)} is negative")
    return amount, unit


def parse_rate(text: str) -> int:
    """Bits a second. A bare number is that already."""
    amount, unit = split_rate(text)
    if amount > 1e30:
        raise ValueError(f"the rate {quote(text)} is too large")
    return round(amount * (unit or 1))


def find_rate(label: str) -> int | None:
    """The first rate in free text, such as `Peering, 2x10 Gbps`. A range or a bound gives its upper end.

    No one labels a link in bytes, so `5 GB/s` is bits here.
    """
    text, total, end = _narrow(label[:1000]).replace("×", "x"), None, 0
    for found in _RATE_IN_TEXT.finditer(text):
        try:
            bps = int(found[1] or found[5] or 1) * parse_rate(re.sub("B(?![a-oq-z])", "b", found[2]))
        except ValueError:
            continue
        joint = text[end : found.start()].strip().lower()
        if total is not None and joint not in ("+", "-", "\u2013", "~", "to"):
            break
        total, end = bps if total is None else total + bps if joint == "+" else max(total, bps), found.end()
    return total


def format_rate(bps: float) -> str:
    for prefix in ("T", "G", "M", "k"):
        if bps >= 0.9995 * _PREFIXES[prefix.lower()]:
            return f"{bps / _PREFIXES[prefix.lower()]:.3g} {prefix}bit/s"
    return f"{bps:.0f} bit/s"


class _AsRate:
    """Lets pydantic take `10G` for an integer, without this module having to import it."""

    def __get_pydantic_core_schema__(self, source: object, handler: object) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_before_validator_function(
            lambda value: parse_rate(value) if isinstance(value, str) else value, core_schema.int_schema(ge=0)
        )


Bps = Annotated[int, _AsRate()]
