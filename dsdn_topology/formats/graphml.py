"""GraphML, as the Topology Zoo, networkx and yEd write it."""

from dsdn_core.text import quote
from dsdn_topology.formats.attributes import Record
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.graph import add_graph
from dsdn_topology.formats.values import clean
from dsdn_topology.formats.xml_file import Element


def read_graphml(draft: Draft, root: Element) -> None:
    graphs = root.all("graph")
    if len(graphs) != 1:
        raise draft.source.error((graphs or [root])[-1].line, f"expected one <graph>, found {len(graphs)}")
    graph = graphs[0]
    if unsupported := graph.first("node", "graph") or graph.first("hyperedge"):
        raise draft.source.error(unsupported.line, f"a <{unsupported.tag}> inside the graph is not supported")
    keys = {key.attributes.get("id", ""): key for key in root.all("key")}

    def records(elements: list[Element], scope: str) -> list[Record]:
        defaults = [
            (key, default)
            for key in keys.values()
            if key.attributes.get("for", "all") in (scope, "all") and (default := key.first("default"))
        ]
        return [_record(draft, element, keys, defaults) for element in elements]

    about = records([graph], "graph")[0].values
    draft.name = clean(about.get("label") or about.get("network") or about.get("name") or "") or draft.name
    directed = {"directed": True, "undirected": False}.get(
        graph.attributes.get("edgedefault", "").strip().lower()
    )
    add_graph(draft, records(graph.all("node"), "node"), records(graph.all("edge"), "edge"), directed)


def _record(
    draft: Draft, element: Element, keys: dict[str, Element], defaults: list[tuple[Element, Element]]
) -> Record:
    record = Record(element.line)
    given = []
    for data in element.all("data"):
        if (key_id := data.attributes.get("key", "")) not in keys:
            raise draft.source.error(data.line, f"no <key> has the id {quote(key_id)}")
        given.append((keys[key_id], data))
    for key, data in defaults + given:
        record.put(
            key.attributes.get("attr.name", key.attributes.get("id", "")), data.text.strip(), data.line
        )
        for label in (label for shape in data.children for label in shape.all("nodelabel")):
            record.put("name", label.text, label.line)
    # The Zoo also has data called `id`, which the element's own attribute overrules.
    for name, value in element.attributes.items():
        record.put(name, value, element.line)
    return record
