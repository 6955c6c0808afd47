"""What the heading of a column, or the key of an attribute, says that it holds."""

import re
import unicodedata
from enum import IntEnum
from functools import lru_cache
from typing import Literal, NamedTuple

from dsdn_core.text import fold
from dsdn_core.units import parse_unit


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_SYNONYMS = {
    "source": "source src from a a_end node_a router_a site_a node1 node_1 router1 router_1 ingress origin "
    "source_node source_router src_node src_router from_node from_router headend local u",
    "target": "target dst dest destination to b z b_end z_end node_b node_z router_b router_z site_b site_z "
    "node2 node_2 router2 router_2 egress target_node target_router destination_node destination_router "
    "dst_node dst_router to_node to_router remote v",
    "rate": "capacity cap bandwidth bw speed link_speed link_capacity rate demand traffic volume",
    "metric": "metric igp igp_metric igp_weight igp_cost weight cost",
    "delay": "delay latency rtt",
    "distance": "distance dist length",
    "count": "count members member_count qty quantity links circuits number_of_links link_count lag_members "
    "lag_size bundle_size parallel parallel_links",
    "risk_groups": "risk_groups risk_group srlg srlgs srlg_id srlg_ids shared_risk_group shared_risk_groups",
    "tags": "tags tag link_tags admin_groups admin_group affinity affinities",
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

_CAPACITY = _set("capacity cap speed")
_EITHER = _set("bandwidth bw rate bitrate throughput")
_TRAFFIC = _set(
    "load loads traffic demand volume util utilisation utilization usage occupancy consumed flow offered "
    "carried peak avg average mean median percentile p95 p99 95th busy measured used rx tx inbound outbound "
    "auslastung verkehr trafic carga"
)
# Rates that are neither all of a link nor traffic.
_OTHER_RATES = _set(
    "free spare available avail unused remaining residual reserved reservable unreserved headroom "
    "error errors loss drop drops sampling growth"
)
_MONEY = _set(
    "price eur euro euros usd gbp chf nok sek dkk pln jpy cny inr aud cad brl mrc nrc opex capex fee"
)
_PERIODS = _set("month monthly mo year yearly annual yr annum")
_TIME = _set(
    "time timestamp ts date datetime epoch hour minute day week month year quarter period "
    "interval slot timeslot sample snapshot step timestep t"
)
_OF_TIME = _set("start end begin from of and utc gmt local unix stamp id index no number iso s ms min h")
_AMOUNTS = _set("bytes octets packets pkts pps kb mb gb tb kib mib gib tib")
# Words that leave the meaning of the rest as it is.
_FILLER = _set(
    "link links port line circuit interface if edge of the in total installed nominal physical "
    "max one way oneway propagation fibre fiber route cable span value"
)
_AVERAGES = _set("avg average mean min measured")
_IGP = _set("hops igp isis is ospf routing admin administrative l1 l2 level 1 2 wide")
_UNITS = {
    "delay": {
        **dict.fromkeys(("s", "sec", "secs", "seconds"), 1000.0),
        **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1.0),
        **dict.fromkeys(("us", "μs", "usec", "μsec", "microseconds"), 1e-3),
        **dict.fromkeys(("ns", "nsec", "nanoseconds"), 1e-6),
    },
    "distance": {
        **dict.fromkeys(("km", "kms", "kilometres", "kilometers"), 1.0),
        **dict.fromkeys(("m", "metres", "meters"), 1e-3),
        **dict.fromkeys(("mi", "mile", "miles"), 1.609344),
    },
}
_MONTHS = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?"
)
_MOMENT = re.compile(
    rf"\b\d{{1,2}}:\d\d\b|\b\d{{4}}[-/]\d\d?(?!\d)|\b\d\d?[-/.]\d\d?[-/.]\d{{2,4}}\b|\b({_MONTHS})\b"
    r"|\b(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b"
    r"|\b(q[1-4]|20\d\d)\b|\b(t|h|hour|day|week) ?\d+\b",
    re.IGNORECASE,
)


class Fit(IntEnum):
    """Of several columns with one meaning, the best fit is taken."""

    SURE = 0
    LIKELY = 1
    POSSIBLE = 2


class Heading(NamedTuple):
    """The unit is bit/s for a rate, milliseconds for a delay and kilometres for a distance."""

    meaning: str | None
    unit: float | None = None
    fit: Fit = Fit.SURE
    # For a rate, whether it is that of a link or of traffic, where the words tell.
    side: Literal["capacity", "traffic", None] = None
    round_trip: bool = False
    # Why the heading cannot be taken at its word.
    doubt: str = ""


def unit_of(meaning: str | None, text: str) -> float | None:
    text = text.strip("()[] ")
    return parse_unit(text) if meaning == "rate" else _UNITS.get(meaning or "", {}).get(fold(text))


def unit_in(text: str) -> int | None:
    """The unit of rate that a title or a heading mentions."""
    for word in re.findall(r"[a-zA-Z]+(?:/s(?:ec)?\b)?", unicodedata.normalize("NFKC", text[:1000]), re.I):
        if re.search(r"(ps|/s|/sec|[kmg]bits?)$", word.lower()) and (unit := parse_unit(word)):
            return unit
    return None


