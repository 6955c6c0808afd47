"""Plays a traffic matrix from the lab's hosts, and sums up what arrived."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dsdn_agent.config import AgentConfig
from dsdn_core.config import load_config
from dsdn_core.errors import InputError
from dsdn_core.ids import SITE_PREFIX
from dsdn_lab.lab import traffic
from dsdn_lab.lab.state import Lab
from dsdn_lab.lab.traffic import Outcome, Stream
from dsdn_topology.formats import ReadOptions, read_network
from dsdn_topology.gravity import gravity_demands
from dsdn_topology.network import Network

# One process sends it all, and the same processor forwards it: this leaves room for the routers' daemons.
COMFORTABLE_BPS = 100_000_000
MAX_BPS = 1_000_000_000


async def play(
    lab: Lab, demands: Path | None, reading: ReadOptions, scale: float | None, seconds: float
) -> dict[str, Any]:
    config = load_config(lab.routers[0].path("agent.yaml"), AgentConfig)
    reading = dataclasses.replace(reading, classes=config.class_names)
    network = read_network(lab.path("network.yaml"), demands, reading)
    if network.demands is None:
        network = network.with_demands(gravity_demands(network, classes=config.class_names))
    total = sum(bps for *_, bps in network.demand_rows())
    if not total:
        raise InputError("there is no demand to play")
    if scale is None:
        scale = min(1, COMFORTABLE_BPS / total)
    elif not 0 < scale * total <= MAX_BPS:
        raise InputError(
            f"--scale must be above 0 and at most {MAX_BPS / total:.3g}, which sends 1 Gbit/s in all"
        )
    streams = streams_of(network, scale, {each.name: min(each.dscp, default=0) for each in config.classes})
    outcomes = await traffic.play(lab, streams, seconds)
    rows = list(zip((row[2] for row in network.demand_rows()), streams, outcomes, strict=True))
    by_class = {name: [row[1:] for row in rows if row[0] == name] for name in config.class_names}
    return {
        "simulated": lab.forwarder == "memory",
        "assumed": network.notes,
        "seconds": seconds,
        "scale": scale,
        **_summary([row[1:] for row in rows]),
        "classes": [{"class": name, **_summary(members)} for name, members in by_class.items() if members],
        "flows": [
            {"source": stream.source, "target": stream.target, "class": name, **_summary([(stream, outcome)])}
            for name, stream, outcome in rows
        ],
    }


def streams_of(network: Network, scale: float, dscp_of: dict[str, int]) -> list[Stream]:
    streams = []
    for source, target, traffic_class, bps in network.demand_rows():
        if traffic_class not in dscp_of:
            raise InputError(f"the lab has no class {traffic_class!r}; its classes are {', '.join(dscp_of)}")
        if target not in network.names:
            # Hosts belong to routers, so a site's traffic goes to its first.
            target = network.names[network.sites[target.removeprefix(SITE_PREFIX)][0]]
        streams.append(Stream.of_rate(source, target, bps * scale, dscp_of[traffic_class]))
    return streams


def _summary(rows: Sequence[tuple[Stream, Outcome]]) -> dict[str, Any]:
    """A demand too small to send a packet in the time has no say in the share delivered."""
    played = [(stream, outcome) for stream, outcome in rows if outcome.sent()]
    delivered_bps = sum(stream.bps * outcome.delivered() for stream, outcome in played)
    return {
        "offered_bps": round(sum(stream.bps for stream, _ in rows)),
        "delivered_bps": round(delivered_bps),
        "delivered": delivered_bps / sum(stream.bps for stream, _ in played) if played else 1.0,
        "sent": sum(outcome.sent() for _, outcome in rows),
        "lost": sum(outcome.lost() for _, outcome in rows),
    }
