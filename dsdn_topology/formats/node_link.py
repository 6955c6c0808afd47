"""Node-link JSON, as networkx and d3 write it."""

import json
import re

from dsdn_core.text import Source
from dsdn_core.yaml_file import Mapping, Plain, Sequence, is_null
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.graph import Record, add_graph
from dsdn_topology.formats.values import clean, parse_boolean

_ESCAPE = re.compile(r"(\\ud[89ab]\w\w\\ud[c-f]\w\w)|\\.", re.IGNORECASE)


def as_yaml(source: Source) -> Source:
    """JSON goes through the YAML reader for its line numbers and limits. Only surrogate pairs differ."""

    def join_pair(escape: re.Match[str]) -> str:
        with source.at(None):
            return str(json.loads(f'"{escape[1]}"')) if escape[1] else escape[0]

    return Source(source.name, _ESCAPE.sub(join_pair, source.text))


def record_of(mapping: Mapping) -> Record:
    record = Record(mapping.line)
    for key, value in mapping.items():
        if not is_null(value):
            record.put(key, value, mapping.lines[key])
    return record


def read_node_link(draft: Draft, document: Mapping) -> None:
    top = record_of(document)
    nodes = _records(draft, top, "nodes")
    edges = _records(draft, top, "links" if "links" in top.values else "edges")
    for index, node in enumerate(nodes):
        _complete(node, index)
    # d3, and networkx before 2.0, refer to nodes by position.
    ends = [(edge, end) for edge in edges for end in ("source", "target")]
    ids = {str(node.values["id"]) for node in nodes}
    positions = {str(index): node.values["id"] for index, node in enumerate(nodes)}
    if ids.isdisjoint(positions) and all(str(edge.values.get(end)) in positions for edge, end in ends):
        for edge, end in ends:
            edge.values[end] = positions[edge.values[end]]
    if isinstance(graph := top.values.get("graph"), Mapping) and isinstance(graph.get("name"), str):
        draft.name = clean(graph["name"]) or draft.name
    with draft.source.at(top.line_of("directed")):
        directed = parse_boolean(top.values.get("directed", "false"), "directed")
    add_graph(draft, nodes, edges, directed)


def _records(draft: Draft, top: Record, key: str) -> list[Record]:
    items = top.values.get(key)
    if not isinstance(items, Sequence):
        raise draft.source.error(
            top.line_of(key), "expected a list of `nodes`, and one of `links` or `edges`"
        )
    for item, line in zip(items, items.lines, strict=True):
        if not isinstance(item, Mapping):
            raise draft.source.error(line, f"each of the {key} must be an object")
    records = [record_of(item) for item in items]
    for record in records:
        for name in ("id", "source", "target"):
            # networkx writes a tuple, as in a grid, as a list.
            if isinstance(parts := record.values.get(name), Sequence):
                record.values[name] = ",".join(map(str, parts))
    return records


def _complete(node: Record, index: int) -> None:
    values = node.values
    values.setdefault("id", values.get("name", Plain(index)))
    if not isinstance(values["id"], Plain):
        values.setdefault("name", values["id"])
    match values.get("pos"):
        case [str(east), str(north)] if _within(east, 180) and _within(north, 90):
            values.setdefault("longitude", east)
            values.setdefault("latitude", north)


def _within(number: str, bound: int) -> bool:
    return bool(re.fullmatch(r"-?\d+(\.\d+)?", number)) and abs(float(number)) <= bound
