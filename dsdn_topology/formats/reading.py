"""Finds a file, tells its format from its content, and hands it to that format's reader."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dsdn_core.errors import InputError
from dsdn_core.text import Source, decode, fold, printable, read_bytes
from dsdn_core.yaml_file import Mapping, parse_yaml
from dsdn_topology.formats import containerlab, dsdn_yaml, gml, node_link, repetita, sndlib
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.demand_table import read_demand_table
from dsdn_topology.formats.draft import LONGEST_LISTS, Draft
from dsdn_topology.formats.graph import Record
from dsdn_topology.formats.graphml import read_graphml
from dsdn_topology.formats.link_table import find_link_table, read_link_table, read_positions
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.xml_file import Element, parse_xml
from dsdn_topology.network import Network

MAX_FILE_BYTES = 64 << 20
MAX_TOPOLOGY_BYTES = 16 << 20
EXAMPLES = {
    path.stem.lower(): path for path in sorted((Path(__file__).parent.parent / "examples").glob("*.gml"))
}

_SNIFFED = 1 << 16
_JSON_START = re.compile(r"\s*(\{|\[\s*[\[{])")
_XML_START = re.compile(r"\s*<([?!]|(\w+:)?(graphml|network)\b)", re.IGNORECASE)
_YAML_KEY = re.compile(
    r"""^ *["']?(routers|nodes|links|demands)["']?\s*:\s*([\[{#&]|$)""", re.IGNORECASE | re.MULTILINE
)

# Adds the demands that a topology's file holds.
_OwnDemands = Callable[[Network], Network]


def read_network(
    topology: str | Path, demands: str | Path | None = None, options: ReadOptions | None = None
) -> Network:
    """`topology` is a path or the name of an example. `demands` replaces any that it holds."""
    options = options or ReadOptions()
    path = find_topology(topology)
    source = _open(path, options)
    draft = Draft(replace(source, name=str(topology)), options)
    own_demands = _read_topology(draft)
    if options.positions:
        draft.name_routers()
        read_positions(draft, _open(options.positions, options))
    network = draft.finish()
    if demands is not None:
        return _read_demands(_open(Path(demands), options), network, options)
    return own_demands(network) if own_demands else network


def find_topology(topology: str | Path) -> Path:
    path, example = Path(topology), EXAMPLES.get(str(topology).lower())
    try:
        path.stat()
    except FileNotFoundError:
        if not example:
            cause = f"no such file, and no such example ({', '.join(EXAMPLES)})"
            raise InputError(f"{printable(str(topology))}: {cause}") from None
    except OSError:
        return path
    return example if example and not path.is_file() else path


def _open(path: Path, options: ReadOptions) -> Source:
    data = read_bytes(path, MAX_FILE_BYTES)
    source = decode(str(path), data, options.encoding, ", or name it, as in --encoding cp1252")
    if not source.text or source.text.isspace():
        raise source.error(1, "the file is empty")
    return source


def _read_topology(draft: Draft) -> _OwnDemands | None:
    source = draft.source
    head = source.text[:_SNIFFED]
    if len(source.text) > MAX_TOPOLOGY_BYTES and "demands" not in source.text.lower():
        cause = f"too large; the limit for a topology with no demands is {MAX_TOPOLOGY_BYTES >> 20} MiB"
        raise source.error(source.line_at(MAX_TOPOLOGY_BYTES), cause)
    if _XML_START.match(head):
        draft.refuse_oversized(r"<node\s", r"<(edge|link)\s")
        root = parse_xml(source)
        if root.tag != "graphml":
            return _read_sndlib(draft, root)
        read_graphml(draft, root)
    elif _JSON_START.match(head):
        return _read_mapping(draft, _mapping(node_link.as_yaml(source)))
    elif gml.START.search(head):
        gml.read_gml(draft)
    elif repetita.GRAPH_START.search(head):
        repetita.read_graph(draft)
    elif sndlib.NATIVE_START.search(head):
        return _read_sndlib(draft, sndlib.parse_native(source))
    elif containerlab.START.search(head):
        containerlab.read_containerlab(draft)
    elif _YAML_KEY.search(head):
        return _read_mapping(draft, _mapping(source))
    elif table := find_link_table(draft):
        read_link_table(draft, table)
    elif source.name.lower().endswith((".yaml", ".yml")):
        return _read_mapping(draft, _mapping(source))
    elif repetita.DEMANDS_START.search(head):
        raise source.error(1, "this file holds demands; give it with --demands, after its topology")
    else:
        raise source.error(
            1,
            "not a topology that dsdn knows: expected GML, GraphML, SNDlib, Repetita, node-link JSON, "
            "containerlab, dsdn's YAML, or a table with `source` and `target` columns",
        )
    return None


def _mapping(source: Source) -> Mapping:
    document = parse_yaml(source, LONGEST_LISTS)
    if not isinstance(document, Mapping):
        raise source.error(1, "expected keys such as `routers` and `links` at the top level")
    return document


def _read_mapping(draft: Draft, document: Mapping) -> _OwnDemands | None:
    if "nodes" in map(fold, document):
        node_link.read_node_link(draft, document)
        return None
    top = dsdn_yaml.read_top(draft.source, document)
    dsdn_yaml.read_topology(draft, top)
    if "demands" not in top.values:
        return None
    return lambda network: _yaml_demands(draft.source, top, network, draft.options)


def _read_sndlib(draft: Draft, root: Element) -> _OwnDemands | None:
    if root.tag != "network":
        raise draft.source.error(root.line, "expected <graphml> or SNDlib's <network>")
    sndlib.read_topology(draft, root)
    if not root.first("demands", "demand"):
        return None
    return lambda network: _sndlib_demands(draft.source, root, network, draft.options)


def _read_demands(source: Source, network: Network, options: ReadOptions) -> Network:
    head = source.text[:_SNIFFED]
    rows = DemandRows(source, network, options)
    if _XML_START.match(head):
        return _sndlib_demands(source, parse_xml(source), network, options)
    if repetita.DEMANDS_START.search(head):
        repetita.read_demands(rows)
    elif sndlib.NATIVE_START.search(head):
        return _sndlib_demands(source, sndlib.parse_native(source), network, options)
    elif _JSON_START.match(head) or re.search(r"(?im)^demands *: *(\[|#|$)", source.text):
        document = _mapping(node_link.as_yaml(source) if _JSON_START.match(head) else source)
        return _yaml_demands(source, dsdn_yaml.read_top(source, document), network, options)
    else:
        read_demand_table(rows)
    return rows.finish()


def _sndlib_demands(source: Source, root: Element, network: Network, options: ReadOptions) -> Network:
    if not root.first("demands", "demand"):
        raise source.error(root.line, "the file has no demands")
    rows = DemandRows(source, network, options)
    sndlib.read_demands(rows, root)
    return rows.finish()


def _yaml_demands(source: Source, top: Record, network: Network, options: ReadOptions) -> Network:
    if "demands" not in top.values:
        raise source.error(top.line, "the file has no `demands`")
    rows = DemandRows(
        source, network, replace(options, classes=dsdn_yaml.read_classes(source, top) or options.classes)
    )
    dsdn_yaml.read_demands(rows, top)
    return rows.finish()
