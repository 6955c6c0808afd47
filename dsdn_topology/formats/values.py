"""Names, rates and link properties, read the same way in every format."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

from dsdn_core.limits import MAX_BPS, MAX_CLASSES, MAX_METRIC, MAX_RISK_GROUPS, check_name
from dsdn_core.text import fold, quote, suggest
from dsdn_core.units import AmbiguousNumberError, DecimalMark, parse_number, parse_unit, split_rate

MAX_DELAY_MS = 60_000

_SYNONYMS = {
    "source": "source src from a a_end node_a router_a site_a node1 node_1 router1 router_1 ingress origin "
    "source_node source_router src_node src_router from_node from_router headend local u",
    "target": "target dst dest destination to b z b_end z_end node_b node_z router_b router_z site_b site_z "
    "node2 node_2 router2 router_2 egress target_node target_router destination_node destination_router "
    "dst_node dst_router to_node to_router remote v",
    "rate": "capacity cap bandwidth bw speed link_speed link_capacity rate demand traffic volume",
    "metric": "metric igp igp_metric igp_weight igp_cost weight cost",
    "delay": "delay latency",
    "risk_groups": "risk_groups risk_group srlg srlgs",
    "interface": "interface source_interface src_interface a_interface interface_a local_interface",
    "target_interface": "target_interface dst_interface b_interface z_interface interface_b remote_interface",
    "drained": "drained",
    "unit": "unit units",
    "class": "class traffic_class cos qos priority service_class",
    "name": "name label router node",
    "latitude": "latitude lat graph_geocoordinatelat",
    "longitude": "longitude lon lng long graph_geocoordinatelng",
    "site": "site",
}
_MEANINGS = {word: meaning for meaning, words in _SYNONYMS.items() for word in words.split()}
_MILLISECONDS = {"s": 1000, "ms": 1, "us": 0.001, "μs": 0.001}
_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}


class Heading(NamedTuple):
    """What a key or column holds, and its unit: bit/s for a rate, milliseconds for a delay."""

    meaning: str | None
    unit: float | None = None


def unit_of(meaning: str | None, text: str) -> float | None:
    text = text.strip("()[] ")
    return (
        parse_unit(text)
        if meaning == "rate"
        else _MILLISECONDS.get(fold(text))
        if meaning == "delay"
        else None
    )


@lru_cache(maxsize=1024)
def heading(text: str) -> Heading:
    """Understands `Capacity`, `capacity_gbps`, `Demand (Mbit/s)`, `Delay [us]`, and `Mbps` alone."""
    text = unicodedata.normalize("NFKC", text[:100]).strip(" \t#")
    if meaning := _MEANINGS.get(fold(text)):
        return Heading(meaning)
    for gap in re.finditer(r"[ _-]in[ _-]|[\s_,-]*[(\[]|[\s_,-]+", text):
        meaning, rest = _MEANINGS.get(fold(text[: gap.start()])), text[gap.end() :]
        if unit := unit_of(meaning, rest):
            return Heading(meaning, unit)
        if meaning and gap[0].endswith(("(", "[")):
            return Heading(meaning)
    unit = unit_in(text)
    return Heading("rate", unit) if unit else Heading(None)


def unit_in(text: str) -> int | None:
    """The unit of rate that a title or a heading mentions."""
    for word in re.findall(r"[a-zA-Z/]{3,}", unicodedata.normalize("NFKC", text[:1000])):
        if re.search(r"(ps|/s|/sec|[kmg]bits?)$", word.lower()) and (unit := parse_unit(word)):
            return unit
    return None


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
    """Finds a name as written, or else in another letter case or spacing if only one name fits."""

    def __init__(self, what: str, names: Iterable[str], advice: str = "") -> None:
        self._what, self._advice = what, advice
        self._names = list(names)
        self._known = {name: index for index, name in reversed(list(enumerate(self._names)))}
        self._folded: dict[str, list[int]] = {}
        for index, name in enumerate(self._names):
            self._folded.setdefault(fold(name), []).append(index)

    def get(self, name: str) -> int | None:
        if (index := self._known.get(name)) is None and (index := self._known.get(clean(name))) is None:
            fits = self._folded.get(fold(name), [])
            if len(fits) == 1:
                index = self._known[name] = fits[0]
        return index

    def __getitem__(self, name: str) -> int:
        if (index := self.get(name)) is not None:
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
            amount, own_unit = split_rate(text, self.mark)
        except ValueError as error:
            raise _about(what, error) from None
        unit = own_unit or unit or self.default_unit
        self.unit_was_assumed |= unit is None and amount > 0
        if (bps := amount * (unit or 1)) > MAX_BPS:
            raise ValueError(f"{what} {quote(text)} is too large; the limit is {MAX_BPS // 10**12} Tbit/s")
        return bps

    def delay_ms(self, value: object, unit: float | None) -> float:
        text = text_of(value, "delay").strip()
        if own := re.fullmatch(r"(.*[\d\s])([mµμu]?s)", text, re.IGNORECASE):
            text, unit = own[1], unit_of("delay", own[2])
        unit = unit or 1
        return round(self.number(text, "delay", 0, round(MAX_DELAY_MS / unit)) * unit, 6)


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
                return replace(self, delay_ms=numbers.delay_ms(value, key.unit))
            case "risk_groups":
                return replace(self, risk_groups=_risk_groups(value))
            case "interface":
                return replace(self, interface=clean_name(value, "an interface"))
            case "drained":
                return replace(self, drained=parse_boolean(value, "drained"))
        return self


def _risk_groups(value: object) -> tuple[str, ...]:
    if not isinstance(value, list):
        value = [name for name in re.split(r"[,;|]", text_of(value, "risk groups")) if name.strip()]
    if len(value) > MAX_RISK_GROUPS:
        raise ValueError(f"a link is in too many risk groups; the limit is {MAX_RISK_GROUPS}")
    return tuple(dict.fromkeys(clean_name(name, "a risk group") for name in value))
