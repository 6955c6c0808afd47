"""This router's status, and the others' by the health that they flood."""

import heapq
from collections.abc import Iterable

from dsdn_agent.bus import Bus
from dsdn_agent.health.progress import is_settled, is_topology_settled, unplaced_bps
from dsdn_agent.model.nsu import LINKS, Problem, Records, health_of
from dsdn_agent.model.view import View
from dsdn_core.proto import debug_pb2 as api

PREFIXES_SHOWN = 100


def problems(bus: Bus) -> list[Problem]:
    starting = [Problem("view", "the agent is starting")] if bus.view.value is None else []
    return bus.all_problems() or starting


def status(bus: Bus, version: str, uptime: float) -> api.Status:
    view, placement, fib = bus.view.value, bus.placement.value, bus.fib.value
    message = api.Status(
        router=bus.config.value.router_id,
        version=version,
        uptime_seconds=uptime,
        settled=is_settled(bus),
        topology_settled=is_topology_settled(bus),
        recent_placements=bus.recent_placements.value,
        problems=_rows(problems(bus)),
        warnings=_rows(bus.all_warnings()),
        unplaced_bps=unplaced_bps(bus),
        fib_writes=fib.writes,
        fib_pending=fib.pending,
        max_loop_lag_seconds=bus.max_loop_lag.value,
        hellos_missed=bus.hellos_missed.value,
        nsus_refused=bus.flood_counts.value.refused,
    )
    if listed := bus.listed_prefixes.value:
        message.withdrawn_prefixes.extend(heapq.nsmallest(PREFIXES_SHOWN, listed.unrouted))
        message.withdrawn_prefix_count = len(listed.unrouted)
    if view:
        message.view_digest = view.digest
        message.revoked.extend(sorted(view.revoked))
        message.routers, message.links = len(view.topology.routers), len(view.topology.links)
        if placement and placement.view_digest == view.digest:
            message.placement_digest, message.algorithm = placement.digest, placement.algorithm
    return message


def others(view: View, records: Records) -> list[api.Status.Other]:
    topology, listed = view.topology, view.topology.listed_routers(view.me)
    rows = []
    for name in sorted((listed | topology.known.keys()) - {view.me}):
        row = api.Status.Other(router=name)
        if name in view.revoked:
            row.state = "revoked"
        elif name not in topology.routers:
            row.state = "unreachable" if name in listed else "retired"
        elif health := health_of(name, records):
            row.state, row.version, row.unplaced_bps = "reporting", health.version, health.unplaced_bps
            row.problems.extend(_rows(health.problems))
            row.warnings.extend(_rows(health.warnings))
        else:
            row.state = "not reporting"
        rows.append(row)
    return rows


def unsigned_routers(view: View, records: Records) -> list[str]:
    return [
        name for name in view.topology.routers if (links := records.get((name, LINKS))) and not links.signer
    ]


def _rows(problems: Iterable[Problem]) -> list[api.Status.Problem]:
    return [api.Status.Problem(stage=stage, text=text) for stage, text in problems]
