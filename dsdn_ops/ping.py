"""Has a router send probes down each of its paths to a destination, and says where they die."""

from typing import Any

from dsdn_core.errors import OperationError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops.agents import Agents
from dsdn_ops.trace import trace


async def ping(
    agents: Agents, source: str, destination: str, traffic_class: str | None, count: int
) -> dict[str, Any]:
    agent = await agents.named(source)
    traced = await trace(agents, source, destination, traffic_class)
    reply = pb.PingResponse()
    for target in sorted({route["target"] for route in traced["routes"] if route["paths"]}):
        request = pb.PingRequest(target=target, traffic_class=traffic_class, count=count)
        reply.MergeFrom(await agent.call("Ping", request))
    if not reply.paths:
        raise OperationError(f"{source!r} has no path to {destination!r}; `dsdn trace` says why")
    paths = [_path(each) for each in reply.paths]
    exits = [{"router": each.router, "address": each.address, **_result(each.result)} for each in reply.exits]
    ends = [*(path["hops"][-1] for path in paths), *exits]
    return {
        "source": source,
        "destination": destination,
        "ok": all(end["returned"] == end["sent"] for end in ends),
        "paths": paths,
        "exits": exits,
    }


def _path(probed: pb.PingResponse.Path) -> dict[str, Any]:
    path = probed.path
    hops = [
        {
            "from": path.routers[n],
            "interface": path.interfaces[n],
            "to": path.routers[n + 1],
            **_result(result),
        }
        for n, result in enumerate(probed.hops)
    ]
    return {
        "routers": list(path.routers),
        "labels": list(path.labels),
        "classes": list(probed.traffic_classes),
        "hops": hops,
        "lost_at": lost_at(probed),
    }


def lost_at(probed: pb.PingResponse.Path) -> int | None:
    """The hop where probes die or, if some get through, begin to be lost. None if the path is whole."""
    dead = not probed.hops[-1].returned
    whole = [n for n, hop in enumerate(probed.hops) if (hop.returned if dead else hop.returned == hop.sent)]
    first = max(whole, default=-1) + 1
    return first if first < len(probed.hops) else None


def _result(result: pb.PingResponse.Result) -> dict[str, Any]:
    round_trip = round(result.round_trip_ms, 3) if result.HasField("round_trip_ms") else None
    return {"sent": result.sent, "returned": result.returned, "round_trip_ms": round_trip}
