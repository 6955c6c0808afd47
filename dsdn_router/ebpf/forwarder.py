"""Keeps the eBPF maps and the kernel's routes in step with the RIB and with the kernel's interfaces."""

import asyncio
import contextlib
import functools
import os
import shutil
from collections.abc import Iterator, Mapping, Set
from pathlib import Path

from dsdn_core.errors import OperationError
from dsdn_router.buckets import Buckets, rebalance
from dsdn_router.config import DEFAULT_INSTANCE, RouterConfig
from dsdn_router.ebpf import audit, libbpf, pins, programs, tables
from dsdn_router.ebpf.adjacencies import Adjacencies, target_of
from dsdn_router.ebpf.link_probes import EbpfLinkProbes
from dsdn_router.ebpf.own_device import OwnDevice
from dsdn_router.entries import MAX_BACKUPS, Address, ForwarderError, Group, NextHop, Prefix, Ref, Route
from dsdn_router.forwarder import Forwarder, InterfaceCounters, KernelRoute
from dsdn_router.kernel import device, links, netlink, routing
from dsdn_router.kernel.events import SETTLE_S, Batch, Events
from dsdn_router.kernel.ports import Ports

OBJECT_FILE = Path(__file__).parent.parent / "bpf" / "forward.bpf.o"
_CANNOT_LOAD = "cannot load the eBPF forwarder"
_SOLICIT_INTERVAL_S = 1.0


