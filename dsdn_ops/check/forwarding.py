"""Whether every entry that was read back leads where it should, and none is missing."""

import functools
import ipaddress
from collections import defaultdict
from collections.abc import Iterator, Mapping

from dsdn_core.classes import DEFAULT_CLASS
from dsdn_core.ids import DISCARD_INTERFACE
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import phrases
from dsdn_ops import view as views
from dsdn_ops.check.model import Finding, RouterState
from dsdn_ops.check.walk import BrokenPathError, DeadLinkError, Walker


class ForwardingCheck:
    """One fault breaks many routes, so each is reported once, with the routes that it breaks."""

    def __init__(self, routers: Mapping[str, RouterState], common: views.View) -> None:
        self._routers = routers
        # A router knows its own links and prefixes best; for one that was not read, the common view does.
        links = {end: link for end, link in views.links_by_end(common).items() if end[0] not in routers}
        nodes = {node.name: node for node in common.nodes}
        for name, state in routers.items():
            links |= {(name, link.interface): link for link in state.view.links if link.source == name}
            nodes |= {node.name: node for node in state.view.nodes if node.name == name}
        self._owners: dict[str, set[str]] = defaultdict(set)
        for node in nodes.values():
            for prefix in node.prefixes:
                self._owners[_canonical(prefix)].add(node.name)
        fibs = {name: state.fib for name, state in routers.items() if state.fib is not None}
        self._walker = Walker(fibs, links)
        self._protected = {(link.source, link.protected_label): link for link in links.values()}
        self._faults: dict[Finding, set[str]] = defaultdict(set)

    def run(self) -> Iterator[Finding]:
        for name, state in self._routers.items():
            if state.fib is None:
                yield Finding("fib", name, f"its FIB could not be read: {state.fib_error}")
                continue
            self._check_labels(name, state)
            self._check_node_bypasses(name, state)
            self._check_prefixes(name, state, state.fib)
            self._check_coverage(name, state, state.fib)
        for fault, routes in self._faults.items():
            broken = f"; this breaks {phrases.some(sorted(routes), most=3)}" if routes else ""
            yield fault._replace(text=fault.text + broken)

    def _check_labels(self, router: str, state: RouterState) -> None:
        entries = self._walker.fibs[router].labels
        own_links = [link for link in state.view.links if link.source == router]
        bypassed = {row.protected_label for row in state.bypasses.bypasses if row.paths}
        link_of = {label: ln for ln in own_links for label in (ln.protected_label, ln.unprotected_label)}
        for label, link in link_of.items():
            if label and label not in entries and (link.up or label in bypassed):
                self._note(router, f"label {label} has no entry")
        for label, group in entries.items():
            try:
                levels = self._walker.chain(router, group)
                if label in link_of:
                    self._check_link_label(router, label, levels, link_of[label], label in bypassed)
                else:
                    self._check_other_label(router, label, levels)
            except DeadLinkError as error:
                self._note(router, f"the bypass of label {label} crosses {error.text}")
            except BrokenPathError as error:
                self._note(error.router, error.text, f"{router}'s label {label}")

    def _check_link_label(
        self,
        router: str,
        label: int,
        levels: list[list[pb.FibTable.NextHop]],
        link: views.Link,
        bypassed: bool,
    ) -> None:
        detours = [hop for level in levels for hop in level if hop.interface != link.interface]
        if bypassed and not detours:
            self._note(router, f"label {label} lacks the bypass that was planned for {link.interface}")
        if any(hop.interface == link.interface for level in levels[1:] for hop in level):
            self._note(
                router, f"the bypass of label {label} leaves by {link.interface}, the link it protects"
            )
        for depth, level in enumerate(levels):
            for hop in level:
                if hop.interface == link.interface and not link.up:
                    continue
                for end in self._walker.follow(router, hop, (label,)) - {link.target}:
                    subject = f"the bypass of label {label}" if depth else f"label {label}"
                    self._note(router, f"{subject} leads to {end}, not to {link.target}")

    def _check_other_label(self, router: str, label: int, levels: list[list[pb.FibTable.NextHop]]) -> None:
        """A pair of sublabels. The routes that use it test where it leads; its bypass must lead there too."""
        try:
            expected = self._walker.follow(router, levels[0][0], (label,))
        except BrokenPathError:
            return
        for hop in (hop for level in levels[1:] for hop in level if expected):
            for end in self._walker.follow(router, hop, (label,)) - expected:
                self._note(router, f"the bypass of label {label} leads to {end}, not to {min(expected)}")

    def _check_node_bypasses(self, router: str, state: RouterState) -> None:
        entries = self._walker.fibs[router].two_labels
        for stack, group in entries.items():
            name = f"labels {phrases.label_stack(stack)}"
            try:
                levels = self._walker.chain(router, group)
                if link := self._protected.get((router, stack[0])):
                    self._check_two_labels(link, stack[1], name, levels)
            except DeadLinkError as error:
                self._note(router, f"the bypass of {name} crosses {error.text}")
            except BrokenPathError as error:
                self._note(error.router, error.text, f"{router}'s {name}")
        ends = (
            (label, self._protected.get((link.target, second)))
            for label, second in entries
            if (link := self._protected.get((router, label)))
        )
        installed = {(label, onward.target) for label, onward in ends if onward}
        for row in state.bypasses.bypasses:
            for each in row.node_bypasses:
                if each.HasField("path") and (row.protected_label, each.target) not in installed:
                    planned = f"the bypass round {row.neighbor} to {each.target}"
                    self._note(router, f"label {row.protected_label} lacks {planned}")

    def _check_two_labels(
        self, link: views.Link, second: int, name: str, levels: list[list[pb.FibTable.NextHop]]
    ) -> None:
        """The second is the neighbour's, and the bypass must lead where the neighbour would send it."""
        router, neighbor = link.source, link.target
        detours = [hop for level in levels for hop in level if hop.interface != link.interface]
        if not detours:
            self._note(router, f"{name} have no bypass round {neighbor}")
        if onward := self._protected.get((neighbor, second)):
            expected = {onward.target}
        else:
            # A pair of sublabels, of which only the neighbour's FIB tells.
            try:
                expected = self._walker.arrive(neighbor, (second,))
            except BrokenPathError:
                return
        for hop in detours if expected else ():
            for end in self._walker.follow(router, hop, (second,)) - expected:
                self._note(router, f"the bypass of {name} leads to {end}, not to {min(expected)}")

    def _check_prefixes(self, router: str, state: RouterState, fib: pb.FibTable.Fib) -> None:
        # A policy may name a part of an advertised prefix.
        steered = {each.route.group: set(each.owners) for each in state.paths.steered}
        # Many prefixes share a group and an owner, and need one walk between them.
        routes: dict[tuple[int, frozenset[str]], str] = {}
        for entry in fib.prefixes:
            advertised_by = self._owners.get(_canonical(entry.prefix)) or steered.get(entry.group, set())
            routes.setdefault((entry.group, frozenset(advertised_by)), entry.prefix)
        routed = {row.group for row in state.routes if row.paths}
        routed -= {each.route.group for each in state.paths.steered if not each.route.paths}
        for (group, owners), prefix in routes.items():
            if not owners:
                self._note(router, f"it has a route for {prefix}, which no router advertises")
                continue
            destination = " or ".join(sorted(owners))
            try:
                for depth, level in enumerate(self._walker.chain(router, group)):
                    subject = f"{'the backup' if depth else 'the route'} for {prefix} ({destination})"
                    for hop in level:
                        if hop.interface == DISCARD_INTERFACE:
                            if not depth and group in routed:
                                self._note(router, f"{subject} discards, though it has a path")
                            continue
                        for end in self._walker.follow(router, hop) - owners:
                            self._note(
                                router, f"{subject} ends at {end}, by labels {phrases.label_stack(hop.push)}"
                            )
            except DeadLinkError as error:
                self._note(router, f"it still sends over {error.text}", f"{router} → {destination}")
            except BrokenPathError as error:
                self._note(error.router, error.text, f"{router} → {destination}")

    def _check_coverage(self, router: str, state: RouterState, fib: pb.FibTable.Fib) -> None:
        installed = defaultdict(set)
        for entry in fib.prefixes:
            installed[entry.traffic_class].add(_canonical(entry.prefix))
        classes = {row.traffic_class for row in state.paths.routes} | installed.keys() or {DEFAULT_CLASS}
        reachable = views.reachable_routers(state.view)
        wanted = {
            prefix: min(owners & reachable)
            for prefix, owners in self._owners.items()
            if router not in owners and owners & reachable
        }
        lacking: dict[str, dict[str, str]] = defaultdict(dict)
        for traffic_class in sorted(classes):
            for prefix in sorted(wanted.keys() - installed[traffic_class]):
                lacking[wanted[prefix]].setdefault(prefix, traffic_class)
        excuses = {row.target: row.note for row in state.paths.routes if not row.paths and row.note}
        for owner, prefixes in lacking.items():
            if owner not in excuses:
                named = phrases.some([f"{prefix} ({each})" for prefix, each in prefixes.items()], most=2)
                self._note(router, f"it has no route for {owner}'s {named}")
            elif not any(problem.stage == "placement" for problem in state.status.problems):
                self._note(router, f"it cannot reach {owner}: {excuses[owner]}", stage="placement")

    def _note(self, router: str, text: str, breaks: str = "", stage: str = "fib") -> None:
        self._faults[Finding(stage, router, text)].update([breaks] if breaks else [])


@functools.cache
def _canonical(prefix: str) -> str:
    """Routers spell one IPv6 prefix in several ways."""
    try:
        return str(ipaddress.ip_network(prefix, strict=False))
    except ValueError:
        return prefix
