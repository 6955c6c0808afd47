"""The bus's state as the debug API's messages."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

from dsdn_agent.bus import Bus
from dsdn_agent.model import nsu
from dsdn_agent.model.events import TimedEvent
from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS, Fib, Kind, group_of
from dsdn_agent.model.local import AdjacencyState, Interface
from dsdn_agent.model.policy import Edition
from dsdn_agent.model.routing import Path, Route, Routing, Steered
from dsdn_agent.model.view import View
from dsdn_agent.pathing.labels import label_stack
from dsdn_core.label_keys import is_two_labels, labels_of
from dsdn_core.policies.verdict import Verdict
from dsdn_core.proto import debug_pb2 as api

PREFIXES_SHOWN = 100
DIFFERENCES_SHOWN = 100


def neighbors(bus: Bus, _: api.TableRequest) -> api.NeighborTable:
    table, config, interfaces = api.NeighborTable(), bus.config.value, bus.interfaces.value or {}
    for name, each in sorted((bus.adjacencies.value or {}).items()):
        # An edge interface has never heard a hello, and is not expected to.
        quiet = each.state is AdjacencyState.DOWN and each.reason in ("", "no carrier")
        if each.peer is None and quiet and name not in config.interfaces:
            continue
        row = table.neighbors.add(
            router=config.router_id,
            interface=name,
            state=each.state.value,
            reason=each.reason or ("no hellos heard" if quiet else ""),
            since_unix=round(each.since + time.time() - time.monotonic(), 2),
            flaps=each.flaps,
            fault=each.fault,
            quality=_quality(bus.link_quality.value.get(name)) if each.usable else None,
            mtu=min(interfaces.get(name, Interface()).mtu, (1 << 32) - 1),
        )
        if each.peer:
            row.neighbor, row.neighbor_interface, row.address = each.peer[:3]
    return table


def topology(bus: Bus, request: api.TableRequest) -> api.TopologyTable:
    table, view = api.TopologyTable(), bus.view.value
    if view is None:
        return table
    shown = table.views.add(router=view.me, digest=view.digest, te_off=view.switch.off)
    if edition := bus.policies.value.in_force:
        shown.policies.CopyFrom(edition_info(edition))
    shown.policy_doubts.extend(bus.routing.value.policy_doubts if bus.routing.value else ())
    network, placement = view.topology, bus.placement.value
    links = _all_links(view).values()
    drained = {key for link in links if link.drained_by_operator for key in (link.key, link.reverse)}
    lossy = {key for link in links if link.lossy for key in (link.key, link.reverse)}
    listed = network.listed_routers(view.me)
    for name, router in sorted(network.known.items()):
        if name not in listed:
            continue
        prefixes = view.prefixes[name].texts if name in view.prefixes else ()
        own = bus.records.value.get((name, nsu.LINKS))
        shown.nodes.add(
            name=name,
            reachable=name in network.routers,
            drained=router.drained,
            site=router.site,
            latitude=router.latitude,
            longitude=router.longitude,
            prefixes=prefixes if request.all_prefixes else prefixes[:PREFIXES_SHOWN],
            prefix_count=len(prefixes),
            algorithm=router.algorithm,
            max_hops=network.max_hops(name) if name in network.routers else 0,
            certificate_start_unix=own.signer.not_before if own and own.signer else 0,
            obeys_policies=router.obeys_policies,
        )
        record = bus.records.value.get((name, nsu.UTILISATION))
        report = record.content if record and isinstance(record.content, nsu.Utilisation) else None
        for link in router.links:
            up = link.key in network.links
            shown.links.add(
                source=name,
                interface=link.interface,
                target=link.target,
                target_interface=link.target_interface,
                up=up,
                drained=link.key in drained,
                lossy=link.key in lossy,
                quality=_quality(report.quality.get(link.interface)) if report and up else None,
                capacity_bps=link.capacity_bps,
                metric=link.metric,
                configured_metric=link.configured_metric,
                protected_label=link.protected_label,
                unprotected_label=link.unprotected_label,
                risk_groups=link.risk_groups,
                tags=link.tags,
                configured_delay_us=link.delay_us,
                measured_bps=report.bps.get(link.interface, 0) if report and up else 0,
                foreign_bps=report.foreign_bps.get(link.interface, 0) if report and up else 0,
                planned_bps=placement.loads_bps.get(link.key, 0) if placement and up else 0,
            )
    return table


def demands(bus: Bus, request: api.TableRequest) -> api.DemandTable:
    table, view = api.DemandTable(), bus.view.value
    if view is None:
        return table
    targets = view.topology.targets
    for source in sorted(view.demands) if request.whole_network else view.demands.keys() & {view.me}:
        classes = view.topology.routers[source].classes
        rows = sorted(
            (targets[key].name, min(number, len(classes) - 1), bps)
            for key, number, bps in view.demands[source].rows()
            if key in targets
        )
        for target, number, bps in rows:
            table.demands.add(
                router=view.me, source=source, target=target, traffic_class=classes[number], bps=bps
            )
    return table


def paths(bus: Bus, _: api.TableRequest) -> api.PathTable:
    table, routing = api.PathTable(), bus.routing.value
    if routing is None:
        return table
    view, links = routing.view, _all_links(routing.view)
    flows = routing.placement.flows if routing.placement else {}
    site_owners = {key: owners for owners, key in routing.egress.items() if key in view.topology.sites}
    for (key, name), route in routing.routes.items():
        if (target := view.topology.targets.get(key)) is None:
            continue
        owners = site_owners.get(key) if key in view.topology.sites else target.routers
        flow = flows.get((key, name))
        group = group_of(owners, name) if owners and (route.paths or route.guarded) else 0
        table.routes.add(
            router=view.me,
            target=target.name,
            traffic_class=name,
            demand_bps=flow.demand_bps if flow else 0,
            allocated_bps=flow.allocated_bps if flow else 0,
            group=bus.fib.value.narrow_ids.get(group, group),
            **_route_fields(route, links),
        )
    for each in routing.steered:
        row = table.steered.add(
            route=steered_row(routing, each, links),
            owners=each.owners,
            prefixes=each.prefixes[:PREFIXES_SHOWN],
            prefix_count=len(each.prefixes),
        )
        group = group_of(each.owners, each.traffic_class, each.named_by)
        row.route.group = bus.fib.value.narrow_ids.get(group, group)
    for hops in sorted(bus.failed_paths.value.paths):
        if view.topology.links.keys() >= set(hops):
            path = Path(hops, "", label_stack(view.topology, hops), 0)
            table.failed.add(router=view.me, path=labelled([path], links)[0])
    return table


def steered_row(routing: Routing, steered: Steered, links: Mapping[int, nsu.Link]) -> api.PathTable.Row:
    target = routing.view.topology.targets.get(steered.target)
    return api.PathTable.Row(
        router=routing.view.me,
        target=target.name if target else steered.owners[0],
        traffic_class=steered.traffic_class,
        **_route_fields(steered.route, links),
    )


def _route_fields(route: Route, links: Mapping[int, nsu.Link]) -> dict[str, Any]:
    return {
        "origin": route.origin,
        "paths": labelled(route.paths, links),
        "backups": labelled(route.backups, links),
        "note": route.note,
        "policy": outcome(route.verdict) if route.verdict else None,
    }


def outcome(verdict: Verdict) -> api.PolicyOutcome:
    policy = verdict.policy
    return api.PolicyOutcome(
        name=policy.name, state=verdict.state, reason=verdict.reason, strict=policy.is_strict
    )


def edition_info(edition: Edition, lost: bool = False) -> api.PolicyEditionInfo:
    return api.PolicyEditionInfo(
        version=edition.version,
        label=edition.label,
        author=edition.command.author,
        applied_unix=edition.applied_unix,
        off=edition.off,
        lost=lost,
    )


def bypasses(bus: Bus, _: api.TableRequest) -> api.BypassTable:
    table, routing = api.BypassTable(), bus.routing.value
    if routing is None:
        return table
    links = _all_links(routing.view)
    for name, bypass in sorted(routing.bypasses.items()):
        link = routing.view.own_links[name]
        row = table.bypasses.add(
            router=routing.view.me,
            interface=name,
            neighbor=link.peer.router,
            protected_label=link.protected_label,
            active=bool(bypass.paths) and not link.usable,
            paths=labelled(bypass.paths, links),
            note=bypass.note,
        )
        for each in routing.node_bypasses.get(name, ()):
            path = labelled([each.path], links)[0] if each.path else None
            row.node_bypasses.add(target=each.target, path=path, note=each.note)
            row.active |= bool(path) and not link.usable
    return table


def fib(bus: Bus, found: Fib, differences: list[str], default_instance: str) -> api.FibTable:
    config, table = bus.config.value, api.FibTable()
    shown = table.fibs.add(router=config.router_id, differences=differences[:DIFFERENCES_SHOWN])
    for index, each in sorted(found.get(NEXT_HOPS, {}).items()):
        shown.next_hops.add(
            index=index, interface=each.interface, address=each.address, pop=each.pop, push=each.push
        )
    for key, group in sorted(found.get(GROUPS, {}).items()):
        members = [
            api.FibTable.Group.Member(next_hop=index, weight=weight) for index, weight in group.members
        ]
        shown.groups.add(id=key, members=members, backup=group.backup, metric=group.metric)
    for label, key in sorted(found.get(LABELS, {}).items()):
        if is_two_labels(label):
            top, second = labels_of(label)
            shown.two_labels.add(label=top, second=second, group=key)
        else:
            shown.labels.add(label=label, group=key)
    classes = {instance or default_instance: name for name, instance in config.class_instances.items()}
    for each in sorted(each for each in found if each.kind is Kind.PREFIX):
        name = classes.get(each.instance or default_instance, each.instance)
        for prefix, key in sorted(found[each].items()):
            shown.prefixes.add(prefix=prefix, traffic_class=name, group=key)
    return table


def events(bus: Bus, _: api.TableRequest) -> api.EventTable:
    return api.EventTable(events=[event_row(bus.config.value.router_id, entry) for entry in bus.events.value])


def event_row(router: str, entry: TimedEvent) -> api.EventTable.Row:
    return api.EventTable.Row(
        router=router,
        number=entry.number,
        time_unix=entry.time_unix,
        kind=entry.event.kind,
        text=entry.event.text,
        origin=entry.event.origin,
        propagate_ms=_milliseconds(entry.propagate),
        compute_ms=_milliseconds(entry.compute),
        program_ms=_milliseconds(entry.program),
        repair_ms=_milliseconds(entry.repair),
    )


def labelled(chosen: Iterable[Path], links: Mapping[int, nsu.Link]) -> list[api.LabelledPath]:
    found = []
    for path in chosen:
        steps = [links[key] for key in path.hops if key in links]
        if len(steps) == len(path.hops):
            found.append(
                api.LabelledPath(
                    routers=[steps[0].source, *(link.target for link in steps)],
                    interfaces=[link.interface for link in steps],
                    labels=path.labels,
                    weight=path.weight,
                    metric=sum(link.metric for link in steps),
                )
            )
    return found


def _quality(measured: nsu.LinkQuality | None) -> api.LinkQuality | None:
    return measured and api.LinkQuality(
        delay_us=measured.delay_us, loss_ppm=measured.loss_ppm, mtu=measured.mtu
    )


def _all_links(view: View) -> dict[int, nsu.Link]:
    return {link.key: link for router in view.topology.known.values() for link in router.links}


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(1000 * seconds, 3)