def is_moment(text: str) -> bool:
    """Whether the text holds a date or a time of day."""
    return bool(_MOMENT.search(text[:200]))


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).casefold())


@lru_cache(maxsize=1024)
def heading(text: str) -> Heading:
    """Understands `Capacity`, `capacity_gbps`, `Peak load (Mbit/s)`, `Delay [us]`, and `Mbps` alone."""
    text = unicodedata.normalize("NFKC", text[:100]).strip(" \t#")
    meaning, unit, aside = _synonym(text)
    if meaning in ("source", "target") and (own := unit_in(aside)):
        # As in `Ingress (Gbps)`.
        return Heading("rate", own, Fit.LIKELY, "traffic")
    if meaning not in (None, "rate", "metric", "delay", "distance"):
        return Heading(meaning)
    words = set(words_of(text))
    is_periodic = "cost" in words and words & _PERIODS
    if words & _MONEY or is_periodic or any(unicodedata.category(each) == "Sc" for each in text):
        return Heading(None)
    if words & {"metric", "cost", "weight"} or meaning == "metric":
        return _metric(words, aside)
    if words & {"delay", "latency", "rtt"}:
        return _measure("delay", words, aside, {"delay", "latency", "rtt", "round", "trip", "roundtrip"})
    if words & {"distance", "dist", "length", "km", "miles"}:
        return _measure("distance", words, aside, {"distance", "dist", "length"})
    if (unit := unit or unit_in(text)) or words & (_CAPACITY | _EITHER | _TRAFFIC | _AMOUNTS):
        return _rate(text, words, unit, named=meaning == "rate")
    return Heading("time") if words & _TIME and words <= _TIME | _OF_TIME else Heading(None)


def _synonym(text: str) -> tuple[str | None, float | None, str]:
    """A known name, with the unit or the words in brackets that follow it."""
    if meaning := _MEANINGS.get(fold(text)) or _MEANINGS.get("_".join(words_of(text))):
        return meaning, None, ""
    for gap in re.finditer(r"[ _-]in[ _-]|[\s_,-]*[(\[]|[\s_,-]+", text):
        stem, rest = text[: gap.start()], text[gap.end() :]
        meaning = _MEANINGS.get(fold(stem))
        is_rate = not meaning and set(words_of(stem)) & (_CAPACITY | _EITHER | _TRAFFIC)
        if unit := unit_of("rate" if is_rate else meaning, rest):
            return meaning, unit, ""
        if meaning and gap[0].endswith(("(", "[")):
            return meaning, None, rest.strip(")] ")
    return None, None, ""


def _metric(words: set[str], aside: str) -> Heading:
    rest = words - _FILLER - _IGP - {"metric", "cost", "weight"}
    if rest and not aside and rest != {"te"}:
        return Heading(None)
    if rest:
        doubt = "may be a price" if "cost" in words and aside else ""
        return Heading("metric", None, Fit.POSSIBLE, doubt=doubt)
    return Heading("metric", None, Fit.SURE if words & (_IGP | {"metric"}) else Fit.LIKELY)


def _measure(meaning: str, words: set[str], aside: str, names: set[str]) -> Heading:
    units = _UNITS[meaning]
    unit = next((units[word] for word in sorted(words) if word in units), None)
    rest = words - _FILLER - names - set(units)
    if rest and not aside and not (unit and rest <= _AVERAGES):
        return Heading(None)
    round_trip = bool(words & {"rtt", "trip", "roundtrip"})
    doubt = f"names no unit of {meaning} that dsdn knows" if rest - _AVERAGES and not unit else ""
    return Heading(meaning, unit, Fit.LIKELY if rest or round_trip else Fit.SURE, None, round_trip, doubt)


def _rate(text: str, words: set[str], unit: float | None, named: bool) -> Heading:
    if words & _OTHER_RATES or "%" in text or words & {"percent", "pct"}:
        return Heading(None, unit, Fit.POSSIBLE)
    has_direction = "out" in words or re.search(r"(?i)^in\b(?! \w+(ps|/s)$)|\bin\W*\(|ps\W+in$", text)
    side: Literal["capacity", "traffic", None] = None
    if words & (_TRAFFIC | _AMOUNTS if not unit else _TRAFFIC) or has_direction:
        side = "traffic"
    if words & _CAPACITY and not words & _TRAFFIC - {"peak", "traffic"}:
        side = "capacity"
    known = _CAPACITY | _EITHER | _TRAFFIC | _FILLER | {"s", "sec", "per", "second"}
    rest = {word for word in words - known if not parse_unit(word)}
    doubt = "is an amount, not a rate" if words & _AMOUNTS and not unit else ""
    if re.search(r"[(\[].*\b(x ?\d|\d+ ?[kmgt])", text, re.IGNORECASE):
        doubt = "seems to count in multiples of a unit"
    if doubt or (side == "capacity" and words & _TRAFFIC):
        return Heading("rate", unit, Fit.POSSIBLE, side, doubt=doubt)
    if not rest or named:
        is_plain = side or words & {"bandwidth", "bw"}
        return Heading("rate", unit, Fit.SURE if is_plain else Fit.LIKELY, side)
    return (
        Heading("rate", unit, Fit.POSSIBLE, side) if unit or side or "bandwidth" in words else Heading(None)
    )
