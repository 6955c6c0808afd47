"""A SetRequest as changes to interfaces, all checked before any is made."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from pygnmi.spec.v080 import gnmi_pb2

from dsdn_router.config import MAX_SPEED_BPS
from dsdn_router.gnmi import link_probes
from dsdn_router.gnmi.encoding import read_value
from dsdn_router.gnmi.model import ENABLED, LAG_SPEED, MEGABIT, PORT_SPEED, PORT_SPEEDS, State
from dsdn_router.gnmi.paths import Leaf, Selection, local_name, select, show

Change = Callable[[], None]

_WRITABLE = (ENABLED, PORT_SPEED, LAG_SPEED, *link_probes.SETTINGS)
_DEFAULT = object()


def plan(request: Any, state: State) -> list[Change]:
    """Raises LookupError for a path that cannot be set, and ValueError for a wrong value."""
    changes = []
    for path in request.delete:
        changes += _defaults(request.prefix, path, state)
    for update in request.replace:
        changes += _defaults(request.prefix, update.path, state) + _writes(request.prefix, update, state)
    for update in request.update:
        changes += _writes(request.prefix, update, state)
    # Only the last word on each setting is acted on, so that a replace does not flap a link.
    return list(dict(changes).values())


def _defaults(prefix: Any, path: Any, state: State) -> list[tuple[object, Change]]:
    return [
        _change(selection.leaf, name, _DEFAULT, state)
        for selection in _writable(prefix, path)
        for name in _interfaces(selection, state)
    ]


def _writes(prefix: Any, update: Any, state: State) -> list[tuple[object, Change]]:
    changes = []
    for below, value in _leaves([], read_value(update.val)):
        path = gnmi_pb2.Path(origin=update.path.origin, elem=[*update.path.elem, *below])
        if below and local_name(below[-1].name) == "name":
            continue
        selection = _writable(prefix, path)[0]
        if selection.depth < len(selection.leaf.elements):
            raise ValueError(f"{show(prefix, path)} is not a leaf, so it takes a JSON object")
        if not (names := _interfaces(selection, state)):
            raise LookupError(f"{show(prefix, path)}: there is no such interface")
        changes += [_change(selection.leaf, name, value, state) for name in names]
    return changes


def _leaves(below: list[Any], value: object) -> Iterator[tuple[list[Any], object]]:
    if not isinstance(value, dict) or len(below) > len(PORT_SPEED.elements):
        yield below, value
        return
    for name, child in value.items():
        if isinstance(child, list) and all(isinstance(entry, dict) and "name" in entry for entry in child):
            for entry in child:
                step = gnmi_pb2.PathElem(name=name, key={"name": str(entry["name"])})
                yield from _leaves([*below, step], entry)
        else:
            yield from _leaves([*below, gnmi_pb2.PathElem(name=name)], child)


def _writable(prefix: Any, path: Any) -> list[Selection]:
    if not (selections := select(_WRITABLE, prefix, path)):
        raise LookupError(
            f"{show(prefix, path)} cannot be set; an interface's config/enabled, "
            "ethernet/config/port-speed, aggregation/config/lag-speed and link-probes/config can"
        )
    return selections


def _interfaces(selection: Selection, state: State) -> list[str]:
    wanted = selection.keys[0] if selection.keys else None
    if wanted is None:
        # A forgotten key would otherwise shut every port, the one that the client came by too.
        raise ValueError("name the interface, as in /interfaces/interface[name=eth1]")
    return [wanted] if wanted in state.forwarder.interfaces else []


def _change(leaf: Leaf, name: str, value: object, state: State) -> tuple[object, Change]:
    """The setting, and what changes it."""
    if field := link_probes.SETTINGS.get(leaf):
        wanted = None if value is _DEFAULT else value
        return (field, name), link_probes.change(state.forwarder.link_probes, name, field, wanted)
    if leaf is not ENABLED:
        return ("speed", name), partial(state.settings.set_speed, name, _speed_bps(leaf, value))
    if value is not _DEFAULT and not isinstance(value, bool):
        raise ValueError("`enabled` is true or false")
    return ("enabled", name), partial(state.settings.set_enabled, name, bool(value))


def _speed_bps(leaf: Leaf, value: object) -> int | None:
    if value is _DEFAULT:
        return None
    if leaf is PORT_SPEED:
        if (name := local_name(str(value))) not in PORT_SPEEDS:
            raise ValueError(f"`port-speed` is one of {', '.join(PORT_SPEEDS)}")
        return PORT_SPEEDS[name]
    if not str(value).isdecimal() or int(str(value)) * MEGABIT > MAX_SPEED_BPS:
        raise ValueError(f"`lag-speed` is a whole number of Mbit/s, up to {MAX_SPEED_BPS // MEGABIT}")
    return int(str(value)) * MEGABIT
