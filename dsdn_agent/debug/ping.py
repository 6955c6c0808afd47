"""Probes each path to a target one hop further at a time, so that the hop where they die shows."""

import asyncio
from collections import defaultdict
from typing import Protocol

from dsdn_agent.bus import Bus
from dsdn_agent.debug.tables import labelled
from dsdn_agent.model.routing import Path
from dsdn_agent.model.view import Hops, View
from dsdn_agent.pathing.labels import label_stack
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto.debug_pb2 import PingRequest, PingResponse

USUAL_COUNT = 3
MOST_COUNT = 20
PAUSE_SECONDS = 0.05
TIMEOUT_SECONDS = 1.0


class Pinger(Protocol):
    def egress_addresses(self) -> dict[str, str]: ...

    async def round_trip(self, view: View, way: Hops | str, timeout: float) -> float | None: ...


async def ping(bus: Bus, pinger: Pinger, request: PingRequest) -> PingResponse:
    if (routing := bus.routing.value) is None:
        raise OperationError("the agent is still starting")
    view, topology = routing.view, routing.view.topology
    key = next((key for key, each in topology.targets.items() if each.name == request.target), None)
    if key is None:
        raise InputError(f"{view.me!r} cannot reach {request.target[:100]!r}")
    routers = topology.targets[key].routers
    classes: defaultdict[Hops, list[str]] = defaultdict(list)
    for name in bus.config.value.class_names:
        if request.traffic_class in ("", name) and (route := routing.routes.get((key, name))):
            for path in route.paths:
                classes[path.hops].append(name)
    for hops in sorted(bus.failed_paths.value.paths):
        if topology.links.keys() >= set(hops) and topology.links[hops[-1]].target in routers:
            classes.setdefault(hops, [])
    exits = {address: name for address, name in pinger.egress_addresses().items() if name in routers}

    async def probe(way: Hops | str, delay: float) -> float | None:
        await asyncio.sleep(delay)
        return await pinger.round_trip(view, way, TIMEOUT_SECONDS)

    async def measure(way: Hops | str) -> PingResponse.Result:
        count = min(request.count or USUAL_COUNT, MOST_COUNT)
        times = await asyncio.gather(*(probe(way, number * PAUSE_SECONDS) for number in range(count)))
        returned = [1000 * each for each in times if each is not None]
        return PingResponse.Result(
            sent=count, returned=len(returned), round_trip_ms=min(returned, default=None)
        )

    ways: list[Hops | str] = [*{hops[: n + 1] for hops in classes for n in range(len(hops))}, *exits]
    results = dict(zip(ways, await asyncio.gather(*map(measure, ways)), strict=True))
    response = PingResponse()
    for hops, names in classes.items():
        (shown,) = labelled([Path(hops, "", label_stack(topology, hops), 0)], topology.links)
        by_hop = [results[hops[: n + 1]] for n in range(len(hops))]
        response.paths.add(path=shown, traffic_classes=names, hops=by_hop)
    for address, name in exits.items():
        response.exits.add(router=name, address=address, result=results[address])
    return response
