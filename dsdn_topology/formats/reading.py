"""Finds a file, tells its format from its content, and hands it to that format's reader."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from dsdn_core.errors import InputError
from dsdn_core.text import Source, decode, fold, printable, read_bytes
from dsdn_core.yaml_file import Mapping, parse_yaml
from dsdn_topology.formats import containerlab, dsdn_yaml, gml, isis, node_link, ospf, repetita, sndlib
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.demand_table import has_demand_table, read_demand_table
from dsdn_topology.formats.draft import LONGEST_LISTS, Draft
from dsdn_topology.formats.edge_list import find_edge_list
from dsdn_topology.formats.foreign import foreign_error, refuse_binary
from dsdn_topology.formats.graphml import read_graphml
from dsdn_topology.formats.link_table import find_link_table, has_positions, read_link_table, read_positions
from dsdn_topology.formats.options import ReadOptions
from dsdn_topology.formats.sheets import Sheets
from dsdn_topology.formats.table import Sheet
from dsdn_topology.formats.workbook import is_workbook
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

DemandFiles = str | Path | Sequence[str | Path]
# Adds the demands that a topology's file holds.
_OwnDemands = Callable[[DemandRows], None]


def read_network(
    topology: str | Path, demands: DemandFiles | None = None, options: ReadOptions | None = None
) -> Network:
    """`topology` is a path or the name of an example.

    `demands` replaces any that it holds. Several files, a folder or a pattern give a time for each file.
    """
    options = replace(options or ReadOptions(), used=set())
    files = _Files(options)
    draft = Draft(files.links(find_topology(topology), str(topology)), options)
    with _naming_other_tools(draft.source):
        own_demands = _read_topology(draft)
    if options.positions:
        read_positions(draft, files.positions(options.positions, draft))
    network = draft.finish()
    rows = DemandRows(network, options)
    if demands is None and own_demands:
        rows.begin(draft.source)
        own_demands(rows)
    else:
        for source in files.demands(demands, rows):
            _read_demands(rows, source)
    network = rows.finish()
    options.refuse_unused()
    return replace(network, notes=(*files.notes(), *network.notes))


class _Files:
    """Opens the files of one reading. A workbook is opened once, however many of its sheets are read."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._books: dict[Path, Sheets] = {}
        self._own: Sheets | None = None

    def _open(self, path: Path, name: str) -> Source | Sheets:
        if path in self._books:
            return self._books[path]
        data = read_bytes(path, MAX_FILE_BYTES)
        if is_workbook(data):
            return self._books.setdefault(path, Sheets(name, data, self._options))
        refuse_binary(name, data)
        source = decode(name, data, self._options.encoding, ", or name it, as in --encoding cp1252")
        if not source.text or source.text.isspace():
            raise source.error(1, "the file is empty")
        return source

    def links(self, path: Path, name: str) -> Source:
        if isinstance(book := self._open(path, name), Source):
            return book
        self._own, options = book, self._options
        options.used.add("sheet")
        if options.sheet is not None:
            return book.named(options.sheet, "links")
        return book.need(
            "links", lambda sheet: bool(find_link_table(Draft(sheet, options))), "choose with --sheet"
        )

    def positions(self, path: Path, draft: Draft) -> Source:
        if isinstance(book := self._open(path, str(path)), Source):
            return book
        return book.need("positions", lambda sheet: has_positions(draft, sheet), "save that sheet alone")

    def demands(self, given: DemandFiles | None, rows: DemandRows) -> Iterator[Source]:
        if given is None and self._own:
            yield from self._demand_sheets(self._own, rows, needed=False)
        for path in _demand_paths(given):
            opened = self._open(path, str(path))
            yield from (
                [opened] if isinstance(opened, Source) else self._demand_sheets(opened, rows, needed=True)
            )

    def _demand_sheets(self, book: Sheets, rows: DemandRows, needed: bool) -> list[Sheet]:
        options, flag = self._options, "choose with --demand-sheet, or repeat that for several times"
        names = options.demand_sheet
        options.used.add("demand_sheet")
        if not names and not self._own and options.sheet is not None:
            names = (options.sheet,)
            options.used.add("sheet")
        if names:
            return [book.named(name, "demands") for name in names]

        def fits(sheet: Source) -> bool:
            return has_demand_table(rows, sheet)

        sheet = book.need("demands", fits, flag) if needed else book.find("demands", fits, flag, own=True)
        return [sheet] if sheet else []

    def notes(self) -> list[str]:
        return [note for book in self._books.values() for note in book.notes()]


