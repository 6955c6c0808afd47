"""Whether measured demand steers real traffic: onto a second path, by class, calmly, and on Abilene."""

import asyncio
import itertools
import math
from collections.abc import Mapping, Sequence

from dsdn_core.classes import CLASS_DSCP, DEFAULT_CLASS
from dsdn_core.proto.debug_pb2 import PathTable
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab, peer_lab, small_network
from dsdn_lab.lab import matrix, plan, startup, traffic
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.traffic import Outcome, Stream
from dsdn_topology.formats import read_network
from dsdn_topology.gravity import gravity_demands
from dsdn_topology.network import Network

_SHORT_PATH = ("source", "short", "target")
_TWO_PATHS = [
    ("source", "short", 10),
    ("short", "target", 10),
    ("source", "long", 20),
    ("long", "target", 20),
]
_PATH_BPS = 8_000_000
_OFFERED_BPS = 11_600_000
_ENOUGH = 0.98
_SETTLE_S = 10
_MOST_RETURN_S = 90
_POLL_S = 0.25
_ETHERNET_BYTES = 14
_ABILENE_LINK_BPS = 10_000_000
# What the busiest link would be asked to carry on shortest paths, over its capacity.
_ABILENE_OVERLOAD = 1.6


async def run(steady_seconds: float, with_frr: bool, announce: Announce) -> list[Figure]:
    figures = []
    network = small_network(_TWO_PATHS, _PATH_BPS)
    async with startup.running(network, dsdn_lab()) as lab, Agents(lab) as agents:
        announce("11.6 Mbit/s over two paths of 8")
        figures += await _spill_and_return(agents)
        announce(f"steady traffic with noise, for {steady_seconds:g} s")
        figures += await _steadiness(agents, steady_seconds)
        announce("overload, with two classes")
        figures += await _priority(agents)
    return figures + await _abilene(with_frr, announce)


async def _spill_and_return(agents: Agents) -> list[Figure]:
    seconds = _SETTLE_S + 4
    [outcome] = await traffic.play(agents.lab, [Stream.of_rate("source", "target", _OFFERED_BPS)], seconds)
    short_of = [second for second in range(seconds) if outcome.delivered(second, second + 1) < _ENOUGH]
    async with traffic.playing(agents.lab, [Stream.of_rate("source", "target", _PATH_BPS / 2)]) as light:
        while set(await _paths(agents)) != {_SHORT_PATH} and light.now() < _MOST_RETURN_S:
            await asyncio.sleep(_POLL_S)
        returned_s = light.now()
    return [
        Figure(
            "spill_time", "two paths: 98% delivered after", "s", [max(short_of, default=-1) + 1], at_most=10
        ),
        Figure(
            "spill_share",
            "two paths: delivered after 10 s",
            "%",
            [100 * outcome.delivered(_SETTLE_S)],
            at_least=98,
        ),
        Figure(
            "return_time",
            "two paths: back on the short one after",
            "s",
            [returned_s],
            at_most=_MOST_RETURN_S - 1,
        ),
    ]


async def _steadiness(agents: Agents, seconds: float) -> list[Figure]:
    """The demand needs both paths, so any change in it that gets through moves their weights."""
    seen = []
    async with traffic.playing(
        agents.lab, [Stream.of_rate("source", "target", _OFFERED_BPS, noise=0.1)]
    ) as noisy:
        await asyncio.sleep(2 * _SETTLE_S)
        while noisy.now() < 2 * _SETTLE_S + seconds:
            seen.append(await _paths(agents))
            await asyncio.sleep(_POLL_S)
    changes = sum(before != after for before, after in itertools.pairwise(seen))
    return [
        Figure("steady_changes", f"path changes in {seconds:g} s of ±10% noise", "", [changes], at_most=0)
    ]


