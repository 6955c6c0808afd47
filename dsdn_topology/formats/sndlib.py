"""SNDlib's native and XML formats. Both are brought to the XML's tree, and read from that."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from dsdn_core.limits import MAX_METRIC
from dsdn_core.text import Source, quote
from dsdn_core.units import parse_unit
from dsdn_topology.formats.coordinates import settle_coordinates
from dsdn_topology.formats.demand_rows import DemandRows
from dsdn_topology.formats.direction import is_directed
from dsdn_topology.formats.draft import Draft, plural
from dsdn_topology.formats.values import Names, Numbers, Properties, clean_name
from dsdn_topology.formats.xml_file import Element
from dsdn_topology.network import Router

NATIVE_START = re.compile(r"^[ \t]*(\?SNDlib|(META|NODES|DEMANDS)[ \t]*\()", re.IGNORECASE | re.MULTILINE)
_MBPS = 10**6
_SECTIONS = ("meta", "nodes", "links", "demands", "admissible_paths")


def read_topology(draft: Draft, root: Element) -> None:
    source, numbers = draft.source, draft.numbers
    unit = _unit(source, root, numbers, draft.notes.append, "capacities", "--capacity-unit")
    for nodes in root.all("networkstructure", "nodes"):
        for node in nodes.all("node"):
            with source.at(node.line):
                router = Router(clean_name(node.attributes.get("id"), "the node's id"))
                if (place := node.first("coordinates")) and nodes.attributes.get(
                    "coordinatesType"
                ) != "pixel":
                    east, north = (_number(source, place, axis, -(10**9), 10**9) for axis in "xy")
                    router = replace(router, latitude=north, longitude=east)
                draft.add_router(router)
    lines = [node.line for node in root.all("networkstructure", "nodes", "node")]
    settle_coordinates(draft, lines, named=False)
    names = draft.names()
    links = root.all("networkstructure", "links", "link")
    costs = [_number(source, link, "routingcost", 0, MAX_METRIC, default=0) for link in links]
    entries = [(link.line, *_ends(source, link, names)) for link in links]
    # SNDlib keeps a network's direction in another file.
    directed, bought = is_directed(draft, entries, "link"), 0
    for link, cost, (_, *ends) in zip(links, costs, entries, strict=True):
        installed = _largest(draft, link.all("preinstalledmodule", "capacity"), unit)
        modules = _largest(draft, link.all("additionalmodules", "addmodule", "capacity"), unit)
        if not installed and modules and draft.options.capacity_bps is None:
            installed, bought = modules, bought + 1
        # A routing cost of 0 means that the problem has none.
        properties = Properties(installed or None, cost or None)
        with source.at(link.line):
            draft.add_link(ends[0], ends[1], properties, None if directed else properties)
    if bought:
        draft.notes.append(
            f"no installed capacity for {plural(bought, 'link')}; assumed the largest module (--capacity)"
        )


def _largest(draft: Draft, elements: list[Element], unit: int) -> int:
    largest = 0
    for element in elements:
        with draft.source.at(element.line):
            largest = max(largest, round(draft.numbers.rate(element.text, "capacity", unit)))
    return largest


def read_demands(rows: DemandRows, root: Element) -> None:
    source = rows.source
    if not root.first("demands", "demand"):
        raise source.error(root.line, "the file has no demands")
    unit = _unit(source, root, rows.numbers, rows.note, "demands", "--demand-unit")
    for demand in root.all("demands", "demand"):
        size = _number(source, demand, "routingunit", 0, 10**9, default=1)
        value = _child(source, demand, "demandvalue")
        with source.at(value.line):
            bps = rows.rate(value.text, unit) * size
            rows.add(*_ends(source, demand, rows.sources), rows.default_class, bps)
    limits = [each for each in root.all("demands", "demand", "maxpathlength") if each.text.strip().isdigit()]
    if limits or root.first("demands", "demand", "admissiblepaths", "admissiblepath") or root.first("paths"):
        rows.note("hop limits and admissible paths are ignored; --max-hops limits every path")


def _unit(
    source: Source, root: Element, numbers: Numbers, note: Callable[[str], None], what: str, flag: str
) -> int:
    stated = root.first("meta", "unit")
    if stated and stated.text.strip():
        with source.at(stated.line):
            if not (unit := parse_unit(stated.text) or numbers.default_unit):
                raise ValueError(f"unknown unit {quote(stated.text)}; give one with {flag}")
            return unit
    if not numbers.default_unit:
        note(f"{what} have no unit; assumed Mbit/s ({flag})")
    return numbers.default_unit or _MBPS


def _child(source: Source, parent: Element, tag: str) -> Element:
    if not (child := parent.first(tag)):
        raise source.error(parent.line, f"this {parent.tag} has no <{tag}>")
    return child


def _number(
    source: Source, parent: Element, tag: str, low: int, high: int, default: int | None = None
) -> float:
    if default is not None and not parent.first(tag):
        return default
    child = _child(source, parent, tag)
    with source.at(child.line):
        return Numbers().number(child.text, tag, low, high)


def _ends(source: Source, parent: Element, names: Names) -> tuple[int, int]:
    def end(tag: str) -> int:
        child = _child(source, parent, tag)
        with source.at(child.line):
            return names[child.text]

    return end("source"), end("target")


def parse_native(source: Source) -> Element:
    sections = {name: Element(name, {}, 1) for name in _SECTIONS}
    seen = set()
    for section, line, words in _native_rows(source):
        seen.add(section)
        with source.at(line):
            if words:
                sections[section].children += _native_entry(section, line, words)
    if "nodes" in seen and "links" not in seen:
        raise source.error(source.last_line, "the file is truncated: it has no LINKS section")
    structure = Element("networkstructure", {}, 1, children=[sections["nodes"], sections["links"]])
    paths = sections["admissible_paths"].children[:1]
    return Element("network", {}, 1, children=[sections["meta"], structure, sections["demands"], *paths])


def _native_rows(source: Source) -> Iterator[tuple[str, int, list[str]]]:
    """Each row with its section. A section's first row is empty."""
    section, opened, depth = "", 0, 0
    start = NATIVE_START.search(source.text)
    first = source.line_at(start.start()) if start else 1
    for line, text in enumerate(source.text.split("\n")[first - 1 :], first):
        words = re.findall(r"[()=]|[^\s()=]+", text.partition("#")[0])
        if not words or words[0].startswith("?"):
            continue
        if depth == 0:
            section, opened = words[0].lower(), line
            if section not in _SECTIONS or words[1:] not in (["("], ["(", ")"]):
                raise source.error(line, f"expected a section such as `NODES (`, not {quote(text.strip())}")
            yield section, line, []
        elif words != [")"]:
            yield section, line, words
        depth += words.count("(") - words.count(")")
    if depth:
        raise source.error(source.last_line, f"the file is truncated: the ( on line {opened} is not closed")