def _demand_paths(given: DemandFiles | None) -> list[Path]:
    paths = []
    for path in map(Path, [given] if isinstance(given, str | Path) else given or ()):
        try:
            is_pattern = not path.exists() and re.search(r"[*?]", path.name)
            found = sorted(
                path.parent.glob(path.name) if is_pattern else path.iterdir() if path.is_dir() else [path]
            )
        except (OSError, ValueError):
            found = [path]
        # Spreadsheets and file managers leave files of their own in a folder.
        found = [each for each in found if each == path or not each.name.startswith((".", "~$"))]
        if not found:
            raise InputError(f"{printable(str(path))}: there are no such files")
        paths += found
    return list(dict.fromkeys(paths))


@contextmanager
def _naming_other_tools(source: Source) -> Iterator[None]:
    try:
        with source.at(None):
            yield
    except InputError as error:
        raise foreign_error(source, has_failed=True) or error from None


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


def _read_topology(draft: Draft) -> _OwnDemands | None:
    source = draft.source
    head = source.text[:_SNIFFED]
    if len(source.text) > MAX_TOPOLOGY_BYTES and "demands" not in source.text.lower():
        cause = f"too large; the limit for a topology with no demands is {MAX_TOPOLOGY_BYTES >> 20} MiB"
        raise source.error(source.line_at(MAX_TOPOLOGY_BYTES), cause)
    if isinstance(source, Sheet):
        if not (table := find_link_table(draft)):
            raise source.error(1, "expected a table with `source` and `target` columns (--column)")
        read_link_table(draft, table)
    elif isis.START.search(source.text[: 8 * _SNIFFED]):
        isis.read_isis(draft)
    elif ospf.START.search(head):
        ospf.read_ospf(draft)
    elif _XML_START.match(head):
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
    elif error := foreign_error(source, has_failed=False):
        raise error
    elif table := find_link_table(draft):
        read_link_table(draft, table)
    elif source.name.lower().endswith((".yaml", ".yml")):
        return _read_mapping(draft, _mapping(source))
    elif repetita.DEMANDS_START.search(head):
        raise source.error(1, "this file holds demands; give it with --demands, after its topology")
    elif table := find_edge_list(draft):
        read_link_table(draft, table)
    else:
        raise source.error(
            1,
            "not a topology that dsdn knows: expected GML, GraphML, SNDlib, Repetita, node-link JSON, "
            "containerlab, dsdn's YAML, FRR's IS-IS or OSPF database, "
            "an edge list, or a table with `source` and `target` (--column)",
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
        holder = node_link.find_demands(document)
        return (lambda rows: node_link.read_demands(rows, holder)) if holder else None
    top = dsdn_yaml.read_top(draft.source, document)
    dsdn_yaml.read_topology(draft, top)
    return (lambda rows: dsdn_yaml.read_demands(rows, top)) if "demands" in top.values else None


def _read_sndlib(draft: Draft, root: Element) -> _OwnDemands | None:
    if root.tag != "network":
        raise draft.source.error(root.line, "expected <graphml> or SNDlib's <network>")
    sndlib.read_topology(draft, root)
    return (lambda rows: sndlib.read_demands(rows, root)) if root.first("demands", "demand") else None


def _read_demands(rows: DemandRows, source: Source) -> None:
    head = "" if isinstance(source, Sheet) else source.text[:_SNIFFED]
    rows.begin(source)
    with _naming_other_tools(source):
        if _XML_START.match(head):
            sndlib.read_demands(rows, parse_xml(source))
        elif repetita.DEMANDS_START.search(head):
            repetita.read_demands(rows)
        elif sndlib.NATIVE_START.search(head):
            sndlib.read_demands(rows, sndlib.parse_native(source))
        elif _JSON_START.match(head) or re.search(r"(?im)^demands *: *(\[|#|$)", source.text):
            document = _mapping(node_link.as_yaml(source) if _JSON_START.match(head) else source)
            if "nodes" in map(fold, document) and (holder := node_link.find_demands(document)):
                node_link.read_demands(rows, holder)
            else:
                dsdn_yaml.read_demands(rows, dsdn_yaml.read_top(source, document))
        else:
            read_demand_table(rows)
