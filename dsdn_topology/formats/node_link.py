"""Node-link JSON, as networkx and d3 write it."""

import json
import re

from dsdn_core.text import Source
from dsdn_core.yaml_file import Mapping, Plain, Sequence, is_null
from dsdn_topology.formats.attributes import Record
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.graph import add_graph
from dsdn_topology.formats.headings import heading
from dsdn_topology.formats.values import clean, parse_boolean, text_of

_NUMBER = re.compile(r"-?\d{1,12}(\.\d+)?(e-\d+)?")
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
    drawn = [_complete(node, index) for index, node in enumerate(nodes)]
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
        directed = parse_boolean(top.values["directed"], "directed") if "directed" in top.values else None
    add_graph(draft, nodes, edges, directed, any(drawn))


def find_demands(document: Mapping) -> Record | None:
    """Whichever of the document and its `graph` has `demands`."""
    top = record_of(document)
    graph = [record_of(graph)] if isinstance(graph := top.values.get("graph"), Mapping) else []
    return next((each for each in (top, *graph) if each.values.get("demands")), None)


def read_demands(rows: DemandRows, holder: Record) -> None:
    """`{source: {target: rate}}`, as TopoHub has them, or a list. Routers go by id, or else by name."""
    source, demands, ids = rows.source, holder.values["demands"], rows.network.ids

    def add(
        line: int, ends: tuple[object, object], rate: object, kind: object = None, unit: float | None = None
    ) -> None:
        with source.at(line):
            a, b = (text_of(end, "a demand's router") for end in ends)
            own = rows.default_class if kind is None else rows.classes[text_of(kind, "the class")]
            bps = rows.rate(text_of(rate, "a demand's rate"), unit or rows.options.demand_unit)
            rows.add(
                ids[a] if a in ids else rows.sources[a], ids[b] if b in ids else rows.targets[b], own, bps
            )

    if isinstance(demands, Mapping) and all(isinstance(each, Mapping) for each in demands.values()):
        for origin, targets in demands.items():
            for target, rate in targets.items():
                add(targets.lines[target], (origin, target), rate)
        return
    if not isinstance(demands, Sequence):
        raise source.error(
            holder.line_of("demands"), "expected `demands` as a list, or by source and then target"
        )
    for item, line in zip(demands, demands.lines, strict=True):
        if isinstance(item, Sequence) and len(item) in (3, 4):
            add(line, (item[0], item[1]), *item[2:])
            continue
        with source.at(line):
            keys = (
                [(heading("rate" if key == "value" else key), value) for key, value in item.items()]
                if isinstance(item, Mapping)
                else []
            )
            values = {key.meaning: value for key, value in keys}
            units = [key.unit for key, _ in keys if key.meaning == "rate"]
            if len(units) != 1 or "time" in values:
                raise ValueError("expected a demand with a source, a target and one rate")
        add(line, (values.get("source"), values.get("target")), values["rate"], values.get("class"), units[0])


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


def _complete(node: Record, index: int) -> bool:
    """Whether its place comes from `pos`."""
    values = node.values
    values.setdefault("id", values.get("name", Plain(index)))
    if not isinstance(values["id"], Plain):
        values.setdefault("name", values["id"])
    match values.get("pos"):
        case [str(east), str(north)] if _NUMBER.fullmatch(east) and _NUMBER.fullmatch(north):
            if not any(heading(key).meaning == "latitude" for key in values):
                values |= {"longitude": east, "latitude": north}
                return True
    return False
