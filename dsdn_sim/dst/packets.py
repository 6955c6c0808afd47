"""Follows every packet that could be sent at this instant, down every branch of every group.

A walk is remembered until one of the entries or cables that it read changes, which makes it cheap to
look again after each single operation.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from dsdn_agent.model.fib import DISCARD, GROUPS, LABELS, NEXT_HOPS, Kind, NextHop, Table
from dsdn_core.label_keys import two_labels
from dsdn_sim.dst.hardware import Box
from dsdn_sim.dst.violation import ViolationError

# No path with a bypass at every hop is this long in a simulated network.
_TTL = 64
_DEFAULT = Table(Kind.PREFIX)


class Flow(NamedTuple):
    source: Box
    target: Box
    table: Table

    def __str__(self) -> str:
        return f"{self.source.name} to {self.target.name} ({self.table.instance or 'default'})"


class Packets:
    def __init__(self) -> None:
        # Why each flow that loses packets does.
        self.losses: dict[Flow, str] = {}
        # Flows that may lose nothing.
        self.guarded: frozenset[Flow] = frozenset()
        self.flows: list[Flow] = []
        # No packet from here may cross a forbidden cable, until one of these routers has lost its files.
        self.strict_headend: Box | None = None
        self.relied_on: Sequence[Box] = ()
        self._readers: defaultdict[Hashable, dict[Flow, None]] = defaultdict(dict)

    def start(self, nodes: Sequence[Box]) -> None:
        tables = [Table(Kind.PREFIX, instance) for instance in nodes[0].config.class_instances.values()]
        self.flows = [Flow(a, b, table) for a in nodes for b in nodes if a is not b for table in tables]
        self.anything_changed()

    def files_lost(self, node: Box) -> None:
        if node in self.relied_on:
            self.strict_headend = None

    def anything_changed(self) -> None:
        for flow in self.flows:
            self._follow(flow)

    def entry_changed(self, node: Box, table: Table, key: Any) -> None:
        self._follow_readers((node, table, key))
        if table in (LABELS, GROUPS):
            self._follow_readers(node)

    def _follow_readers(self, what: Hashable) -> None:
        for flow in self._readers.pop(what, ()):
            self._follow(flow)

    def _follow(self, flow: Flow) -> None:
        self.losses.pop(flow, None)
        self._arrive(flow, flow.source, "", (), 0)
        if flow in self.guarded and flow in self.losses:
            raise ViolationError(f"a packet from {flow} is lost: {self.losses[flow]}")

    def _arrive(self, flow: Flow, node: Box, ingress: str, labels: tuple[int, ...], hops: int) -> None:
        if hops > _TTL:
            raise ViolationError(f"a packet from {flow} loops through {node.name}")
        if labels[1:] and (group := self._read(flow, node, LABELS, two_labels(*labels[:2]))):
            labels = labels[1:]
        elif labels:
            group = self._read(flow, node, LABELS, labels[0])
        elif node is flow.target:
            return
        elif ingress and self._is_core(flow, node, ingress):
            group = None
        else:
            prefix = flow.target.prefix
            group = self._read(flow, node, flow.table, prefix) or self._read(flow, node, _DEFAULT, prefix)
        next_hops = self._usable(flow, node, group)
        if not next_hops:
            self.losses[flow] = f"{node.name} has no way for {f'label {labels[0]}' if labels else 'it'}"
        for next_hop in next_hops:
            plug = node.plugs[next_hop.interface]
            if flow.source is self.strict_headend and plug.is_forbidden:
                raise ViolationError(f"a packet from {flow} crosses {plug}, which its policy forbids")
            if plug.passes:
                stack = next_hop.push + labels[next_hop.pop :]
                self._arrive(flow, plug.far.node, plug.far.interface, stack, hops + 1)
            else:
                self.losses[flow] = f"{plug} drops it"

    def _usable(self, flow: Flow, node: Box, group_id: int | None) -> list[NextHop]:
        while group_id:
            group = self._read(flow, node, GROUPS, group_id)
            members = [self._read(flow, node, NEXT_HOPS, index) for index, _ in group.members]
            if DISCARD in members:
                return []
            if usable := [each for each in members if node.plugs[each.interface].carrier]:
                return usable
            group_id = group.backup
        return []

    def _is_core(self, flow: Flow, node: Box, interface: str) -> bool:
        self._readers[node][flow] = None
        return node.router.is_core(interface)

    def _read(self, flow: Flow, node: Box, table: Table, key: Any) -> Any:
        self._readers[node, table, key][flow] = None
        return node.router.tables[table].get(key)