async def _priority(agents: Agents) -> list[Figure]:
    highest, dscp = next(iter(CLASS_DSCP.items()))
    streams = [
        Stream.of_rate("source", "target", _PATH_BPS / 2, dscp=dscp[0]),
        Stream.of_rate("source", "target", 2.5 * _PATH_BPS),
    ]
    off_short_path = []
    async with traffic.playing(agents.lab, streams) as overload:
        while overload.now() < _SETTLE_S:
            off_short_path.append(set(await _paths(agents, highest)) != {_SHORT_PATH})
            await asyncio.sleep(_POLL_S)
    high, low = overload.outcomes
    return [
        Figure(
            "priority_lost", "overload: packets that the highest class lost", "", [high.lost()], at_most=0
        ),
        Figure(
            "priority_moved",
            "overload: times it was seen off the short path",
            "",
            [sum(off_short_path)],
            at_most=0,
        ),
        Figure("priority_rest", "overload: the default class lost", "%", [100 * (1 - low.delivered())]),
    ]


async def _paths(agents: Agents, traffic_class: str = DEFAULT_CLASS) -> dict[tuple[str, ...], int]:
    route = await agents.route("source", "target", traffic_class)
    return {tuple(path.routers): path.weight for path in route.paths}


async def _abilene(with_frr: bool, announce: Announce) -> list[Figure]:
    network = _overloaded_abilene()
    streams = matrix.streams_of(network, 1, {DEFAULT_CLASS: 0})
    announce("Abilene, with a matrix that overloads shortest paths")
    async with startup.running(network, dsdn_lab()) as lab, Agents(lab) as agents:
        async with traffic.playing(lab, streams) as playback:
            await asyncio.sleep(2 * _SETTLE_S)
            tables = await agents.call_all("ListPaths")
        delivered = _percent_delivered(playback.outcomes, _SETTLE_S)
    due = _SETTLE_S * sum(stream.packets_per_s for stream in streams)
    sent = 100 * sum(outcome.sent(_SETTLE_S, 2 * _SETTLE_S) for outcome in playback.outcomes) / due
    planned = _percent_planned(streams, tables)
    by_isis = []
    if with_frr:
        announce("the same with FRR")
        async with startup.running(network, peer_lab(frr=True)) as lab:
            await asyncio.sleep(2)
            by_isis = [_percent_delivered(await traffic.play(lab, streams, _SETTLE_S + 2), 2)]
    return [
        # A machine that is too busy to send the matrix does not overload the links, and flatters the rest.
        Figure("abilene_sent", "Abilene: sent, of the matrix", "%", [sent], at_least=98),
        Figure("abilene_delivered", "Abilene: delivered", "%", [delivered], by_isis),
        Figure("abilene_planned", "Abilene: planned by the solver", "%", [planned]),
        Figure(
            "abilene_gap",
            "Abilene: from planned to delivered",
            "points",
            [abs(planned - delivered)],
            at_most=3,
        ),
    ]


def _overloaded_abilene() -> Network:
    network = read_network("abilene")
    network = plan.scaled(network, _ABILENE_LINK_BPS / network.links[0].capacity_bps)
    return network.with_demands(gravity_demands(network, _ABILENE_OVERLOAD))


def _percent_planned(streams: Sequence[Stream], tables: Mapping[str, PathTable]) -> float:
    """Of what is really offered: agents advertise a margin above it, and count the bytes on the wire."""
    planned = 0.0
    for stream in streams:
        for row in tables[stream.source].routes:
            if (row.target, row.traffic_class) == (stream.target, DEFAULT_CLASS) and row.paths:
                wire_bytes = stream.packet_bytes + _ETHERNET_BYTES + 4 * len(row.paths[0].labels)
                planned += min(stream.bps, row.allocated_bps * stream.packet_bytes / wire_bytes)
    return 100 * planned / sum(stream.bps for stream in streams)


def _percent_delivered(outcomes: Sequence[Outcome], start: float) -> float:
    sent = sum(outcome.sent(start) for outcome in outcomes)
    return 100 * (1 - sum(outcome.lost(start) for outcome in outcomes) / sent) if sent else math.nan
