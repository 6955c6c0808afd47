"""Our own YAML, which holds all that a Network does. `docs/files.md` describes it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import yaml

from dsdn_core.classes import CLASS_NAMES, DEFAULT_CLASS
from dsdn_core.text import Source, fold, quote, suggest
from dsdn_core.yaml_file import Mapping, Sequence, is_null
from dsdn_topology.formats.attributes import Record
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.graph import read_router
from dsdn_topology.formats.headings import Heading
from dsdn_topology.formats.values import (
    Names,
    Properties,
    check_classes,
    clean_name,
    parse_boolean,
    text_of,
)
from dsdn_topology.network import Link, Network, Router

VERSION = 1

_TOP = ("version", "name", "defaults", "routers", "links", "classes", "demands")
_ROUTER = ("name", "latitude", "longitude", "site", "drained")
_PROPERTIES = {
    "capacity": Heading("rate", 1),
    "metric": Heading("metric"),
    "delay_ms": Heading("delay", 1),
    "risk_groups": Heading("risk_groups"),
    "tags": Heading("tags"),
    "interface": Heading("interface"),
    "drained": Heading("drained"),
}
_LINK = ("source", "target", *_PROPERTIES, "reverse", "directed")
_DEMAND = ("source", "target", "rate", "class")
_NAME_KEYS = ("name", "source", "target")


def read_entry(source: Source, entry: Any, line: int, keys: tuple[str, ...]) -> Record:
    """A mapping with some of these keys, or a list of their values in order."""
    if isinstance(entry, Sequence) and len(entry) <= len(keys):
        return Record(line, dict(zip(keys, entry, strict=False)))
    if not isinstance(entry, Mapping):
        raise source.error(line, f"expected `key: value` pairs, from: {', '.join(keys)}")
    record = Record(line)
    for written, value in entry.items():
        key, line = written if written in keys else fold(written), entry.lines[written]
        if key not in keys:
            raise source.error(line, f"unknown key {quote(written)}{suggest(written, keys)}")
        if key in record.lines:
            raise source.error(line, f"the key {quote(key)} is already on line {record.lines[key]}")
        record.lines[key] = line
        if key in _NAME_KEYS or not is_null(value):
            record.values[key] = value
    return record


def read_list(source: Source, parent: Record, key: str) -> Iterator[tuple[Any, int]]:
    items = parent.values.get(key, Sequence())
    if not isinstance(items, Sequence):
        raise source.error(parent.line_of(key), f"`{key}` must be a list")
    return zip(items, items.lines, strict=True)


def check_version(source: Source, top: Record) -> None:
    if (version := str(top.values.get("version", VERSION)).strip()) != str(VERSION):
        cause = f"the file is of version {quote(version)}; this dsdn reads version {VERSION}"
        raise source.error(top.line_of("version"), cause)


def read_top(source: Source, document: Mapping) -> Record:
    # A newer file has keys that we do not know, and its version is the better thing to complain of.
    check_version(source, Record(document.line, document, document.lines))
    top = read_entry(source, document, document.line, _TOP)
    check_version(source, top)
    return top


def read_topology(draft: Draft, top: Record) -> None:
    source = draft.source
    if top.values.get("name"):
        with source.at(top.line_of("name")):
            draft.name = clean_name(top.values["name"], "the name")
    for entry in _router_entries(source, top):
        with source.at(entry.line_of("name")):
            draft.add_router(
                read_router(draft, entry, clean_name(entry.values.get("name"), "the router's name"))
            )
    names = draft.names()
    defaults = _nested(draft, top, "defaults", Properties())
    for item, line in read_list(source, top, "links"):
        link = read_entry(source, item, line, _LINK)
        forward = _properties(draft, link, defaults)
        backward = _nested(draft, link, "reverse", replace(forward, interface=None))
        if isinstance(link.values.get("risk_groups"), str):
            draft.saw_groups(forward, link.line_of("risk_groups"))
        ends = find_name(source, link, "source", names), find_name(source, link, "target", names)
        with source.at(link.line_of("directed")):
            directed = parse_boolean(link.values.get("directed", "false"), "directed")
            if directed and "reverse" in link.values:
                raise ValueError("a `directed` link has no `reverse`")
            draft.add_link(*ends, forward, None if directed else backward)


def _router_entries(source: Source, top: Record) -> Iterator[Record]:
    if isinstance(routers := top.values.get("routers"), Mapping):
        for name, body in routers.items():
            entry = read_entry(source, Mapping() if is_null(body) else body, routers.lines[name], _ROUTER[1:])
            entry.values["name"] = name
            yield entry
        return
    for item, line in read_list(source, top, "routers"):
        yield (
            Record(line, {"name": item}) if isinstance(item, str) else read_entry(source, item, line, _ROUTER)
        )


def find_name(source: Source, record: Record, key: str, names: Names) -> int:
    try:
        return names[text_of(record.values.get(key), f"`{key}`")]
    except ValueError as error:
        raise source.error(record.line_of(key), error) from None


def _properties(draft: Draft, record: Record, properties: Properties) -> Properties:
    for key, value in record.values.items():
        if key in _PROPERTIES:
            with draft.source.at(record.line_of(key)):
                properties = properties.with_value(_PROPERTIES[key], value, draft.numbers)
    return properties


def _nested(draft: Draft, parent: Record, key: str, properties: Properties) -> Properties:
    entry = read_entry(
        draft.source, parent.values.get(key, Mapping()), parent.line_of(key), tuple(_PROPERTIES)
    )
    return _properties(draft, entry, properties)


def read_demands(rows: DemandRows, top: Record) -> None:
    source = rows.source
    if "demands" not in top.values:
        raise source.error(top.line, "the file has no `demands`")
    with source.at(top.line_of("classes")):
        if classes := check_classes([name for name, _ in read_list(source, top, "classes")]):
            rows.use_classes(classes)
    for item, line in read_list(source, top, "demands"):
        demand = read_entry(source, item, line, _DEMAND)
        ends = (
            find_name(source, demand, "source", rows.sources),
            find_name(source, demand, "target", rows.targets),
        )
        kind = (
            find_name(source, demand, "class", rows.classes)
            if "class" in demand.values
            else rows.default_class
        )
        try:
            rows.add(*ends, kind, rows.rate(text_of(demand.values.get("rate"), "`rate`"), 1))
        except ValueError as error:
            raise source.error(demand.line_of("rate"), error) from None


def to_yaml(network: Network) -> str:
    """Reading this back gives an equal Network, with nothing left to assume."""
    lines = [f"version: {VERSION}", f"name: {_scalar(network.name)}", "routers:"]
    lines += [f"  - {_flow(_router_values(router))}" for router in network.routers]
    lines.append("links:" if network.links else "links: []")
    lines += [f"  - {_flow(values)}" for values in _link_values(network)]
    if (demands := network.demands) is not None:
        if demands.class_names != CLASS_NAMES:
            lines.append(f"classes: {_flow(demands.class_names)}")
        lines.append("demands:  # source, target, rate, class" if len(demands) else "demands: []")
        written = {name: _scalar(name) for name in network.targets + demands.class_names}
        lines += [
            f"  - [{written[source]}, {written[target]}, {_rate(bps)}"
            + ("]" if kind == DEFAULT_CLASS else f", {written[kind]}]")
            for source, target, kind, bps in network.demand_rows()
        ]
    return "\n".join(lines) + "\n"


def _router_values(router: Router) -> dict[str, object]:
    values = {key: getattr(router, key) for key in _ROUTER}
    return {key: value for key, value in values.items() if value is not None and value is not False}


def _link_values(network: Network) -> Iterator[dict[str, object]]:
    for index, link in enumerate(network.links):
        if link.reverse == index - 1:
            continue
        forward = _property_values(link)
        values: dict[str, object] = {
            "source": network.names[link.source],
            "target": network.names[link.target],
        }
        values |= {
            key: value for key, value in forward.items() if value not in (None, ()) and value is not False
        }
        if link.reverse != index + 1:
            yield values | {"directed": True}
            continue
        inherited = forward | {"interface": None}
        backward = _property_values(network.links[index + 1])
        differences = {key: value for key, value in backward.items() if value != inherited[key]}
        yield values | {"reverse": differences} if differences else values


def _property_values(link: Link) -> dict[str, object]:
    values = (
        _Rate(link.capacity_bps),
        link.metric,
        link.delay_ms,
        link.risk_groups,
        link.tags,
        link.interface,
        link.drained,
    )
    return dict(zip(_PROPERTIES, values, strict=True))


class _Rate(int):
    pass


def _rate(bps: int) -> str:
    for prefix, unit in ("G", 10**9), ("M", 10**6), ("k", 10**3):
        if bps and bps % unit == 0:
            return f"{bps // unit}{prefix}"
    return str(int(bps))


def _flow(value: object) -> str:
    match value:
        case dict():
            return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
        case tuple():
            return "[" + ", ".join(map(_flow, value)) + "]"
        case str():
            return _scalar(value)
        case _Rate():
            return _rate(value)
    return str(value).lower()


def _scalar(text: str) -> str:
    """Quoted wherever another YAML reader might take it for more than text."""
    if re.fullmatch(r"[^\W\d][\w ./-]*\w", text) and not re.fullmatch(
        r"(?i)yes|no|on|off|true|false|null", text
    ):
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=1 << 20).strip()
