"""What traffic loses when a router on its path is revoked."""

import asyncio
import time
from dataclasses import replace
from typing import NamedTuple

from dsdn_core.proto.debug_pb2 import GiveCommandRequest
from dsdn_lab.bench import outages
from dsdn_lab.bench.failures import Failure
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab
from dsdn_lab.lab import startup, traffic
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.traffic import Stream
from dsdn_ops import pki, signed_commands
from dsdn_ops.converge import PAUSE_S
from dsdn_topology.network import Network

_PATIENCE_S = 30
_AFTERMATH_S = 0.7


class _Trial(NamedTuple):
    lost_ms: int
    cut_off_s: float


async def run(network: Network, cases: list[Failure], delays: bool, announce: Announce) -> list[Figure]:
    """Each case has every link of one transit router. A revocation lasts, so each gets a lab of its own."""
    trials = []
    for case in cases:
        announce(f"revoking {_router(case)}")
        async with startup.running(network, replace(dsdn_lab(), delays=delays)) as lab, Agents(lab) as agents:
            trials.append(await _trial(agents, case))
    lost, cut_off = zip(*trials, strict=True)
    return [
        Figure("revoked", "lost when a transit router is revoked", "ms", lost, at_most=50, every_trial=True),
        Figure("revoked_cut_off", "until its last adjacency is down", "s", cut_off, at_most=3),
    ]


async def _trial(agents: Agents, case: Failure) -> _Trial:
    lab, router = agents.lab, _router(case)
    command = signed_commands.revoke(pki.load_authority(lab.path("ca")), router)
    async with traffic.playing(lab, [Stream(case.source, case.target)]) as probe:
        await outages.wait_until_carrying(
            lab, [link for pair in case.cut for link in lab.links_between(*pair)]
        )
        started = time.monotonic()
        # At the far end only, so that the router's neighbours hear of it before the headend does.
        await agents.call(case.target, "GiveCommand", GiveCommandRequest(command=command.raw))
        async with asyncio.timeout(_PATIENCE_S):
            for _, neighbor in case.cut:
                while await _is_adjacent(agents, neighbor, router):
                    await asyncio.sleep(PAUSE_S)
        cut_off = time.monotonic() - started
        await asyncio.sleep(_AFTERMATH_S)
    return _Trial(probe.outcomes[0].lost(), cut_off)


async def _is_adjacent(agents: Agents, router: str, neighbor: str) -> bool:
    rows = (await agents.call(router, "ListNeighbors")).neighbors
    return any(row.neighbor == neighbor and row.state in ("up", "grace") for row in rows)


def _router(case: Failure) -> str:
    return case.cut[0][0]
