"""Numbers and lists as a person would say them."""

from collections.abc import Iterable

from dsdn_core import text
from dsdn_core.units import format_rate

rate = format_rate
some = text.some


def percent(fraction: float) -> str:
    return "<1%" if 0 < fraction < 0.005 else f"{fraction:.0%}"


def duration(seconds: float) -> str:
    minutes, seconds = divmod(max(int(seconds), 0), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d {hours}h"
    if hours:
        return f"{hours}h {minutes}m"
    return f"{minutes}m {seconds}s" if minutes else f"{seconds}s"


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def route(routers: Iterable[str]) -> str:
    return " → ".join(routers)


def label_stack(labels: Iterable[int]) -> str:
    return " ".join(map(str, labels)) or "none"
