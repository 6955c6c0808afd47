"""How often sound links are called dead, with every core busy and every link full.

dSDN's lab and FRR's run at the same time, so that each has the same load.
"""

import asyncio
import contextlib
import os
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from dsdn_agent.gnmi import client as gnmi
from dsdn_agent.gnmi.tree import leaf, number
from dsdn_agent.platform import Platform
from dsdn_core.endpoint import Endpoint
from dsdn_core.errors import OperationError
from dsdn_lab.bench.figures import BFD_INTERVALS_MS, Announce, Figure, dsdn_lab, frr_lab
from dsdn_lab.lab import frr, plan, processes, startup, traffic
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.ports import packets
from dsdn_lab.lab.state import Lab
from dsdn_lab.lab.traffic import Stream
from dsdn_topology.network import Network

# One machine can fill the links of three labs at this rate.
_LINK_BPS = 2 * 10**6
_OVERLOAD = 1.2
# A link is called lossy for at least twice this long.
_LOOK_EVERY_S = 5
_SPARE_S = 60
_FAILURES = "link-probes", "state", "counters", "failures"
_BURN = "import sys, time\nend = time.monotonic() + float(sys.argv[1])\nwhile time.monotonic() < end: pass"

# By router and interface.
_ByPort = Counter[tuple[str, str]]


async def run(
    network: Network, seconds: float, bfd_intervals_ms: Sequence[int], delays: bool, announce: Announce
) -> list[Figure]:
    network = plan.scaled(network, _LINK_BPS / network.links[0].capacity_bps)
    async with contextlib.AsyncExitStack() as stack:
        announce("starting the labs for false alarms")
        ours = await stack.enter_async_context(startup.running(network, replace(dsdn_lab(), delays=delays)))
        agents = await stack.enter_async_context(Agents(ours))
        peers = {
            interval: await stack.enter_async_context(startup.running(network, frr_lab(interval, delays)))
            for interval in bfd_intervals_ms
        }
        announce(f"every core busy and every link full for {seconds:g} s")
        for lab in (ours, *peers.values()):
            await stack.enter_async_context(traffic.playing(lab, _filling(lab), seconds + _SPARE_S))
        before, started = await _alarms(agents), time.monotonic()
        peers_before = {interval: frr.adjacencies_lost(lab) for interval, lab in peers.items()}
        octets = {lab.name: _octets_sent(lab) for lab in (ours, *peers.values())}
        for core in os.sched_getaffinity(0):
            processes.spawn(ours, [*processes.PYTHON, "-c", _BURN, str(seconds)], ours.path(f"burner{core}"))
        lossy = await _links_called_lossy(agents, started + seconds)

        def emptiest(lab: Lab) -> list[float]:
            least = min(now - then for then, now in zip(octets[lab.name], _octets_sent(lab), strict=True))
            return [100 * 8 * least / (time.monotonic() - started) / _LINK_BPS]

        full, peers_full = emptiest(ours), {interval: emptiest(lab) for interval, lab in peers.items()}
        lost = {
            interval: [frr.adjacencies_lost(lab) - peers_before[interval]] for interval, lab in peers.items()
        }
        flaps, failures = (now - then for then, now in zip(before, await _alarms(agents), strict=True))
        # The agent's flap is most often the forwarder's failure again, so the larger counts.
        alarms = (flaps | failures).total()

    slow, fast = BFD_INTERVALS_MS
    return [
        Figure(
            "false_alarms",
            f"false alarms in {seconds:g} busy seconds",
            "",
            [alarms],
            lost.get(slow, ()),
            at_most=0,
            second_peer_samples=lost.get(fast, ()),
        ),
        Figure("false_loss", "links called lossy meanwhile", "", [lossy], at_most=0),
        # A machine that is too busy to fill the links flatters the rest.
        Figure(
            "links_full",
            "the emptiest link's load meanwhile",
            "%",
            full,
            peers_full.get(slow, ()),
            at_least=95,
            second_peer_samples=peers_full.get(fast, ()),
        ),
    ]


def _filling(lab: Lab) -> list[Stream]:
    pairs = (ends for link in lab.links for ends in (link.ends, link.ends[::-1]))
    return [Stream.of_rate(near.router, far.router, _OVERLOAD * near.capacity_bps) for near, far in pairs]


def _octets_sent(lab: Lab) -> list[int]:
    ends = (end for link in lab.links for end in link.ends)
    return [packets(lab.router(end.router).namespace, end.interface).sent_octets for end in ends]


async def _alarms(agents: Agents) -> tuple[_ByPort, _ByPort]:
    """The agents', and the forwarders'. A forwarder's alarm may be over before a busy agent hears of it."""
    tables = await agents.call_all("ListNeighbors")
    path = "/".join(("interfaces/interface[name=*]", *_FAILURES))
    flaps: _ByPort = Counter()
    failures: _ByPort = Counter()
    for router in agents.lab.routers:
        endpoint = Endpoint(address=router.address("router"))
        tree = await gnmi.get(Platform(endpoint, endpoint), path, _SPARE_S)
        for row in tables[router.name].neighbors:
            count = number(leaf(tree, "interfaces", "interface", row.interface, *_FAILURES))
            if count is None:
                raise OperationError(f"{router.name!r} sends no link probes on {row.interface}")
            flaps[router.name, row.interface], failures[router.name, row.interface] = row.flaps, count
    return flaps, failures


async def _links_called_lossy(agents: Agents, until: float) -> int:
    """One router's view has them all."""
    found: set[frozenset[str]] = set()
    while (left := until - time.monotonic()) > 0:
        await asyncio.sleep(min(left, _LOOK_EVERY_S))
        table = await agents.call(agents.lab.routers[0].name, "ListTopology")
        found |= {frozenset((link.source, link.target)) for link in table.views[0].links if link.lossy}
    return len(found)
