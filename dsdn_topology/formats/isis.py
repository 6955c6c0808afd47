"""What FRR prints for `show isis database detail`, and perhaps `show isis hostname`."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from dsdn_core.text import Source
from dsdn_topology.formats.draft import Draft
from dsdn_topology.formats.link_state import Adjacency, Speaker, add_database

START = re.compile(r'^[ \t]*IS-IS Level-[12] link-state database:|"(att-p-ol|attPOl)"\s*:', re.MULTILINE)
_COMMAND = "give the output of: vtysh -c 'show isis hostname' -c 'show isis database detail'"
_ID = r"[0-9a-f]{4}\.[0-9a-f]{4}\.[0-9a-f]{4}"
_LEVEL = re.compile(r"IS-IS Level-([12]) link-state database:")
_HOSTNAME = re.compile(rf"[12*]\s+({_ID})\s+(\S+)")
_LSP = re.compile(
    r"(\S+)\.([0-9a-f]{2})-([0-9a-f]{2})\s+\*?\s*\d+\s+0x\w+\s+0x\w+\s+(\(?)\s*\d+\)?\s+\d/\d/(\d)"
)
_REACH = re.compile(
    rf"(Extended|IS|MT) Reachability: ({_ID})\.([0-9a-f]{{2}}) \(Metric: (\d{{1,8}})\)\s*(\S*)"
)
_DETAIL = re.compile(
    r"(Hostname|Maximum Bandwidth|(?:Local|Remote) Interface IP Address|Average Link Delay)(?:\(es\))?: (\S+)"
)


@dataclass
class _System:
    """One router's LSPs at one level."""

    # Its system id, or as much of its hostname as fits the column.
    stem: str
    speaker: Speaker
    # Its adjacencies, for each kind of TLV that lists them.
    reach: dict[str, list[Adjacency]] = field(default_factory=lambda: defaultdict(list))

    @property
    def adjacencies(self) -> list[Adjacency]:
        """Wide metrics before narrow ones, and the standard topology before any other."""
        return next((self.reach[kind] for kind in ("Extended", "IS", *self.reach) if kind in self.reach), [])


@dataclass
class _Level:
    line: int
    number: int
    systems: list[_System] = field(default_factory=list)
    lsps: int = 0
    is_whole: bool = False
    # Every system id that any LSP lists, those of LANs included.
    listed: set[str] = field(default_factory=set)


def read_isis(draft: Draft) -> None:
    source = draft.source
    if not _LEVEL.search(source.text):
        raise source.error(
            1, f"this is FRR's IS-IS database as JSON, which in FRR 8 lacks most of it; {_COMMAND}"
        )
    draft.refuse_oversized(None, r"Extended Reachability:")
    levels, hostnames = _parse(source)
    if not any(system.reach for level in levels for system in level.systems):
        raise source.error(levels[0].line if levels else 1, f"no LSP here lists a neighbour; {_COMMAND}")
    speakers: dict[str, Speaker] = {}
    differing = 0
    for level in sorted(levels, key=lambda level: -level.number):
        for key, system in _identify(source, level, hostnames).items():
            speaker = speakers.setdefault(key, system.speaker)
            known = {(each.neighbor, each.metric) for each in speaker.adjacencies}
            neighbors = {neighbor for neighbor, _ in known}
            differing += sum(
                each.neighbor in neighbors and (each.neighbor, each.metric) not in known
                for each in system.adjacencies
            )
            speaker.adjacencies += [each for each in system.adjacencies if each.neighbor not in neighbors]
    if differing:
        draft.notes.append("where a link's metric differs between the levels, took level 2's")
    if {level.number for level in levels} == {1}:
        draft.notes.append("this is level 1 alone, so it holds no other area")
    add_database(draft, speakers)


def _parse(source: Source) -> tuple[list[_Level], dict[str, str]]:
    levels: list[_Level] = []
    hostnames: dict[str, str] = {}
    system: _System | None = None
    adjacency: Adjacency | None = None
    for line, text in enumerate(map(str.strip, source.text.split("\n")), 1):
        with source.at(line):
            if found := _LEVEL.fullmatch(text):
                levels.append(_Level(line, int(found[1])))
                system = None
            elif found := _HOSTNAME.fullmatch(text):
                hostnames[found[1]] = found[2]
            elif levels and (found := _LSP.fullmatch(text)):
                system, adjacency = _begin_lsp(levels[-1], line, found), None
            elif levels and (found := re.fullmatch(r"(\d{1,9}) LSPs", text)):
                levels[-1].is_whole, system = int(found[1]) == levels[-1].lsps, None
            elif levels and (found := _REACH.fullmatch(text)):
                levels[-1].listed.add(found[2])
                is_lan = found[3] != "00"
                adjacency = Adjacency(
                    line, f"{found[2]}.{found[3]}" if is_lan else found[2], is_lan, int(found[4])
                )
                if system:
                    system.reach[found[1] + found[5]].append(adjacency)
            elif re.match(r"(Extended|IS|MT) Reachability", text) and system:
                raise ValueError("expected a neighbour's system id and its metric")
            elif system and (found := _DETAIL.search(text)):
                _read_detail(system, adjacency, found[1], found[2])
    for level in levels:
        if not level.is_whole:
            raise source.error(
                level.line, "this level's count of LSPs is missing or wrong; is the file truncated?"
            )
    return levels, hostnames


def _begin_lsp(level: _Level, line: int, header: re.Match[str]) -> _System | None:
    """None for an LSP that is purged, or a LAN's: its routers name the LAN themselves."""
    stem, pseudonode, fragment, purged, overloaded = header.groups()
    level.lsps += 1
    if purged or pseudonode != "00":
        return None
    if fragment == "00":
        level.systems.append(_System(stem, Speaker(line, stem, overloaded == "1")))
    return level.systems[-1] if level.systems and level.systems[-1].stem == stem else None


def _read_detail(system: _System, adjacency: Adjacency | None, key: str, value: str) -> None:
    if key == "Hostname":
        system.speaker.name = value
    elif adjacency and key == "Maximum Bandwidth":
        adjacency.set_bandwidth(value)
    elif adjacency and key == "Average Link Delay":
        adjacency.set_delay(value)
    elif adjacency:
        adjacency.set_address(value)


def _identify(source: Source, level: _Level, hostnames: dict[str, str]) -> dict[str, _System]:
    """LSPs are headed by hostnames, but list their neighbours by system id."""
    counts = Counter(hostnames.values())
    by_name = {name: key for key, name in hostnames.items() if counts[name] == 1}
    systems = [system for system in level.systems if system.reach or len(level.systems) > 1]
    keys = [
        each.stem if re.fullmatch(_ID, each.stem) else by_name.get(each.speaker.name, "") for each in systems
    ]
    if all(keys):
        return dict(zip(keys, systems, strict=True))
    # FRR prints LSPs in the order of their ids. That settles it, if every adjacency then has its opposite.
    systems = [system for system in systems if system.reach]
    found = dict(zip(sorted(level.listed), systems, strict=False))
    pairs = {(key, each.neighbor) for key, system in found.items() for each in system.adjacencies}
    is_mirrored = all((b, a) in pairs if len(b) == 14 else (b[:14], b) in pairs for a, b in pairs)
    if len(level.listed) == len(systems) and is_mirrored:
        return found
    cause = "ambiguous: the LSPs do not show which hostname has which system id"
    raise source.error(level.line, f"{cause}; {_COMMAND}")
