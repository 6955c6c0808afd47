"""containerlab's `*.clab.yml`. Link `vars` and `labels` may give what the format has no field for."""

import os
import re
from typing import Any

from dsdn_core.text import Source, quote
from dsdn_core.yaml_file import Mapping, Sequence, is_null, parse_yaml
from dsdn_topology.formats.attributes import Attributes, Record
from dsdn_topology.formats.direction import agree
from dsdn_topology.formats.draft import LONGEST_LISTS, Draft, plural
from dsdn_topology.formats.graph import read_router
from dsdn_topology.formats.headings import heading
from dsdn_topology.formats.node_link import record_of
from dsdn_topology.formats.values import Names, Properties, clean, clean_name

START = re.compile(r"""^["']?topology["']?\s*:""", re.IGNORECASE | re.MULTILINE)
_VARIABLE = re.compile(r"\$(?:\$|(\w+)|\{(\w+)(?:(:?)([-=+])([^}\n]*))?\})")
# Each router may have sidecars and a host.
_LONGEST_LISTS = LONGEST_LISTS | {"nodes": 4 * LONGEST_LISTS["nodes"]}
_LISTS = ("risk_groups", "tags")
_OUTSIDE = ("host", "mgmt-net", "macvlan")
_BRIDGES = ("bridge", "ovs-bridge")
# A node's name must suit a container; this label holds the router's real one.
_NAME_LABEL = "dsdn_name"


def _expand(variable: re.Match[str]) -> str:
    bare, braced, colon, operator, word = variable.groups()
    if not (bare or braced):
        return "$"
    value = os.environ.get(bare or braced)
    is_set = bool(value) if colon else value is not None
    if operator == "+":
        return word if is_set else ""
    return value or "" if is_set else word if operator else variable[0]


def read_containerlab(draft: Draft) -> None:
    source = draft.source
    top = _section(
        source, parse_yaml(Source(source.name, _VARIABLE.sub(_expand, source.text)), _LONGEST_LISTS), 1
    )
    if isinstance(name := top.values.get("name"), str):
        draft.name = clean(name) or draft.name
    topology = _below(source, top, "topology")
    nodes = _mapping(source, topology.values.get("nodes"), topology.line_of("nodes"))
    routers = _add_routers(draft, topology, nodes)
    links = topology.values.get("links", Sequence())
    if not isinstance(links, Sequence):
        raise source.error(topology.line_of("links"), "`links` must be a list")
    names = Names("node", nodes)
    attributes, outside = Attributes(draft), 0
    for link, line in zip(links, links.lines, strict=True):
        outside += not _add_link(draft, _section(source, link, line), names, routers, attributes)
    agree(draft, directed=False)
    attributes.say()
    if outside:
        draft.notes.append(f"left out {plural(outside, 'link')} to the host or to nothing")


def _mapping(source: Source, value: object, line: int) -> Mapping:
    if is_null(value):
        return Mapping(line)
    if not isinstance(value, Mapping):
        raise source.error(line, "expected `key: value` lines here")
    return value


def _section(source: Source, value: object, line: int) -> Record:
    return record_of(_mapping(source, value, line))


def _below(source: Source, parent: Record, key: str) -> Record:
    return _section(source, parent.values.get(key), parent.line_of(key))


def _layers(source: Source, topology: Record, node: Record) -> list[Record]:
    """Where a node's settings come from, strongest first: itself, its group, its kind, the defaults."""
    layers = [node, _below(source, topology, "defaults")]
    for setting, table in ("group", "groups"), ("kind", "kinds"):
        entries = _mapping(source, topology.values.get(table), topology.line_of(table))
        if (name := _setting(layers, setting)) in entries:
            layers.insert(-1, _section(source, entries[name], entries.lines[name]))
    return layers


def _setting(layers: list[Record], key: str) -> str:
    return next((str(layer.values[key]).strip() for layer in layers if key in layer.values), "")


def _extras(source: Source, layers: list[Record], end: int | None = None) -> Record:
    """`labels` and `vars`, less any `dsdn.` before a key. On a link, a pair has a value for each end."""
    merged = Record(layers[0].line)
    for extras in (_below(source, layer, key) for layer in reversed(layers) for key in ("labels", "vars")):
        for written, value in extras.values.items():
            key = re.sub(r"^dsdn[._](?!name$)", "", written).replace("dsdn.", "dsdn_")
            is_pair = isinstance(value, Sequence) and len(value) == 2 and heading(key).meaning not in _LISTS
            merged.put(key, value[end] if is_pair and end is not None else value, extras.line_of(written))
    return merged


def _add_routers(draft: Draft, topology: Record, nodes: Mapping) -> list[int | None]:
    """Each node's router. A sidecar has that of the node whose network it shares."""
    source = draft.source
    own: dict[str, int] = {}
    hosts: dict[str, str] = {}
    bridges = 0
    for name, body in nodes.items():
        layers = _layers(source, topology, _section(source, body, nodes.lines[name]))
        if (mode := _setting(layers, "network_mode")).startswith("container:"):
            hosts[name] = mode.removeprefix("container:")
            continue
        bridges += _setting(layers, "kind").lower() in _BRIDGES
        extras = _extras(source, layers)
        if extras.values.get("role") == "traffic":
            continue
        with source.at(nodes.lines[name]):
            router_name = clean_name(extras.values.get(_NAME_LABEL, name))
            own[name] = draft.add_router(read_router(draft, extras, router_name))
    if bridges:
        draft.notes.append(f"{plural(bridges, 'bridge')} taken as a router, since links are point to point")
    return [own.get(hosts.get(name, name)) for name in nodes]


def _add_link(
    draft: Draft, link: Record, names: Names, routers: list[int | None], attributes: Attributes
) -> bool:
    """False for a link that leaves the lab."""
    source, endpoints = draft.source, link.values.get("endpoints")
    if endpoints is None and "endpoint" in link.values:
        return False
    if not isinstance(endpoints, Sequence) or len(endpoints) != 2:
        raise source.error(link.line_of("endpoints"), "a link needs two `endpoints`")
    ends: list[tuple[int, Properties]] = []
    for end, (endpoint, line) in enumerate(zip(endpoints, endpoints.lines, strict=True)):
        with source.at(line):
            own = _endpoint(source, endpoint, line)
            node = clean_name(own.values.get("node"), "the endpoint's node")
            if (node in _OUTSIDE and names.get(node) is None) or (router := routers[names[node]]) is None:
                return False
            named = Properties(interface=clean_name(own.values.get("interface"), "the endpoint's interface"))
            ends.append((router, attributes.read(_extras(source, [own, link], end), named)))
    with source.at(link.line):
        draft.add_link(ends[0][0], ends[1][0], ends[0][1], ends[1][1])
    return True


def _endpoint(source: Source, endpoint: Any, line: int) -> Record:
    if not isinstance(endpoint, str):
        return _section(source, endpoint, line)
    node, colon, interface = endpoint.partition(":")
    if not colon:
        raise ValueError(f"expected NODE:INTERFACE, not {quote(endpoint)}")
    return Record(line, {"node": node, "interface": interface})
