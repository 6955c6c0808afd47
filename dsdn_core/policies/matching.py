"""Which policy covers a flow: the first that matches it.

Each headend, target and class has a bit for every policy that it matches, so a flow takes two ANDs however
many policies there are. The bit after a symmetric policy's own is for the way back.
"""

from collections.abc import Iterable, Iterator, Sequence

from dsdn_core.policies.graph import Graph, Vocabulary
from dsdn_core.policies.model import Policy
from dsdn_core.text import quote, suggest

# Suggesting from more would take seconds for a file that was written for another network.
_MOST_SUGGESTED = 200


class Matcher:
    def __init__(self, policies: Sequence[Policy], graph: Graph) -> None:
        self.sources = [0] * len(graph.routers)
        self.targets = [0] * len(graph.members)
        self.classes = [0] * len(graph.classes)
        # For each bit: the policy's place in the file, and whether the bit is for the way back.
        self.bits: list[tuple[int, bool]] = []
        self._graph = graph
        self._class_names = Vocabulary(graph.classes)
        self._any_source = self._any_target = 0
        for index, policy in enumerate(policies):
            # A demand has no destination address.
            if not (match := policy.match).prefix:
                self._add(match.sources, match.targets, match.classes, index, is_way_back=False)
                if policy.symmetric:
                    self._add(match.targets, match.sources, match.classes, index, is_way_back=True)
        self.sources = [bits | self._any_source for bits in self.sources]
        for target, routers in enumerate(graph.sites.values(), len(graph.routers)):
            # Traffic for a site may end at any of its routers, so only what matches them all applies.
            self.targets[target] = _all_of(self.targets[router] for router in routers)
        self.targets = [bits | self._any_target for bits in self.targets]

    def first(self, source: int, target: int, traffic_class: int) -> tuple[int, bool] | None:
        bits = self.sources[source] & self.targets[target] & self.classes[traffic_class]
        return self.bits[(bits & -bits).bit_length() - 1] if bits else None

    def _add(
        self,
        sources: Sequence[str],
        targets: Sequence[str],
        classes: Sequence[str],
        index: int,
        is_way_back: bool,
    ) -> None:
        graph, bit = self._graph, 1 << len(self.bits)
        self.bits.append((index, is_way_back))
        self._any_source |= 0 if sources else bit
        self._any_target |= 0 if targets else bit
        for router in graph.routers_named(sources):
            self.sources[router] |= bit
        for router in graph.routers_named(targets):
            self.targets[router] |= bit
        named = self._class_names.find_all(classes)
        for number, name in enumerate(graph.classes):
            self.classes[number] |= bit if name in named or not classes else 0


def _all_of(masks: Iterable[int]) -> int:
    common = -1
    for mask in masks:
        common &= mask
    return common


def unknown_names(policies: Sequence[Policy], graph: Graph) -> Iterator[str]:
    """No error, since a router or a tag may appear later. Until then the name stands for nothing."""
    classes = Vocabulary(graph.classes)
    for policy in policies:
        match, avoid, only = policy.match, policy.avoid, policy.only
        places = *match.sources, *match.targets, *avoid.routers, *only.routers, *policy.via
        for kind, names, known in (
            ("router or site", places, graph.places),
            ("class", match.classes, classes),
            ("tag", (*avoid.tags, *only.tags, *only.all_tags), graph.tags),
            ("risk group", (*avoid.risk_groups, *only.risk_groups), graph.risk_groups),
        ):
            for name in dict.fromkeys(names):
                if not known.find(name):
                    hint = suggest(name, known.names) if len(known.names) <= _MOST_SUGGESTED else ""
                    yield f"policy {quote(policy.name)}: the network has no {kind} {quote(name)}{hint}"
