"""How much a lab's paths move under noisy TCP traffic that no routing can carry whole."""

import asyncio
import time

from dsdn_core.classes import DEFAULT_CLASS
from dsdn_lab.bench import tcp_noise
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab
from dsdn_lab.lab import matrix, plan, startup
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.state import Lab, find_lab
from dsdn_topology.formats import read_network
from dsdn_topology.gravity import gravity_demands

_LINK_BPS = 10_000_000
# What the busiest link would be asked to carry on shortest paths, over its capacity.
_OVERLOAD = 2.0
_SETTLE_S = 20
_POLL_S = 0.5

# For each source and target, the share on each path.
_Splits = dict[tuple[str, str], dict[tuple[str, ...], float]]


async def run(seconds: float, lab_name: str | None, announce: Announce) -> list[Figure]:
    """On a running lab, which may be of another release, or else on Abilene."""
    if lab_name is not None:
        return await _measure(find_lab(lab_name), seconds, announce)
    network = read_network("abilene")
    network = plan.scaled(network, _LINK_BPS / network.links[0].capacity_bps)
    async with startup.running(network, dsdn_lab()) as lab:
        return await _measure(lab, seconds, announce)


async def _measure(lab: Lab, seconds: float, announce: Announce) -> list[Figure]:
    network = read_network(lab.path("network.yaml"))
    streams = matrix.streams_of(
        network.with_demands(gravity_demands(network, _OVERLOAD)), 1, {DEFAULT_CLASS: 0}
    )
    offered = {(stream.source, stream.target): stream.bps for stream in streams}
    announce(f"TCP with ±{tcp_noise.NOISE:.0%} noise: {_SETTLE_S} s to settle, then {seconds:g} s")
    async with Agents(lab) as agents, tcp_noise.playing(lab, streams) as connections:
        await asyncio.sleep(_SETTLE_S)
        splits, writes, before = (
            await _splits(agents),
            await _fib_writes(agents),
            tcp_noise.count(connections),
        )
        started, changes, moved_bps = time.monotonic(), 0, 0.0
        while time.monotonic() - started < seconds:
            await asyncio.sleep(_POLL_S)
            earlier, splits = splits, await _splits(agents)
            for pair in offered.keys() & earlier.keys() & splits.keys():
                lost = sum(max(share - splits[pair].get(path, 0), 0) for path, share in earlier[pair].items())
                changes += lost > 0
                moved_bps += lost * offered[pair]
        after, elapsed = tcp_noise.count(connections), time.monotonic() - started
        writes = await _fib_writes(agents) - writes
    each_minute, all_bps = 60 / elapsed, sum(offered.values())
    delivered_bps = 8 * (after.received_bytes - before.received_bytes) / elapsed
    return [
        Figure(
            "path_changes", "in a minute: changes of a flow's paths or weights", "", [changes * each_minute]
        ),
        Figure("moved", "  traffic that they moved", "%", [100 * moved_bps / all_bps * each_minute]),
        Figure("gribi_operations", "  gRIBI operations", "", [writes * each_minute]),
        Figure(
            "reordered", "  reordering seen by TCP", "", [(after.reordered - before.reordered) * each_minute]
        ),
        Figure(
            "retransmitted",
            "  segments sent again",
            "",
            [(after.retransmitted - before.retransmitted) * each_minute],
        ),
        Figure("delivered", "delivered, of what was offered", "%", [100 * delivered_bps / all_bps]),
    ]


async def _splits(agents: Agents) -> _Splits:
    splits: _Splits = {}
    for source, table in (await agents.call_all("ListPaths")).items():
        for route in table.routes:
            total = sum(path.weight for path in route.paths)
            if route.traffic_class == DEFAULT_CLASS and total:
                splits[source, route.target] = {
                    tuple(path.routers): path.weight / total for path in route.paths
                }
    return splits


async def _fib_writes(agents: Agents) -> int:
    return sum(status.fib_writes for status in (await agents.call_all("GetStatus")).values())
