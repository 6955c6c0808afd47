"""What IS-IS and OSPF databases share: routers that each list their own side of every adjacency."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from ipaddress import ip_address

from dsdn_core.limits import MAX_LINKS, MAX_METRIC
from dsdn_core.text import quote
from dsdn_topology.formats.direction import agree
from dsdn_topology.formats.draft import Draft, plural
from dsdn_topology.formats.values import Numbers, Properties, clean_name
from dsdn_topology.network import Router

# What FRR 8 advertises for a link whose `max-bw` was never set, in bytes a second.
_UNSET_BANDWIDTH = 1.76258e8


@dataclass
class Adjacency:
    line: int
    # A router's id, or a LAN's.
    neighbor: str
    is_lan: bool = False
    metric: int = 0
    # Of either end. Those of one link are in one subnet, which tells parallel links apart.
    address: int = 0
    te: Properties = field(default_factory=Properties)

    def set_address(self, text: str) -> None:
        self.address = int(ip_address(text.strip()))

    def set_bandwidth(self, bytes_per_second: str) -> None:
        # It travels as a 32-bit float, which is good for six digits.
        value = float(f"{Numbers().number(bytes_per_second, 'the bandwidth', 0, 10**13):.6g}")
        if value and value != _UNSET_BANDWIDTH:
            self.te = replace(self.te, capacity_bps=round(value * 8))

    def set_delay(self, microseconds: str) -> None:
        self.te = replace(self.te, delay_ms=Numbers().delay_ms(microseconds, 0.001))

    def properties(self, less: int = 0) -> Properties:
        """IS-IS keeps a link of the highest metric out of its routes."""
        return replace(self.te, metric=max(self.metric - less, 1), drained=self.metric >= MAX_METRIC)


@dataclass
class Speaker:
    line: int
    name: str
    overloaded: bool = False
    adjacencies: list[Adjacency] = field(default_factory=list)


def add_database(draft: Draft, speakers: dict[str, Speaker]) -> None:
    """As in SPF, a link counts only if both of its ends list it."""
    agree(draft, directed=False)
    listed: dict[tuple[str, str], list[Adjacency]] = defaultdict(list)
    lans: dict[str, list[tuple[str, Adjacency]]] = defaultdict(list)
    for key, speaker in speakers.items():
        if len(speaker.adjacencies) > MAX_LINKS:
            raise draft.source.error(speaker.line, f"too many adjacencies; the limit is {MAX_LINKS}")
        for each in speaker.adjacencies:
            if each.is_lan:
                lans[each.neighbor].append((key, each))
            else:
                listed[key, each.neighbor].append(each)
    links, lone = _pair(listed)
    links += [(members[0], members[1]) for members in lans.values() if len(members) == 2]
    lone += [members[0][1] for members in lans.values() if len(members) == 1]
    shared = {name: members for name, members in lans.items() if len(members) > 2}
    linked = {key for ends in (*links, *shared.values()) for key, _ in ends}
    gone = [key for key, speaker in speakers.items() if speaker.adjacencies and key not in linked]
    for key, speaker in speakers.items():
        if key not in gone:
            with draft.source.at(speaker.line):
                draft.ids[key] = draft.add_router(
                    Router(clean_name(speaker.name), drained=speaker.overloaded)
                )
    for (a, forward), (b, backward) in sorted(links, key=lambda ends: ends[0][1].line):
        with draft.source.at(forward.line):
            draft.add_link(draft.ids[a], draft.ids[b], forward.properties(), backward.properties())
    for name, members in shared.items():
        _add_lan(draft, name, members)
    if lone:
        first = min(each.line for each in lone)
        draft.notes.append(
            f"left out {plural(len(lone), 'link')} that only one end lists, as on line {first}"
        )
    if gone:
        draft.notes.append(
            f"left out {plural(len(gone), 'router')} that none lists, like {quote(speakers[gone[0]].name)}"
        )
    if shared:
        draft.notes.append(f"{plural(len(shared), 'LAN')} of three or more routers taken as a router itself")
    if overloaded := sum(router.drained for router in draft.routers):
        draft.notes.append(f"{plural(overloaded, 'overloaded router')} taken as drained")


_End = tuple[str, Adjacency]


def _pair(listed: dict[tuple[str, str], list[Adjacency]]) -> tuple[list[tuple[_End, _End]], list[Adjacency]]:
    links, lone, done = [], [], set()
    for (a, b), ours in listed.items():
        if (b, a) in done or a == b:
            continue
        done.add((a, b))
        theirs = listed.get((b, a), [])
        nearest = sorted(
            (x.address ^ y.address, i, j) for i, x in enumerate(ours) for j, y in enumerate(theirs)
        )
        free, free_there = dict(enumerate(ours)), dict(enumerate(theirs))
        for _, i, j in nearest:
            if i in free and j in free_there:
                links.append(((a, free.pop(i)), (b, free_there.pop(j))))
        lone += [*free.values(), *free_there.values()]
    return links, lone


def _add_lan(draft: Draft, name: str, members: list[_End]) -> None:
    """Leaving a LAN costs nothing, but no metric can be 0, so 1 is moved there from the way in."""
    with draft.source.at(members[0][1].line):
        lan = draft.add_router(Router(clean_name(f"LAN {name}")))
        for key, adjacency in members:
            way_in = adjacency.properties(less=1)
            draft.add_link(draft.ids[key], lan, way_in, replace(way_in, metric=1))
