"""From a routing to the entries that carry it out."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from dsdn_agent.model.fib import (
    DISCARD,
    GROUPS,
    LABELS,
    NEXT_HOPS,
    WIDE_ID_BITS,
    Fib,
    Group,
    Kind,
    NextHop,
    Table,
    group_of,
    own_id,
)
from dsdn_agent.model.local import FlowKey, Peer
from dsdn_agent.model.routing import Path, Route, Routing, Steered
from dsdn_agent.model.view import Topology
from dsdn_agent.programmer.differences import differing
from dsdn_agent.programmer.narrow_ids import NarrowIds
from dsdn_agent.programmer.node_entries import NodeEntries, node_entries
from dsdn_core import limits

_group_of = lru_cache(maxsize=1 << 16)(group_of)
# Label entries are built anew for each routing, and hashing is most of that work.
_own_id = lru_cache(maxsize=1 << 12)(own_id)

# Next hop and weight.
Members = tuple[tuple[int, int], ...]

_DISCARD_GROUP = own_id("discard")
_DISCARD_HOP = own_id("discard", *DISCARD)
_DISCARDING: Members = ((_DISCARD_HOP, 1),)


class Entries(NamedTuple):
    fib: Fib
    # The flow that each headend next hop carries. No two flows share one, so its counter measures demand.
    flows: Mapping[int, FlowKey]
    # For each interface, the group that each of its labels must lead to if the link fails.
    bypasses: Mapping[str, Mapping[int, int]]
    narrow_ids: Mapping[int, int]

    def bypassing(self, dead: Iterable[str]) -> Fib:
        """The FIB, with the labels of these links turned to their bypasses."""
        turned = {label: group for name in dead for label, group in self.bypasses.get(name, {}).items()}
        return {**self.fib, LABELS: {**self.fib[LABELS], **turned}} if turned else self.fib


class _RouteEntries(NamedTuple):
    # The id under which the primary group is installed for the route's own router.
    group: int | None
    primary: Group
    backups: tuple[Path, ...]
    guarded: bool


class EntryBuilder:
    """Works only on the routes that differ from the last routing's, so that a small change is quick."""

    def __init__(self, with_metrics: bool = True, id_bits: int = WIDE_ID_BITS, discards: bool = True) -> None:
        self._discards = discards
        self._narrow = NarrowIds(id_bits) if id_bits < WIDE_ID_BITS else None
        self._with_metrics = with_metrics
        self._metrics: Mapping[FlowKey, int] = {}
        self._metric_inputs: object = None
        self._peers: Mapping[str, Peer] = {}
        self._routes: Mapping[FlowKey, Route] = {}
        # Those of each route that has a path, and all of them together.
        self._entries: dict[FlowKey, _RouteEntries] = {}
        self._next_hops: dict[int, NextHop] = {}
        self._groups: dict[int, Group] = {}
        self._flows: dict[int, FlowKey] = {}
        self._backup_users: Counter[int] = Counter()
        self._next_hop_users: Counter[int] = Counter()
        # Those made in this build, for each target and paths.
        self._shared_members: dict[tuple[int, tuple[Path, ...]], Members] = {}
        self._routed_version = 0
        self._prefix_inputs: object = None
        self._prefix_tables: dict[Table, dict[str, int]] = {}

    def build(self, routing: Routing, instances: Mapping[str, str]) -> Entries:
        """`instances` gives the network instance of each class."""
        self._follow_routes(routing, self._metrics_of(routing, instances))
        next_hops, groups = self._next_hops.copy(), self._groups.copy()
        for owners, egress in routing.egress.items():
            for name in instances if len(owners) > 1 else ():
                if entries := self._entries.get((egress, name)):
                    groups[_group_of(owners, name)] = entries.primary
        flows = self._flows.copy()
        for steered in routing.steered:
            self._add_steered(steered, instances, next_hops, groups, flows)
        if routing.view.policies and any(
            group.backup == _DISCARD_GROUP or group.members == _DISCARDING for group in groups.values()
        ):
            next_hops[_DISCARD_HOP], groups[_DISCARD_GROUP] = DISCARD, Group(_DISCARDING)
        labels, bypasses = self._label_entries(routing, next_hops, groups)
        fib: Fib = {
            NEXT_HOPS: next_hops,
            GROUPS: groups,
            LABELS: labels,
            **self._prefixes(routing, instances),
        }
        if self._narrow is None:
            return Entries(fib, flows, bypasses, {})
        fib, ids = self._narrow.narrow(fib), self._narrow.ids
        bypasses = {name: {label: ids[key] for label, key in each.items()} for name, each in bypasses.items()}
        return Entries(fib, {ids[index]: flow for index, flow in flows.items()}, bypasses, ids)

    def _metrics_of(self, routing: Routing, instances: Mapping[str, str]) -> Mapping[FlowKey, int]:
        """Only the default instance's prefixes become routes of the kernel, so only its class has metrics."""
        if (routing.metrics, instances) == self._metric_inputs:
            return self._metrics
        self._metric_inputs = routing.metrics, instances
        classes = [name for name, instance in instances.items() if self._with_metrics and not instance]
        return {(target, name): metric for name in classes for target, metric in routing.metrics.items()}

    def _follow_routes(self, routing: Routing, metrics: Mapping[FlowKey, int]) -> None:
        peers = {name: link.peer for name, link in routing.view.own_links.items()}
        changed = differing(self._routes, routing.routes)
        if metrics is not self._metrics:
            changed = sorted({*changed, *differing(self._metrics, metrics)})
        same_peers = self._peers.items() <= peers.items()
        if not same_peers:
            changed = list({**self._routes, **routing.routes})
        self._peers, self._routes, self._metrics = peers, routing.routes, metrics
        self._shared_members = {}
        for key in changed:
            old, route = self._entries.pop(key, None), routing.routes.get(key)
            backups = route.backups if route and route.paths else ()
            guarded = self._discards and route is not None and route.guarded
            if old and same_peers and (old.backups, old.guarded) == (backups, guarded):
                backup = old.primary.backup
            else:
                self._release_backup(old.primary.backup if old and old.backups else 0)
                backup = self._share_backup(key[0], backups, guarded) if backups else 0
            if old:
                self._remove(old)
            if route and (route.paths or guarded):
                self._entries[key] = self._add(key, route, backup, routing.view.topology)
            self._routed_version += (old is not None) != (key in self._entries)

    def _add(self, key: FlowKey, route: Route, backup: int, topology: Topology) -> _RouteEntries:
        if route.shared:
            members = self._share_members(key[0], route.paths)
        else:
            members = self._members(key, route.paths, self._next_hops)
            for index, _ in members:
                self._flows[index] = key
        guarded, backups = self._discards and route.guarded, route.backups if route.paths else ()
        primary = _group(members, backup if backups else 0, guarded, self._metrics.get(key, 0))
        # A site's routes serve only the prefixes that all of its routers share.
        if key[0] in topology.sites or not (target := topology.targets.get(key[0])):
            return _RouteEntries(None, primary, backups, guarded)
        group = _group_of(target.routers, key[1])
        self._groups[group] = primary
        return _RouteEntries(group, primary, backups, guarded)

    def _add_steered(
        self,
        steered: Steered,
        instances: Mapping[str, str],
        next_hops: dict[int, NextHop],
        groups: dict[int, Group],
        flows: dict[int, FlowKey],
    ) -> None:
        """Its traffic counts as demand for the egress that it has chosen."""
        route, key = steered.route, (steered.target, steered.traffic_class)
        if not self._is_installed(steered, instances):
            return
        group, guarded = _group_of(steered.owners, key[1], steered.named_by), self._discards and route.guarded
        members, backup = self._members(key, route.paths, next_hops), 0
        flows |= {index: key for index, _ in members}
        if route.paths and route.backups:
            backup = own_id("backup", group)
            groups[backup] = _group(self._members(backup, route.backups, next_hops), 0, guarded, 0)
        has_metric = self._with_metrics and not instances[key[1]]
        groups[group] = _group(
            members, backup, guarded, self._metrics.get(key, limits.MAX_METRIC * has_metric)
        )

    def _is_installed(self, steered: Steered, instances: Mapping[str, str]) -> bool:
        return steered.traffic_class in instances and (self._discards or bool(steered.route.paths))

    def _share_members(self, target: int, paths: tuple[Path, ...]) -> Members:
        """These next hops count no flow's demand."""
        if (members := self._shared_members.get((target, paths))) is None:
            members = self._shared_members[target, paths] = self._members(target, paths, self._next_hops)
        for index, _ in members:
            self._next_hop_users[index] += 1
        return members

    def _share_backup(self, target: int, paths: tuple[Path, ...], guarded: bool) -> int:
        """Classes with the same backup share it. It carries traffic too briefly to need counting."""
        ways = [(path.interface, *self._far_end(path.interface), path.labels, path.weight) for path in paths]
        group = own_id("guarded backup" if guarded else "backup", target, ways)
        if not self._backup_users[group]:
            self._groups[group] = _group(self._members(group, paths, self._next_hops), 0, guarded, 0)
        self._backup_users[group] += 1
        return group

    def _far_end(self, interface: str) -> tuple[str, str, str, str]:
        peer = self._peers[interface]
        return peer.router, peer.interface, peer.gateway or peer.address, peer.mac

    def _remove(self, entries: _RouteEntries) -> None:
        for index, _ in () if entries.primary.members == _DISCARDING else entries.primary.members:
            if self._flows.pop(index, None) is None and (users := self._next_hop_users.pop(index) - 1):
                self._next_hop_users[index] = users
            else:
                del self._next_hops[index]
        if entries.group:
            del self._groups[entries.group]

    def _release_backup(self, backup: int) -> None:
        if backup:
            self._backup_users[backup] -= 1
            if not self._backup_users[backup]:
                del self._backup_users[backup]
                for index, _ in self._groups.pop(backup).members:
                    del self._next_hops[index]

    def _label_entries(
        self, routing: Routing, next_hops: dict[int, NextHop], groups: dict[int, Group]
    ) -> tuple[dict[int, int], dict[str, dict[int, int]]]:
        labels: dict[int, int] = {}
        bypasses: dict[str, dict[int, int]] = {}
        for interface, each in self._node_entries(routing):
            next_hops |= each.next_hops
            groups |= each.groups
            labels |= each.direct if routing.view.own_links[interface].usable else each.bypassed
            bypasses.setdefault(interface, {}).update(each.bypassed)
        for label, interface, protected, swap in routing.labels:
            if label in labels:
                continue
            direct = self._members(None, [Path((), interface, (), 1)], next_hops, swap)
            bypass = routing.bypasses[interface].paths if protected else ()
            group, bypass_group = _own_id("label", label), _own_id("bypass", label) if bypass else 0
            if bypass:
                groups[bypass_group] = Group(self._members(None, bypass, next_hops, swap))
                bypasses.setdefault(interface, {})[label] = bypass_group
            groups[group] = Group(direct, bypass_group)
            # The forwarder sees only carrier. For a link that failed in silence, we switch.
            labels[label] = group if routing.view.own_links[interface].usable else bypass_group or group
        return labels, bypasses

    def _node_entries(self, routing: Routing) -> Iterator[tuple[str, NodeEntries]]:
        peers = self._peers
        for name, bypasses in routing.node_bypasses.items():
            for _, path, labels, _ in bypasses:
                if path:
                    yield name, node_entries(name, peers[name], path, peers[path.interface], labels)

    def _members(
        self,
        user: FlowKey | int | None,
        paths: Iterable[Path],
        next_hops: dict[int, NextHop],
        swap: tuple[int, ...] = (),
    ) -> Members:
        """Adds the next hops of a flow, a target or a backup group. With no user, a label's, which pop."""
        weights: dict[int, int] = {}
        for path in paths:
            peer = self._peers[path.interface]
            address = peer.gateway or peer.address
            next_hop = NextHop(path.interface, address, peer.mac, user is None, path.labels + swap)
            index = _own_id(None, *next_hop) if user is None else own_id(user, *next_hop)
            next_hops[index] = next_hop
            weights[index] = weights.get(index, 0) + path.weight
        return tuple(sorted(weights.items()))

    def _prefixes(self, routing: Routing, instances: Mapping[str, str]) -> dict[Table, dict[str, int]]:
        steered = [
            (each.traffic_class, each.prefixes, _group_of(each.owners, each.traffic_class, each.named_by))
            for each in routing.steered
            if self._is_installed(each, instances)
        ]
        inputs = routing.prefixes, routing.egress, self._routed_version, instances, steered
        if inputs != self._prefix_inputs:
            self._prefix_inputs, self._prefix_tables = inputs, {}
            for name, instance in instances.items():
                table = self._prefix_tables[Table(Kind.PREFIX, instance)] = {}
                for owners, egress in routing.egress.items():
                    if (egress, name) in self._entries:
                        table.update(dict.fromkeys(routing.prefixes[owners], _group_of(owners, name)))
            for name, prefixes, group in steered:
                self._prefix_tables[Table(Kind.PREFIX, instances[name])].update(
                    dict.fromkeys(prefixes, group)
                )
        return self._prefix_tables


def _group(members: Members, backup: int, guarded: bool, metric: int) -> Group:
    """A guarded group discards as a last resort. With no path at all, BGP should prefer another exit."""
    if not members:
        return Group(_DISCARDING, 0, metric and limits.MAX_METRIC)
    return Group(members, backup or (_DISCARD_GROUP if guarded else 0), metric)
