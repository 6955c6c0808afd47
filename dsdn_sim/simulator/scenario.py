"""A scenario file: a list of events."""

from pathlib import Path

from dsdn_core.text import Source, fold, quote, read_source, suggest
from dsdn_core.yaml_file import Mapping, parse_yaml
from dsdn_sim.simulator.events import Element, Event, elements
from dsdn_topology.formats.attributes import Record
from dsdn_topology.formats.dsdn_yaml import check_version, find_name, read_entry, read_list
from dsdn_topology.formats.values import Names, Numbers, parse_boolean, text_of
from dsdn_topology.network import Network

MAX_EVENTS = 10_000
_MAX_FILE_BYTES = 4 << 20
_MAX_SECONDS = 10**8
_SUBJECTS = ("link", "router", "risk_group")
_KEYS = {
    "fail": (*_SUBJECTS, "silent"),
    "repair": _SUBJECTS,
    "degrade": (*_SUBJECTS, "to"),
    "demand": ("scale", "source", "target", "class"),
}
_ALL_KEYS = ("at_s", "action", *dict.fromkeys(key for keys in _KEYS.values() for key in keys))


def read_scenario(path: Path, network: Network) -> list[Event]:
    source = read_source(path, _MAX_FILE_BYTES)
    document = parse_yaml(source)
    if not isinstance(document, Mapping):
        raise source.error(1, "expected a list of `events`")
    top = read_entry(source, document, document.line, ("version", "events"))
    check_version(source, top)
    entries = list(read_list(source, top, "events"))
    if not 0 < len(entries) <= MAX_EVENTS:
        raise source.error(top.line_of("events"), f"expected 1 to {MAX_EVENTS:,} `events`")
    reader = _EventReader(source, network)
    return [reader.read(read_entry(source, entry, line, _ALL_KEYS)) for entry, line in entries]


class _EventReader:
    def __init__(self, source: Source, network: Network) -> None:
        self._source = source
        self._network = network
        self._elements = elements(network)
        self._groups = [element for element in self._elements if element.kind == "risk-group"]
        self._names = {
            "source": Names("router", network.names),
            "target": Names("router", network.targets),
            "class": Names("class", network.demands.class_names if network.demands is not None else ()),
        }

    def read(self, entry: Record) -> Event:
        with self._source.at(entry.line_of("action")):
            action = fold(text_of(entry.values.get("action"), "`action`"))
            if action not in _KEYS:
                raise ValueError(f"unknown action {quote(action)}{suggest(action, _KEYS)}")
        for key in entry.values:
            if key not in ("at_s", "action", *_KEYS[action]):
                raise self._source.error(entry.line_of(key), f"`{key}` does not go with `action: {action}`")
        at_s = self._number(entry, "at_s", _MAX_SECONDS)
        if action == "demand":
            only = {
                key: find_name(self._source, entry, key, names)
                for key, names in self._names.items()
                if key in entry.values
            }
            return Event(at_s, "demand", factor=self._number(entry, "scale", 1000), only=only)
        if action == "degrade":
            return Event(at_s, "degrade", self._element(entry), factor=self._number(entry, "to", 1))
        with self._source.at(entry.line_of("silent")):
            silent = parse_boolean(entry.values.get("silent", "false"), "`silent`")
        return Event(at_s, "fail" if action == "fail" else "repair", self._element(entry), silent)

    def _number(self, entry: Record, key: str, most: int) -> float:
        with self._source.at(entry.line_of(key)):
            return Numbers().number(entry.values.get(key), f"`{key}`", 0, most)

    def _element(self, entry: Record) -> Element:
        given = [key for key in _SUBJECTS if key in entry.values]
        if len(given) != 1:
            raise self._source.error(entry.line, "expected one of `link`, `router` and `risk_group`")
        if given == ["risk_group"]:
            names = Names("risk group", (group.name for group in self._groups))
            return self._groups[find_name(self._source, entry, "risk_group", names)]
        if given == ["router"]:
            name = self._network.names[find_name(self._source, entry, "router", self._names["source"])]
            found = (each for each in self._elements if (each.kind, each.name) == ("router", name))
            return next(found, Element("router", name, ()))
        with self._source.at(entry.line_of("link")):
            return self._link(entry.values["link"])

    def _link(self, value: object) -> Element:
        """As in `dsdn lab link`, two routers mean every link between them."""
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError("`link` names its two routers, as in [Denver, Seattle]")
        ends = [self._names["source"][text_of(name, "a router")] for name in value]
        names = [self._network.names[end] for end in ends]
        links = [n for n, link in enumerate(self._network.links) if {link.source, link.target} == set(ends)]
        if not links:
            raise ValueError(f"there is no link between {quote(names[0])} and {quote(names[1])}")
        return Element("link", " – ".join(names), tuple(links))
