"""How fast a headend programs many prefixes, and that a change of paths does not touch them."""

import asyncio
import time
from ipaddress import IPv4Address

from dsdn_core.errors import OperationError
from dsdn_core.proto import router_pb2
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab, small_network
from dsdn_lab.lab import configs, startup, wiring
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.tracing import Tracer
from dsdn_topology.network import Network

_FIRST_PREFIX = IPv4Address("10.64.0.0")
_PREFIX_LENGTH = 28
_TIMEOUT_S = 180
_METRICS = (10, 20)


def two_links() -> Network:
    return small_network([("headend", "egress", metric) for metric in _METRICS], 10**10)


async def run(count: int, announce: Announce) -> list[Figure]:
    options = dsdn_lab("classes=[{name: default}]", "prefixes.connected=false")
    async with startup.running(two_links(), options) as lab, Agents(lab) as agents:
        # A router advertises only what it has a route to.
        async with wiring.netlink_in(lab.router("egress").namespace) as netlink:
            await netlink.route("add", dst=f"{_FIRST_PREFIX}/10", gateway=lab.router("egress").host_ipv4)
        await _advertise(agents, 1, already=0)
        writes_for_one = await writes_to_change_path(agents)
        announce(f"advertising {count:,} prefixes")
        programming_s, reloading_s = await _advertise(agents, count, already=1)
        writes_for_all = await writes_to_change_path(agents)
    return [
        Figure("program", f"the headend programs {count:,} prefixes", "s", [programming_s], at_most=10),
        Figure("reload", "the same, from the egress's SIGHUP", "s", [reloading_s]),
        Figure("writes_one", "gRIBI operations to move one prefix", "", [writes_for_one]),
        Figure(
            "writes_all", f"gRIBI operations to move {count:,}", "", [writes_for_all], at_most=writes_for_one
        ),
    ]


async def _advertise(agents: Agents, count: int, already: int) -> tuple[float, float]:
    """Seconds to the last acknowledgement: from when the headend heard, and from the reload."""
    starts = [_FIRST_PREFIX + (number << 32 - _PREFIX_LENGTH) for number in range(count)]
    wanted_writes = await agents.fib_writes("headend") + count - already
    prefixes = ", ".join(f"{start}/{_PREFIX_LENGTH}" for start in starts)
    configs.reconfigure(agents.lab.router("egress"), f"prefixes.static=[{prefixes}]")
    reloaded = time.time()
    while (
        status := await agents.call("headend", "GetStatus")
    ).fib_writes < wanted_writes or not status.settled:
        if time.time() > reloaded + _TIMEOUT_S:
            raise OperationError(f"the headend has not programmed {count:,} prefixes after {_TIMEOUT_S} s")
        await asyncio.sleep(0.05)
    programmed = time.time()
    events = (await agents.call("headend", "ListEvents")).events
    heard = min(
        (e.time_unix for e in events if e.kind == "prefixes" and e.time_unix >= reloaded), default=reloaded
    )
    await agents.converged()
    async with Tracer(agents.lab) as tracer:
        for address in (*starts[:: max(1, count // 100)], starts[-1]):
            packet = router_pb2.TracedPacket(
                source=agents.lab.router("headend").host_ipv4, destination=str(address + 1)
            )
            if (await tracer.follow("headend", packet)).routers[-1] != "egress":
                raise OperationError(
                    f"the headend acknowledged {address}/{_PREFIX_LENGTH} and does not forward it"
                )
    return programmed - heard, programmed - reloaded


async def writes_to_change_path(agents: Agents) -> int:
    """Move the traffic to the other link, count the headend's writes, and move it back."""
    before = await agents.fib_writes("headend")
    await _prefer(agents, "eth2")
    writes = await agents.fib_writes("headend") - before
    await _prefer(agents, "eth1")
    return writes


async def _prefer(agents: Agents, interface: str) -> None:
    metric = _METRICS[0] if interface == "eth1" else _METRICS[1] + 10
    configs.reconfigure(agents.lab.router("headend"), f"interfaces.eth1.metric={metric}")
    deadline = time.monotonic() + _TIMEOUT_S
    while [path.interfaces[0] for path in (await agents.route("headend", "egress")).paths] != [interface]:
        if time.monotonic() > deadline:
            raise OperationError(f"the headend's path has not moved to {interface}")
        await asyncio.sleep(0.05)
    await agents.converged()
