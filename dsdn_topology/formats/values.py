"""Names, rates and link properties, read the same way in every format."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from dsdn_core.limits import MAX_BPS, MAX_CLASSES, MAX_METRIC, MAX_RISK_GROUPS, check_name
from dsdn_core.text import fold, quote, suggest
from dsdn_core.units import AmbiguousNumberError, DecimalMark, format_rate, parse_number, split_rate
from dsdn_topology.formats.headings import Heading, unit_of

MAX_DELAY_MS = 60_000

_MAX_KM = 10**7
_PLACEHOLDERS = {
    "",
    "_",
    "\u2013",
    "\u2014",
    "?",
    "n/a",
    "n.a.",
    "na",
    "#n/a",
    "none",
    "(none)",
    "null",
    "nil",
}
_PLACEHOLDERS |= {"nan", "<na>", "tbd", "tbc", "unknown", "(blank)", "not_applicable", "\\n"}
_BUNDLE = re.compile(r"([1-9]\d{0,3}) ?[x×*] ?(.+)|(.+?) ?[x×*] ?([1-9]\d{0,3})", re.IGNORECASE)
_SIGNS = re.compile("[xX×*+]")
# Not the sign of a number, nor of an exponent.
_PLUS = re.compile(r"(?<=\S)(?<![\d.][eE]) ?\+ ?")
_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}


def is_placeholder(text: str) -> bool:
    """What people and programs write in a cell that has nothing to say."""
    return len(text) < 20 and fold(text) in _PLACEHOLDERS


def split_bundle(text: str) -> list[tuple[int, str]]:
    """The members of `4x100G`, `100G x 4` or `2x10G + 100G`, each with its count."""
    if len(text) > 200 or not _SIGNS.search(text):
        return [(1, text)]
    found = ((member, _BUNDLE.fullmatch(member.strip())) for member in _PLUS.split(text.strip()))
    return [(int(each[1] or each[4]), each[2] or each[3]) if each else (1, member) for member, each in found]


def names_its_unit(text: str) -> bool:
    """Whether the text is a rate, and not a bare number."""
    try:
        return len(text) < 100 and all(
            split_rate(rate, DecimalMark.POINT)[1] for _, rate in split_bundle(text)
        )
    except ValueError:
        return False


def text_of(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{what} is missing" if value is None else f"{what} must be a single value")
    return value


def clean(name: str) -> str:
    """Undoes what editors and exports do to a name unseen."""
    return unicodedata.normalize("NFC", name).replace("\xa0", " ").strip("\0").strip()


def clean_name(value: object, what: str = "a name") -> str:
    name = clean(text_of(value, what))
    return check_name(text_of(name or None, what))


def check_classes(names: list[Any]) -> tuple[str, ...]:
    classes = tuple(clean_name(name, "a class") for name in names)
    if len(set(classes)) < len(classes) or len(classes) > MAX_CLASSES:
        raise ValueError(f"expected at most {MAX_CLASSES} classes, each named once")
    return classes


def parse_boolean(value: object, what: str) -> bool:
    if (word := fold(text_of(value, what))) not in _BOOLEANS:
        raise ValueError(f"{what} must be true or false, not {quote(word)}")
    return _BOOLEANS[word]


class Names:
    """Finds a name as written, or else in another letter case or spacing if only one name fits.

    `ids` are other names for the same things. They count only if none of them is the name of another.
    """

    def __init__(
        self, what: str, names: Iterable[str], advice: str = "", ids: Mapping[str, int] | None = None
    ) -> None:
        self._what, self._advice = what, advice
        self._names = list(names)
        self._known = {name: index for index, name in reversed(list(enumerate(self._names)))}
        self._folded: dict[str, list[int]] = {}
        for index, name in enumerate(self._names):
            self._folded.setdefault(fold(name), []).append(index)
        clash = any(self._known.get(key, index) != index for key, index in (ids or {}).items())
        self._ids = {} if clash else ids or {}
        # The first id that was looked up, with its index.
        self.by_id: tuple[str, int] | None = None

    def get(self, name: str) -> int | None:
        if (index := self._known.get(name)) is None and (index := self._known.get(clean(name))) is None:
            fits = self._folded.get(fold(name), [])
            if len(fits) == 1:
                index = self._known[name] = fits[0]
            elif not fits:
                index = self._ids.get(name)
        return index

    def is_id(self, name: str) -> bool:
        return name in self._ids and name not in self._known

    def __getitem__(self, name: str) -> int:
        if (index := self.get(name)) is not None:
            if self._ids and not self.by_id and self.is_id(name):
                self.by_id = name, index
            return index
        if not name.strip():
            raise ValueError(f"a {self._what} is missing")
        if fits := self._folded.get(fold(name)):
            either = " or ".join(quote(self._names[index]) for index in fits[:5])
            raise ValueError(f"{quote(name)} is ambiguous: it may be {either}")
        raise ValueError(f"unknown {self._what} {quote(name)}{suggest(name, self._names)}{self._advice}")


@dataclass
class Numbers:
    """Reads the numbers of one file, and remembers whether a rate came with no unit."""

    default_unit: int | None = None
    mark: DecimalMark = DecimalMark.UNSTATED
    unit_was_assumed: bool = False
    # What parts the risk groups in one value, where `--cell-separator` says.
    separator: str | None = None
    # The units that bare numbers were given.
    bare_units: set[float] = field(default_factory=set)

    def number(self, value: object, what: str, low: float, high: float) -> float:
        text = text_of(value, what)
        try:
            number = parse_number(text, self.mark)
        except ValueError as error:
            raise _about(what, error) from None
        if not low <= number <= high:
            fault = "negative" if number < 0 <= low else "out of range"
            raise ValueError(f"{what} {quote(text)} is {fault}; it must be from {low:,} to {high:,}")
        return number

    def rate(self, value: object, what: str, unit: float | None = None) -> float:
        text = text_of(value, what)
        try:
            members = [(count, *split_rate(rate, self.mark)) for count, rate in split_bundle(text)]
        except ValueError as error:
            raise _about(what, error) from None
        if len({own is None for _, _, own in members}) > 1:
            raise ValueError(f"{what} {quote(text)} is ambiguous: give each of its parts a unit")
        unit = unit or self.default_unit
        if members[0][2] is None and members[0][1] > 0:
            self.unit_was_assumed |= unit is None
            self.bare_units.add(unit or 1)
        if (bps := sum(count * amount * (own or unit or 1) for count, amount, own in members)) > MAX_BPS:
            raise ValueError(f"{what} {quote(text)} is too large; the limit is {MAX_BPS // 10**12} Tbit/s")
        return bps

    def unit_note(self, what: str, flag: str, stated: int | None) -> str | None:
        """What to say of units once the file is read. Raises ValueError if it contradicts the flag."""
        if stated and self.bare_units and stated not in self.bare_units:
            own = format_rate(max(self.bare_units)).removeprefix("1 ")
            raise ValueError(f"{flag} cannot apply: the file's {what} are in {own}")
        if stated and not self.bare_units:
            return f"{flag} changed nothing: none of the {what} lacks a unit"
        return f"{what} with no unit are taken as bit/s ({flag})" if self.unit_was_assumed else None

    def delay_ms(self, value: object, unit: float | None) -> float:
        return self._measure(value, "delay", unit, MAX_DELAY_MS)

    def distance_km(self, value: object, unit: float | None) -> float:
        return self._measure(value, "distance", unit, _MAX_KM)

    def _measure(self, value: object, what: str, unit: float | None, most: int) -> float:
        text = text_of(value, what).strip()
        if (own := re.search(r"(?<=[\d\s])[^\W\d]+$", text[:100])) and (own_unit := unit_of(what, own[0])):
            text, unit = text[: own.start()], own_unit
        unit = unit or 1
        return round(self.number(text, what, 0, round(most / unit)) * unit, 6)


def _about(what: str, error: ValueError) -> ValueError:
    advice = (
        "; in a table, --decimal point|comma says which" if isinstance(error, AmbiguousNumberError) else ""
    )
    return ValueError(f"{what}: {error}{advice}")


@dataclass(frozen=True, slots=True)
class Properties:
    """What a file says of one direction of a link. None is unsaid."""

    capacity_bps: int | None = None
    metric: float | None = None
    delay_ms: float | None = None
    risk_groups: tuple[str, ...] = ()
    interface: str | None = None
    drained: bool = False
    distance_km: float | None = None
    tags: tuple[str, ...] = ()

    def with_value(self, key: Heading, value: Any, numbers: Numbers) -> Self:
        """A key that is no link property, or an empty value, changes nothing."""
        if value is None or (isinstance(value, str) and not value.strip()):
            return self
        match key.meaning:
            case "rate":
                return replace(self, capacity_bps=round(numbers.rate(value, "capacity", key.unit)))
            case "metric":
                return replace(self, metric=numbers.number(value, "metric", 0, MAX_METRIC))
            case "delay":
                return replace(self, delay_ms=numbers.delay_ms(value, key.unit) / (1 + key.round_trip))
            case "distance":
                return replace(self, distance_km=numbers.distance_km(value, key.unit))
            case "risk_groups":
                return replace(self, risk_groups=_names(value, numbers.separator, "risk group"))
            case "tags":
                return replace(self, tags=_names(value, numbers.separator, "tag"))
            case "interface":
                return replace(self, interface=clean_name(value, "an interface"))
            case "drained":
                return replace(self, drained=parse_boolean(value, "drained"))
        return self


def _names(value: object, separator: str | None, kind: str) -> tuple[str, ...]:
    if not isinstance(value, list):
        text = text_of(value, f"{kind}s").strip()
        # Python and pandas write a list into a cell like this.
        if listed := re.fullmatch(r"\[(.*)\]", text):
            text = re.sub("['\"]", "", listed[1])
        pattern = r"[,;|\n]" if separator is None else r"\s" if separator == " " else re.escape(separator)
        names = re.split(pattern, text) if pattern and not is_placeholder(text) else [text]
        value = [name for name in names if not is_placeholder(name)]
    if len(value) > MAX_RISK_GROUPS:
        raise ValueError(f"a link has too many {kind}s; the limit is {MAX_RISK_GROUPS}")
    return tuple(dict.fromkeys(clean_name(name, f"a {kind}") for name in value))
