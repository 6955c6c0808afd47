"""What FRR prints for `show ip ospf database router` and perhaps `opaque-area`, as text or JSON."""

import json
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from dsdn_core.text import Source
from dsdn_topology.formats.draft import Draft, plural
from dsdn_topology.formats.link_state import Adjacency, Speaker, add_database

START = re.compile(
    r'^[ \t]*OSPF Router with ID \(|"(routerLinkStates|networkLinkStates|areaLocalOpaqueLsa)"\s*:',
    re.MULTILINE,
)
_COMMAND = (
    "give the output of: vtysh -c 'show ip ospf database router' -c 'show ip ospf database opaque-area'"
)
_MAX_AGE, _MAX_LINK_METRIC = 3600, 0xFFFF
# The words of each fact, in the text and in the JSON.
_FACTS = {
    "age": ("LS age", "lsaAge"),
    "type": ("LS Type", "lsaType"),
    "router": ("Advertising Router", "advertisingRouter"),
    "count": ("Number of Links", "numOfLinks"),
    "link": ("Link connected to", "linkType"),
    "neighbor": ("Neighboring Router ID", "neighborRouterId"),
    "lan": ("Designated Router address", "designatedRouterAddress"),
    "address": ("Router Interface address", "routerInterfaceAddress"),
    "metric": ("TOS 0 Metric", "tos0Metric"),
    "te_address": ("Local Interface IP Address",),
    "bandwidth": ("Maximum Bandwidth",),
    "delay": ("Average Link Delay",),
    "te_bytes": ("opaqueData",),
}
_FACT_OF = {words: fact for fact, forms in _FACTS.items() for words in forms}
_FACT = re.compile(
    rf'({"|".join(_FACT_OF)})(?:\(es\): \d+\s+#0)?"?\s*: *"?([^\n",}}]*)',
)


@dataclass
class _Lsa:
    line: int
    facts: dict[str, str] = field(default_factory=dict)
    # The facts of each of a router's links, with its line.
    links: list[tuple[int, dict[str, str]]] = field(default_factory=list)


def read_ospf(draft: Draft) -> None:
    source = draft.source
    draft.refuse_oversized(None, r"neighbor(ing )?Router ?ID")
    _check_json(source)
    lsas = [lsa for lsa in _lsas(source) if lsa.facts["age"].split()[:1] != [str(_MAX_AGE)]]
    speakers: dict[str, Speaker] = {}
    virtual = 0
    for lsa in (lsa for lsa in lsas if lsa.facts.get("type") == "router-LSA"):
        with source.at(lsa.line):
            if lsa.facts.get("count") != str(len(lsa.links)) or not all(
                "metric" in link for _, link in lsa.links
            ):
                raise ValueError("this LSA lacks some of its links; is the file truncated?")
            name = str(IPv4Address(lsa.facts.get("router", "")))
        speaker = speakers.setdefault(name, Speaker(lsa.line, name))
        # The output of several routers may have been joined, to cover all areas.
        known = {(each.neighbor, each.address) for each in speaker.adjacencies}
        for line, link in lsa.links:
            virtual += "irtual" in link["link"]
            if "irtual" not in link["link"] and (neighbor := link.get("neighbor") or link.get("lan")):
                with source.at(line):
                    adjacency = Adjacency(line, neighbor, "lan" in link, int(link["metric"]))
                    adjacency.set_address(link.get("address", ""))
                speaker.adjacencies += [adjacency] * ((neighbor, adjacency.address) not in known)
    if not speakers:
        raise source.error(1, f"no router-LSA is shown in full; {_COMMAND}")
    for speaker in speakers.values():
        # RFC 6987's stub router.
        speaker.overloaded = {each.metric for each in speaker.adjacencies} == {_MAX_LINK_METRIC}
    for lsa in lsas:
        if owner := speakers.get(lsa.facts.get("router", "")):
            with source.at(lsa.line):
                _add_te(owner, lsa.facts | _te_facts(lsa.facts.get("te_bytes", "")))
    if virtual:
        draft.notes.append(f"left out {plural(virtual, 'end')} of virtual links")
    if re.search(r'Flags: 0x\w+ :.*\bABR\b|"abr"\s*:\s*true', source.text):
        draft.notes.append(
            "a router borders other areas; to have them all, join the output of a router in each"
        )
    add_database(draft, speakers)


def _check_json(source: Source) -> None:
    """The facts are found by their words, so only this would notice that JSON was cut short."""
    at = source.text.find("{") if '"lsaAge"' in source.text else -1
    while at >= 0:
        try:
            at = source.text.find("{", json.JSONDecoder().raw_decode(source.text, at)[1])
        except (ValueError, RecursionError):
            raise source.error(source.line_at(at), "bad JSON; is the file truncated?") from None


def _lsas(source: Source) -> Iterator[_Lsa]:
    lsa: _Lsa | None = None
    line, seen = 1, 0
    for found in _FACT.finditer(source.text):
        line, seen = line + source.text.count("\n", seen, found.start()), found.start()
        fact, value = _FACT_OF[found[1]], found[2].strip()
        if fact == "age":
            yield from [lsa] if lsa else []
            lsa = _Lsa(line)
        if lsa and fact == "link":
            lsa.links.append((line, {}))
        if lsa:
            (lsa.links[-1][1] if lsa.links else lsa.facts)[fact] = value
    yield from [lsa] if lsa else []


def _te_facts(digits: str) -> dict[str, str]:
    """From the link TLV of RFC 3630. FRR's JSON shows only its start, which is enough for the bandwidth."""
    data, facts = bytes.fromhex(digits[: len(digits) // 2 * 2]), {}
    at, in_link = 0, False
    while at + 8 <= len(data):
        kind, length = struct.unpack_from("!HH", data, at)
        value = data[at + 4 : at + 8]
        if kind == 2 and not in_link:
            in_link, length = True, 0
        elif in_link and kind == 3:
            facts["te_address"] = str(IPv4Address(value))
        elif in_link and kind == 6:
            facts["bandwidth"] = str(struct.unpack("!f", value)[0])
        elif in_link and kind == 27:
            facts["delay"] = str(int.from_bytes(value[1:]))
        at += 4 + (length + 3) // 4 * 4
    return facts


def _add_te(speaker: Speaker, facts: dict[str, str]) -> None:
    address = int(IPv4Address(facts["te_address"])) if "te_address" in facts else None
    for adjacency in (each for each in speaker.adjacencies if each.address == address):
        if "bandwidth" in facts:
            adjacency.set_bandwidth(facts["bandwidth"].partition(" ")[0])
        if "delay" in facts:
            adjacency.set_delay(facts["delay"].partition(" ")[0])
