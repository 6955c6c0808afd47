"""The leaves of link probes, which are not OpenConfig's."""

from collections.abc import Callable, Mapping
from typing import Any

from dsdn_core import limits
from dsdn_router import link_probes
from dsdn_router.gnmi.paths import Keys, Leaf, Value
from dsdn_router.link_probes import LinkProbes, ProbeSettings

_CONTAINER = "openconfig-interfaces:interfaces/interface[name]/dsdn-router:link-probes"
_LABELS = range(limits.MIN_LABEL, limits.MAX_LABEL + 1)
_RANGES = {
    "out_label": _LABELS,
    "back_label": _LABELS,
    "interval_ms": range(link_probes.MIN_INTERVAL_MS, link_probes.MAX_INTERVAL_MS + 1),
    "multiplier": range(link_probes.MIN_MULTIPLIER, link_probes.MAX_MULTIPLIER + 1),
}


def _leaf(path: str, value_of: Callable[[LinkProbes, str], Value | None]) -> Leaf:
    def read(state: Any) -> dict[Keys, Value]:
        forwarder = state.forwarder
        if (probes := forwarder.link_probes) is None:
            return {}
        values = {
            name: value_of(probes, name) for name, each in forwarder.interfaces.items() if not each.loopback
        }
        return {(name,): value for name, value in values.items() if value is not None}

    return Leaf(f"{_CONTAINER}/{path}", read)


def _setting(field: str) -> Leaf:
    return _leaf(
        f"config/{_spelt(field)}", lambda probes, name: getattr(probes.settings(name), field) or None
    )


def _spelt(field: str) -> str:
    return field.replace("_", "-")


# The field of ProbeSettings that each sets.
SETTINGS: Mapping[Leaf, str] = {_setting(field): field for field in ProbeSettings._fields}

LEAVES = (
    *SETTINGS,
    _leaf("state/status", lambda probes, name: probes.reading(name).status),
    _leaf("state/mtu", lambda probes, name: probes.reading(name).mtu),
    # Among the counters, so that an ON_CHANGE subscriber hears of it at most once a second.
    _leaf("state/counters/round-trip-us", lambda probes, name: probes.reading(name).round_trip_us),
    _leaf("state/counters/counted", lambda probes, name: probes.reading(name).counted or None),
    _leaf("state/counters/lost", lambda probes, name: probes.reading(name).lost or None),
    _leaf("state/counters/failures", lambda probes, name: probes.reading(name).failures),
)


def change(probes: LinkProbes | None, name: str, field: str, value: object) -> Callable[[], None]:
    """A value of None is the default. Raises ValueError for a wrong one."""
    if value is None:
        number = getattr(ProbeSettings(), field)
    elif probes is None:
        raise ValueError("this forwarder sends no link probes")
    elif not str(value).isdecimal() or (number := int(str(value))) not in _RANGES[field]:
        raise ValueError(f"`{_spelt(field)}` is from {_RANGES[field][0]} to {_RANGES[field][-1]}")

    def make() -> None:
        if probes:
            probes.configure(name, probes.settings(name)._replace(**{field: number}))

    return make
