"""What GML, GraphML and node-link JSON share: nodes with ids and edges between them, all with attributes."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from dsdn_core.text import fold, quote
from dsdn_core.units import find_rate, parse_unit
from dsdn_topology.formats.draft import Draft, plural
from dsdn_topology.formats.values import (
    Heading,
    Properties,
    clean,
    clean_name,
    heading,
    parse_boolean,
    text_of,
)
from dsdn_topology.network import Router


@dataclass(slots=True)
class Record:
    """A node or an edge. Each attribute has its own line, for errors."""

    line: int
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    def put(self, key: str, value: object, line: int) -> None:
        # Case is kept in units, where it tells bits from bytes.
        key = key if heading(key).unit else fold(key)
        self.values[key] = value
        self.lines[key] = line

    def line_of(self, key: str) -> int:
        return self.lines.get(key, self.line)


def add_graph(draft: Draft, nodes: list[Record], edges: list[Record], directed: bool) -> None:
    ids: dict[str, int] = {}
    for node in nodes:
        with draft.source.at(node.line_of("id")):
            node_id = clean_name(node.values.get("id"), "the node's id")
            if node_id in ids:
                raise ValueError(
                    f"the id {quote(node_id)} is already on line {nodes[ids[node_id]].line_of('id')}"
                )
            ids[node_id] = draft.add_router(read_router(draft, node, _name(draft, node, node_id)))
    from_labels = 0
    for edge in edges:
        source, target = (_end(draft, edge, end, ids) for end in ("source", "target"))
        forward = read_properties(draft, edge)
        if forward.capacity_bps is None and (labelled := _labelled_speed(edge)):
            forward = replace(forward, capacity_bps=labelled[0])
            from_labels += labelled[1]
        with draft.source.at(edge.line):
            far_end = Heading("interface"), edge.values.get("target_interface"), draft.numbers
            backward = replace(forward, interface=None).with_value(*far_end)
            one_way = parse_boolean(edge.values.get("directed", str(directed)), "directed")
            draft.add_link(source, target, forward, None if one_way else backward)
    if from_labels:
        draft.notes.append(
            f"a bound or a range is the speed of {plural(from_labels, 'link')}; took its upper end"
        )


def _name(draft: Draft, node: Record, node_id: str) -> str:
    for key in ("label", "name"):
        with draft.source.at(node.line_of(key)):
            if label := clean(text_of(node.values.get(key) or "", f"the {key}")):
                return clean_name(label)
    # Outside the Zoo, an id that is not a number is the name.
    return f"n{node_id}" if re.fullmatch(r"-?\d+", node_id) else node_id


def read_router(draft: Draft, node: Record, name: str) -> Router:
    router = Router(name)
    for key, value in node.values.items():
        if value is None or value in ("", "None"):
            continue
        with draft.source.at(node.line_of(key)):
            match heading(key).meaning:
                case "latitude":
                    router = replace(router, latitude=draft.numbers.number(value, "latitude", -90, 90))
                case "longitude":
                    east = draft.numbers.number(value, "longitude", -360, 360)
                    router = replace(router, longitude=east if abs(east) <= 180 else (east + 180) % 360 - 180)
                case "site":
                    router = replace(router, site=clean_name(value, "a site"))
                case "drained":
                    router = replace(router, drained=parse_boolean(value, "drained"))
    placed = router.latitude is not None and router.longitude is not None
    return router if placed else replace(router, latitude=None, longitude=None)


def _end(draft: Draft, edge: Record, end: str, ids: dict[str, int]) -> int:
    with draft.source.at(edge.line_of(end)):
        node_id = clean_name(edge.values.get(end), f"the edge's {end}")
        if node_id not in ids:
            raise ValueError(f"unknown router: no node has the id {quote(node_id)}")
        return ids[node_id]


# Where an edge has several keys of one meaning, the later in this list wins; any other key beats them all.
_WEAK_KEYS = ("demand", "traffic", "volume", "rate", "cost", "weight")


def read_properties(draft: Draft, edge: Record, properties: Properties | None = None) -> Properties:
    properties = properties or Properties()
    keys = [(key, heading(key)) for key in edge.values if key not in _WEAK_KEYS]
    keys[:0] = [(key, heading(key)) for key in _WEAK_KEYS[3:] if key in edge.values]
    if "linkspeedraw" in edge.values:
        keys.append(("linkspeedraw", Heading("rate", 1)))
    elif re.fullmatch(r"\s*-?[\d.,]+\s*", str(edge.values.get("linkspeed"))):
        with draft.source.at(edge.line_of("linkspeedunits")):
            if unit := parse_unit(str(edge.values.get("linkspeedunits", ""))):
                keys.append(("linkspeed", Heading("rate", unit)))
    for key, meaning in keys:
        if meaning.meaning:
            with draft.source.at(edge.line_of(key)):
                properties = properties.with_value(meaning, edge.values[key], draft.numbers)
    return properties


def _labelled_speed(edge: Record) -> tuple[int, bool] | None:
    """The speed in the Zoo's free text, and whether that is only a bound or a range."""
    for key in ("linklabel", "linktype", "linknote", "label"):
        label = edge.values.get(key)
        if isinstance(label, str) and (bps := find_rate(label)) and bps <= 10**14:
            return bps, bool(re.search(r"[<>]|below|up to|\d\s*-\s*\d", label))
    return None
