"""Bypasses round a neighbour: we carry out its label for it, and go to where that label leads.

This is the node virtualisation of Recursive SDN §5, one router deep and planned ahead. A bypass uses up
at least one protected label and pushes only unprotected ones above the rest, so it cannot loop.
"""

from collections.abc import Iterator, Mapping

from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.nsu import Link, Router
from dsdn_agent.model.routing import Bypass, NodeBypass, NodeLabel, Path
from dsdn_agent.model.view import Hops, View
from dsdn_agent.pathing.labels import label_stack, pair_label
from dsdn_agent.pathing.path_finder import PathFinder
from dsdn_agent.pathing.shortest import Reach, sharing_risk, shortest_paths
from dsdn_core.ids import link_key
from dsdn_core.label_keys import two_labels

# A failure may rewrite them all, and that must not hold up the repair of routes.
MOST_LABELS = 1024

ByInterface = Mapping[str, tuple[NodeBypass, ...]]


class NodeBypassPlanner:
    def __init__(self) -> None:
        self._present: ByInterface = {}
        self._finder: PathFinder | None = None
        self._trees: dict[tuple[frozenset[int], frozenset[int]], dict[str, Reach]] = {}

    def choose(self, finder: PathFinder, link_bypasses: Mapping[str, Bypass], search: bool) -> ByInterface:
        """Without `search`, as in a repair, those that still work are kept and no new one is sought."""
        if finder is not self._finder:
            self._finder, self._trees = finder, {}
        view, room = finder.view, MOST_LABELS
        chosen: dict[str, tuple[NodeBypass, ...]] = {}
        for name, link in sorted(view.own_links.items()):
            # Its last NSU serves while it is unreachable: headends that have not heard still use its labels.
            if (neighbor := view.topology.known.get(link.peer.router)) is None:
                continue
            present = {each.target: each for each in self._present.get(name, ())}
            bypasses = []
            for target, onward in _links_by_target(view, neighbor).items():
                if room <= 0:
                    bypasses.append(NodeBypass(target, note=f"the limit of {MOST_LABELS} entries is reached"))
                    continue
                if search:
                    hops, note = self._search(finder, link, target, link_bypasses[name])
                else:
                    hops, note = _kept(finder, neighbor.name, present.get(target))
                if not hops:
                    bypasses.append(NodeBypass(target, note=note))
                    continue
                labels = tuple([label for each in onward for label in _labels(view, link, neighbor, each)])
                room -= len(labels)
                stack = label_stack(view.topology, hops, protected=False)
                path = Path(hops, view.topology.links[hops[0]].interface, stack, 1)
                bypasses.append(NodeBypass(target, path, labels, note))
            chosen[name] = tuple(bypasses)
        self._present = chosen
        return chosen

    def _search(self, finder: PathFinder, link: OwnLink, target: str, other: Bypass) -> tuple[Hops, str]:
        """`other` is the link's own bypass, which serves where this finds none."""
        topology, me, neighbor = finder.view.topology, finder.view.me, link.peer.router
        banned = frozenset(
            [each.key for each in topology.leaving.get(neighbor, ())]
            + [each.key for each in topology.leaving[me] if each.key not in finder.live]
        )
        risks = sharing_risk(topology, {link_key(me, link.interface)})
        # Protection against the router is not bought with that against a risk group.
        must_avoid_risks = bool(risks) and any(risks.isdisjoint(path.hops) for path in other.paths)
        inputs = (banned | risks, frozenset[int]()) if must_avoid_risks else (banned, risks)
        max_hops = topology.max_bypass_hops(me)
        if inputs not in self._trees:
            self._trees[inputs] = shortest_paths(topology, me, max_hops, *inputs)
        if reach := self._trees[inputs].get(target):
            return reach.hops, "" if risks.isdisjoint(reach.hops) else "it shares a risk group with the link"
        avoids = f"{neighbor} and the link's risk groups" if must_avoid_risks else neighbor
        return (), f"no path of at most {max_hops} hops to {target} avoids {avoids}"


def _links_by_target(view: View, neighbor: Router) -> dict[str, list[Link]]:
    """Dead links too, since a router that is failing may report some of them first."""
    found: dict[str, list[Link]] = {}
    for link in neighbor.links:
        if link.target != view.me and link.target in view.topology.routers:
            found.setdefault(link.target, []).append(link)
    return found


def _kept(finder: PathFinder, neighbor: str, present: NodeBypass | None) -> tuple[Hops, str]:
    if present and not present.path:
        return (), present.note
    topology, me = finder.view.topology, finder.view.me
    if present and present.path and finder.live.issuperset(hops := present.path.hops):
        # An interface keeps its key when its cable is moved.
        links = [topology.links[key] for key in hops]
        sources, targets = [link.source for link in links], [link.target for link in links]
        joins_up = [me, *targets] == [*sources, present.target]
        if joins_up and neighbor not in targets and len(hops) <= topology.max_bypass_hops(me):
            return hops, present.note
    return (), "it waits for the next plan"


def _labels(view: View, link: OwnLink, neighbor: Router, onward: Link) -> Iterator[NodeLabel]:
    """Each way in which a stack can say: our link, and then this link of the neighbour's."""
    yield NodeLabel(two_labels(link.protected_label, onward.protected_label))
    topology = view.topology
    limits = topology.known[view.me].limits
    if not topology.sublabels or neighbor.limits.sublabel_width != limits.sublabel_width:
        return
    if 0 < link.sublabel < 1 << limits.sublabel_width:
        yield NodeLabel(pair_label(limits, link.sublabel, onward.sublabel), swap=(onward.protected_label,))
    for last in topology.routers[onward.target].links:
        if last.target not in (neighbor.name, view.me):
            pair = pair_label(neighbor.limits, onward.sublabel, last.sublabel)
            yield NodeLabel(two_labels(link.protected_label, pair), beneath=(last.protected_label,))
