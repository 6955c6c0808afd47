"""How soon a policy takes hold on Abilene with its real delays, and whether its paths then hold still."""

import asyncio
import itertools
import random
import time
from collections.abc import Callable
from dataclasses import replace

import networkx

from dsdn_core.policies.model import PolicySet
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab
from dsdn_lab.lab import startup, wires
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.state import Lab
from dsdn_ops.converge import PAUSE_S
from dsdn_ops.policies import NO_POLICIES
from dsdn_topology.formats import read_network

_CLASS = "realtime"
_VOICE = PolicySet.model_validate(
    {"policies": [{"name": "voice", "match": {"class": [_CLASS]}, "cost": {"delay": 1}}]}
)
_RISE_MS = 50
_JITTER = 0.2
_PATIENCE_S = 60


async def run(trials: int, jitter_seconds: float, announce: Announce) -> list[Figure]:
    network = read_network("abilene")
    # With equal metrics, some of the shortest paths are not the quickest.
    network = replace(network, links=tuple(replace(link, metric=10) for link in network.links))
    announce("starting Abilene")
    async with startup.running(network, replace(dsdn_lab(), delays=True)) as lab, Agents(lab) as agents:
        quickest = _most_improved(lab)
        announce("applying a policy")
        started = time.monotonic()
        await agents.apply_policies(_VOICE)
        await _until(agents, quickest, lambda path: path == quickest)
        taken_s = time.monotonic() - started
        applied_ms = [await _apply_anew(agents) for _ in range(trials)]
        announce("raising a link's delay")
        left_s, back_s = zip(*[await _raise_delay(agents, quickest) for _ in range(trials)], strict=True)
        announce(f"{jitter_seconds:g} s of jitter")
        moves = await _moves_under_jitter(agents, jitter_seconds)
    return [
        Figure(
            "applied",
            "until a policy is programmed on every router",
            "ms",
            applied_ms,
            at_most=1000,
            every_trial=True,
        ),
        Figure("quickest", "until a class takes the quickest path", "s", [taken_s], at_most=15),
        Figure(
            "left",
            f"until it leaves a link that is {_RISE_MS} ms slower",
            "s",
            left_s,
            at_most=15,
            every_trial=True,
        ),
        Figure(
            "back",
            "until it is back, once the link is quick again",
            "s",
            back_s,
            at_most=15,
            every_trial=True,
        ),
        Figure(
            "jitter", f"path changes in {jitter_seconds:g} s of ±{_JITTER:.0%} jitter", "", [moves], at_most=0
        ),
    ]


def _most_improved(lab: Lab) -> list[str]:
    """The quickest path of the pair that gains the most by leaving its shortest."""
    graph = networkx.Graph()
    for near, far in (link.ends for link in lab.links):
        graph.add_edge(near.router, far.router, delay=near.delay_ms)

    def gain(pair: tuple[str, str]) -> float:
        shortest = min(
            networkx.path_weight(graph, path, "delay") for path in networkx.all_shortest_paths(graph, *pair)
        )
        return float(shortest - networkx.shortest_path_length(graph, *pair, weight="delay"))

    return list(
        networkx.shortest_path(graph, *max(itertools.combinations(graph, 2), key=gain), weight="delay")
    )


async def _apply_anew(agents: Agents) -> float:
    await agents.apply_policies(NO_POLICIES)
    await agents.converged()
    started = time.monotonic()
    await agents.apply_policies(_VOICE)
    return 1000 * (time.monotonic() - started)


async def _raise_delay(agents: Agents, path: list[str]) -> tuple[float, float]:
    [link] = agents.lab.links_between(*path[1:3])
    started = time.monotonic()
    await wires.change(agents.lab, link.ends, delay_ms=link.ends[0].delay_ms + _RISE_MS)
    await _until(agents, path, lambda taken: taken != path)
    left = time.monotonic()
    await wires.restore(agents.lab, link.ends)
    await _until(agents, path, lambda taken: taken == path)
    return left - started, time.monotonic() - left


async def _until(agents: Agents, ends: list[str], is_wanted: Callable[[list[str]], bool]) -> None:
    async with asyncio.timeout(_PATIENCE_S):
        while True:
            paths = (await agents.route(ends[0], ends[-1], _CLASS)).paths
            if paths and is_wanted(list(paths[0].routers)):
                break
            await asyncio.sleep(PAUSE_S)
        while not (await agents.call(ends[0], "GetStatus")).topology_settled:
            await asyncio.sleep(PAUSE_S)


async def _moves_under_jitter(agents: Agents, seconds: float) -> int:
    """Each second, every link gets a new delay, and every pair's path is read."""

    async def paths() -> dict[tuple[str, str], list[list[str]]]:
        rows = (row for table in (await agents.call_all("ListPaths")).values() for row in table.routes)
        return {
            (row.router, row.target): [list(path.routers) for path in row.paths]
            for row in rows
            if row.traffic_class == _CLASS
        }

    await agents.converged()
    draws, before, moves = random.Random(0), await paths(), 0
    end = time.monotonic() + seconds
    while (now := time.monotonic()) < end:
        for link in agents.lab.links:
            delay_ms = link.ends[0].delay_ms * draws.uniform(1 - _JITTER, 1 + _JITTER)
            await wires.change(agents.lab, link.ends, delay_ms=delay_ms)
        await asyncio.sleep(now + 1 - time.monotonic())
        after = await paths()
        moves += sum(after[pair] != before[pair] for pair in before)
        before = after
    return moves
