"""What GML, GraphML and node-link JSON share: nodes with ids and edges between them, all with attributes."""

import re
from dataclasses import replace

from dsdn_core.text import quote
from dsdn_core.units import find_rate
from dsdn_topology.formats.attributes import Attributes, Record
from dsdn_topology.formats.coordinates import settle_coordinates
from dsdn_topology.formats.direction import is_graph_directed
from dsdn_topology.formats.draft import Draft, plural
from dsdn_topology.formats.headings import Heading, heading
from dsdn_topology.formats.values import Properties, clean, clean_name, is_placeholder, parse_boolean, text_of
from dsdn_topology.network import Router

_FARTHEST = 10**18


def add_graph(
    draft: Draft, nodes: list[Record], edges: list[Record], directed: bool | None, drawn: bool = False
) -> None:
    """`directed` is None where the file does not say. If `drawn`, coordinates were called x and y."""
    ids = draft.ids
    for node in nodes:
        with draft.source.at(node.line_of("id")):
            node_id = clean_name(node.values.get("id"), "the node's id")
            if node_id in ids:
                raise ValueError(
                    f"the id {quote(node_id)} is already on line {nodes[ids[node_id]].line_of('id')}"
                )
            router = read_router(draft, node, _name(draft, node, node_id), on_globe=False)
            ids[node_id] = draft.add_router(
                replace(router, site=None)
                if is_placeholder(router.site or "") and router.site != "NA"
                else router
            )
    settle_coordinates(draft, [_line_of_place(node) for node in nodes], named=not drawn)
    entries = [
        (edge.line, _end(draft, edge, "source", ids), _end(draft, edge, "target", ids)) for edge in edges
    ]
    directed = is_graph_directed(draft, entries, directed)
    attributes, from_labels = Attributes(draft), 0
    for edge, (_, source, target) in zip(edges, entries, strict=True):
        is_placed = all(draft.routers[end].latitude is not None for end in (source, target))
        forward = attributes.read(edge, Properties(), is_placed)
        if forward.capacity_bps is None and attributes.reads_speeds and (labelled := _labelled_speed(edge)):
            forward = replace(forward, capacity_bps=labelled[0])
            from_labels += labelled[1]
        with draft.source.at(edge.line):
            far_end = Heading("interface"), edge.values.get("target_interface"), draft.numbers
            backward = replace(forward, interface=None).with_value(*far_end)
            one_way = parse_boolean(edge.values.get("directed", str(directed)), "directed")
            draft.add_link(source, target, forward, None if one_way else backward)
    attributes.say()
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


def _line_of_place(node: Record) -> int:
    return next((node.line_of(key) for key in node.values if heading(key).meaning == "latitude"), node.line)


def read_router(draft: Draft, node: Record, name: str, on_globe: bool = True) -> Router:
    """Unless `on_globe`, the coordinates may be any numbers, for `settle_coordinates` to judge."""
    router = Router(name)
    most_north, most_east = (90, 360) if on_globe else (_FARTHEST, _FARTHEST)
    for key, value in node.values.items():
        if value is None or value in ("", "None"):
            continue
        with draft.source.at(node.line_of(key)):
            match heading(key).meaning:
                case "latitude":
                    north = draft.numbers.number(value, "latitude", -most_north, most_north)
                    router = replace(router, latitude=north)
                case "longitude":
                    east = draft.numbers.number(value, "longitude", -most_east, most_east)
                    wraps = on_globe and abs(east) > 180
                    router = replace(router, longitude=(east + 180) % 360 - 180 if wraps else east)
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


def _labelled_speed(edge: Record) -> tuple[int, bool] | None:
    """The speed in the Zoo's free text, and whether that is only a bound or a range."""
    for key in ("linklabel", "linktype", "linknote", "label"):
        label = edge.values.get(key)
        if isinstance(label, str) and (bps := find_rate(label)) and bps <= 10**14:
            return bps, bool(re.search(r"[<>]|below|up to|\d ?[kmgKMG]?(b\S*)?\s*(-|–|to)\s*\d", label))
    return None