def _native_entry(section: str, line: int, words: list[str]) -> list[Element]:
    def element(tag: str, *children: Element, **leaves: str) -> Element:
        texts = [Element(leaf, {}, line, text) for leaf, text in leaves.items()]
        return Element(tag, {"id": words[0]}, line, children=[*children, *texts])

    match section, words:
        case "meta", [key, "=", *value]:
            return [Element(key.lower(), {}, line, " ".join(value))]
        case "nodes", [_] | [_, "(", ")", *_]:
            return [element("node")]
        case "nodes", [_, "(", x, y, ")", *_]:
            return [element("node", element("coordinates", x=x, y=y))]
        case "links", [_, "(", a, b, ")", installed, _, cost, _, "(", *modules, ")"] if len(modules) % 2 == 0:
            offered = element("additionalmodules", *(element("addmodule", capacity=c) for c in modules[::2]))
            there = element("preinstalledmodule", capacity=installed)
            return [element("link", there, offered, source=a, target=b, routingcost=cost)]
        case "demands", [_, "(", a, b, ")", size, value, hops]:
            return [
                element("demand", source=a, target=b, routingunit=size, demandvalue=value, maxpathlength=hops)
            ]
        case "admissible_paths", _:
            return [element("paths")]
    forms = {
        "meta": "KEY = VALUE",
        "nodes": "ID ( X Y )",
        "links": "ID ( A B ) CAPACITY COST ROUTING_COST SETUP_COST ( MODULES )",
        "demands": "ID ( A B ) ROUTING_UNIT VALUE MAX_HOPS",
    }
    raise ValueError(f"expected `{forms[section]}`")