class EbpfForwarder(Forwarder):
    def __init__(self, config: RouterConfig, host_name: str) -> None:
        super().__init__(config, host_name)
        self._cleanup = contextlib.ExitStack()
        layout = "-".join(map(str, [f"v{tables.LAYOUT_VERSION}", *config.tables.model_dump().values()]))
        with _explained(_CANNOT_LOAD):
            self._pins = self._cleanup.enter_context(contextlib.closing(pins.Pins(config.pin_dir, layout)))
            self._loaded = loaded = libbpf.BpfObject(OBJECT_FILE, self._pins.folder, tables.map_sizes(config))
            self._cleanup.callback(loaded.close)
            loaded.pin(self._pins.folder, again=loaded.programs)
            self._programs = programs.Programs(loaded, self.accepts_labels)
            self._device = OwnDevice(self._programs)
            self._tables = tables.Tables(loaded.maps, config, self.hash_seed)
            self._cleanup.callback(self._tables.close)
            self.link_probes = self._probes = EbpfLinkProbes(loaded, self._on_probes_changed, self.notify)
            self._cleanup.callback(self._probes.close)
            events = self._cleanup.enter_context(contextlib.closing(Events()))
            events.follow(netlink.LINKS | netlink.ADDRESSES, self._on_link_events)
            events.follow(netlink.NEIGHBOURS, self._on_neighbour_events, own_changes=False)
            self._read_links()
            self.kernel = self._routing = routing.KernelRouting(
                config,
                self._device.indexes,
                self._ports,
                self._metric_of,
                self._tables.put_gateway,
                self.notify,
            )
        self._inherited_buckets = dict(self._tables.inherited_buckets())
        self._hops: dict[Ref, NextHop] = {}
        self._groups: dict[Ref, Group] = {}
        self._adjacencies = Adjacencies(self.egress, self._probes.mtu)
        self._started = self._groups_changed = self._has_new_prefixes = False
        self._prefixes: Mapping[Prefix, Route] = {}
        self._labels: Mapping[Ref, Route] = {}
        self._filters_in_doubt = asyncio.Event()
        events.follow(netlink.FILTERS, self._on_filter_events)
        events.follow(netlink.RULES | netlink.SETTINGS, lambda _: self._routing.wake(), own_changes=False)
        events.read_when_ready(self._routing.watch.events, self._routing.watch.read_events)

    def start(self, prefixes: Mapping[Prefix, Route], labels: Mapping[Ref, Route]) -> None:
        """An earlier process's programs forward until ours, with all that they need, take their places."""
        self._started, self._prefixes, self._labels = True, prefixes, labels
        self._inherited_buckets.clear()
        with _explained(_CANNOT_LOAD):
            self._tables.sweep(prefixes, labels)
            self._write_ports()
            self._device.fit(self._adjacencies.largest_mtu)
            self._programs.attach_to_device(self._device.indexes)
            self._routing.start(self._core_ports())
            self._programs.attach_to_ports(self._ports)
            device.delete_retired()
            self._pins.remove_other_layouts()

    async def run(self) -> None:
        await asyncio.gather(
            self._routing.run(),
            self._probes.run(),
            self._solicit_forever(),
            self._keep_filters(),
            self._audit_forever(),
        )

    def close(self) -> None:
        self._cleanup.close()

    def put_next_hop(self, ref: Ref, hop: NextHop) -> None:
        self._tables.put_next_hop(ref, hop, self._adjacencies.of(hop))
        self._groups_changed |= ref in self._hops
        self._hops[ref] = hop

    def remove_next_hop(self, ref: Ref) -> None:
        self._tables.next_hops.remove(ref)
        del self._hops[ref]

    def put_group(self, ref: Ref, group: Group) -> None:
        old = self.buckets.get(ref) or self._inherited_buckets.get(ref, Buckets())
        buckets = rebalance(old, group.members, group.weights)
        self._tables.put_group(ref, group, buckets)
        self._groups_changed |= ref in self._groups
        self.buckets[ref], self._groups[ref] = buckets, group

    def remove_group(self, ref: Ref) -> None:
        self._tables.groups.remove(ref)
        del self.buckets[ref], self._groups[ref]

    def put_prefix(self, prefix: Prefix, route: Route) -> None:
        if self._started and not self._has_new_prefixes:
            # The prefix may hold the far end of a tunnel that has only just come up.
            self._has_new_prefixes = True
            self._routing.follow_tunnels()
            self._device.fit(self._adjacencies.largest_mtu)
        former = self._routing.prefixes.group_of(prefix)
        try:
            self._set_prefix(prefix, route.group)
        except ForwarderError:
            with contextlib.suppress(ForwarderError):
                self._set_prefix(prefix, former)
            raise

    def remove_prefix(self, prefix: Prefix) -> None:
        self._set_prefix(prefix, None)

    def put_label(self, label: Ref, route: Route) -> None:
        self._tables.put_label(label[1], route)

    def remove_label(self, label: Ref) -> None:
        self._tables.remove_label(label[1])

    def finish_batch(self) -> None:
        self._device.fit(self._adjacencies.largest_mtu)
        if self._groups_changed:
            self._routing.prefixes.follow_groups()
        self._groups_changed = self._has_new_prefixes = False
        self._routing.mend()

    def set_enabled(self, name: str, enabled: bool) -> None:
        links.set_enabled(self.interfaces[name].ifindex, enabled)
        self._on_link_event()

    def set_label_interfaces(self, names: Set[str]) -> None:
        super().set_label_interfaces(names)
        if self._started:
            self._write_ports()
            self._routing.set_core(self._core_ports())

    def interface_counters(self) -> dict[str, InterfaceCounters]:
        refused = self._tables.refusals()
        return {
            name: each._replace(in_discards=each.in_discards + refused.get(self.interfaces[name].ifindex, 0))
            for name, each in links.counters().items()
            if name in self.interfaces
        }

    def next_hop_counters(self) -> dict[Ref, tuple[int, int]]:
        return self._tables.counters()

    def route_to(self, destination: Address, ingress: str = "", source: Address | None = None) -> KernelRoute:
        return self._routing.route_to(destination, self.interfaces.get(ingress), source)

    def usable(self, hop: NextHop) -> bool:
        # The program drops what has no next hop that can send, so it need not know of discarding.
        return hop.discards or (super().usable(hop) and self._adjacencies.of(hop).ifindex != 0)

    def is_ignored(self, name: str) -> bool:
        return name in self.interfaces and self.interfaces[name].ifindex in self._ports.ignored

    def _set_prefix(self, prefix: Prefix, group: Ref | None) -> None:
        """An entry comes before the kernel's route to it, and goes after."""
        if group is None:
            self._routing.prefixes.remove(prefix)
            self._tables.remove_prefix(prefix)
        else:
            self._routing.prefixes.put(
                prefix, group, functools.partial(self._tables.put_prefix, prefix, group)
            )

    def _metric_of(self, ref: Ref) -> int | None:
        """None while neither the group nor a backup of it has a usable next hop."""
        metric = self._groups[ref].metric
        for _ in range(1 + MAX_BACKUPS):
            group = self._groups[ref]
            if any(self.usable(self._hops[ref[0], index]) for index in group.members):
                return metric
            if group.backup is None:
                break
            ref = group.backup
        return None

    def _read_links(self) -> None:
        self._ports = Ports(links.links(), self.config.ignore_interfaces)
        self.interfaces = self._ports.interfaces
        self._probes.follow(self.interfaces)

    def _on_probes_changed(self) -> None:
        self._write_ports()
        self._resolve_again()
        self.notify()

    def _on_link_events(self, events: Batch) -> None:
        """An interface may look as it did, and have lost its routes or filters in between."""
        if events is None or any(map(links.drops_routes, self._device.among(events))):
            self._routing.distrust()
        self._on_filter_events(events and [each for each in events if each.kind == links.DELETE_LINK])
        self._on_link_event()

    def _on_filter_events(self, events: Batch) -> None:
        if events != []:
            self._programs.distrust(None if events is None else map(links.subject_of, events))
            self._filters_in_doubt.set()

    def _on_neighbour_events(self, events: Batch) -> None:
        if events is None or self._device.among(events):
            self._routing.distrust_gateways()
        self._on_neighbour_event()

    def _on_link_event(self) -> None:
        """Packets already avoid a dead link. This is for interfaces that come, go or change."""
        self._read_links()
        if self._device.restore(self._ports):
            self._routing.distrust()
        self._write_ports()
        self._resolve_again()
        self._programs.attach_to_ports(self._ports)
        self._routing.set_ports(self._device.indexes, self._ports, self._core_ports())
        self._routing.prefixes.follow_groups()
        self._routing.mend()
        self.notify()

    def _core_ports(self) -> frozenset[str]:
        return frozenset(filter(self.is_core, self.interfaces))

    def _write_ports(self) -> None:
        flags = dict.fromkeys(self._ports.in_vrf, tables.PORT_IN_VRF)
        for name, interface in self.interfaces.items():
            is_core, is_ignored = self.is_core(name), self.is_ignored(name)
            flags[interface.ifindex] = tables.PORT_CORE * is_core | tables.PORT_IGNORED * is_ignored
        for index, link in self._ports.forwarded.items():
            flags[index] |= tables.PORT_OF_A_PROCESS * (link.kind == "tun")
        for index, slot in self._probes.slots.items():
            flags[index] |= slot << tables.PORT_SLOT_SHIFT
        self._tables.put_ports(flags)
        self._tables.put_settings(
            self._device.indexes, self._ports.error_source(4), self._ports.error_source(6)
        )

    def _resolve_again(self) -> bool:
        changed = self._adjacencies.resolve_again()
        for ref, hop in self._hops.items() if changed else ():
            if target_of(hop) in changed:
                self._tables.put_next_hop(ref, hop, self._adjacencies.of(hop))
        self._device.fit(self._adjacencies.largest_mtu)
        return bool(changed)

    def _on_neighbour_event(self) -> None:
        if self._adjacencies.need_neighbours and self._resolve_again():
            self._routing.prefixes.follow_groups()
            self._routing.mend()

    async def _solicit_forever(self) -> None:
        while True:
            await asyncio.sleep(_SOLICIT_INTERVAL_S)
            if self._adjacencies.need_neighbours:
                self._on_neighbour_event()
                self._adjacencies.refresh(self._hops.values())

    async def _keep_filters(self) -> None:
        while True:
            await self._filters_in_doubt.wait()
            await asyncio.sleep(SETTLE_S)
            self._filters_in_doubt.clear()
            self._device.restore_programs()
            self._programs.attach_to_ports(self._ports)

    async def _audit_forever(self) -> None:
        entries = audit.EntryAudit(self._tables, self._write_all)
        refusals, persistence = audit.Refusals(self._tables), audit.Persistence()
        while True:
            await asyncio.sleep(audit.INTERVAL_S)
            entries.check_some()
            if self._device.problem:
                self._on_link_event()
                self._device.restore_programs()
            if self._programs.has_failed:
                self._programs.attach_to_ports(self._ports)
            found = [
                *self._device.alarms(),
                *self._pins.restore(self._loaded),
                *self._programs.alarms(self._ports, self._core_ports()),
                *self._routing.alarms(self._label_interfaces),
                *refusals.alarms(self._ports),
            ]
            self.alarms.report("host", persistence.lasting(found))

    def _write_all(self) -> Iterator[None]:
        gateways = self._routing.prefixes.gateways
        self._write_ports()
        for ref, hop in audit.one_by_one(self._hops):
            self._tables.put_next_hop(ref, hop, self._adjacencies.of(hop))
            yield
        for ref, group in audit.one_by_one(self._groups):
            self._tables.put_group(ref, group, self.buckets[ref])
            yield
        for ref, route in audit.one_by_one(self._labels):
            self.put_label(ref, route)
            yield
        for number, network in audit.one_by_one(gateways.prefix_behind):
            self._tables.put_gateway(number, network)
            yield
        for prefix, route in audit.one_by_one(self._prefixes):
            number = gateways.numbers.get(route.group, 0) if prefix[0] == DEFAULT_INSTANCE else 0
            self._tables.put_prefix(prefix, route.group, number)
            yield


def uninstall(config: RouterConfig) -> None:
    with _explained("cannot remove the eBPF forwarder"):
        with pins.claim(config.pin_dir) as folder:
            programs.detach_from(link.interface.ifindex for link in links.links())
            routing.uninstall()
            shutil.rmtree(folder)
        pins.remove_if_unused(config.pin_dir)


@contextlib.contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = "; it needs root, and `--forwarder memory` does not" if os.geteuid() else ""
        place = f"{error.filename}: " if error.filename else ""
        raise OperationError(f"{what}: {place}{error.strerror}{hint}") from None
