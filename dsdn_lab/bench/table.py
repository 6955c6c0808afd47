"""A headend whose kernel holds a full BGP table, all of it resolved through dSDN."""

import asyncio
import json
import shutil
import subprocess
import time
from collections.abc import Iterable
from ipaddress import IPv4Address

from dsdn_core.errors import OperationError
from dsdn_lab.bench.figures import Announce, Figure, dsdn_lab, peak_megabytes
from dsdn_lab.bench.prefixes import two_links, writes_to_change_path
from dsdn_lab.lab import configs, namespaces, processes, startup, traffic
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.state import Lab, LabRouter
from dsdn_lab.lab.traffic import Stream

_FIRST_PREFIX = IPv4Address("32.0.0.0")
# It covers much of the table, which is the most that following a listed prefix can ask of the router.
_AGGREGATE = "32.0.0.0/6"
_PROBE_ADDRESS = "32.0.0.1"
_AFTER_A_CHANGE_S = 0.3


async def run(count: int, trials: int, announce: Announce) -> list[Figure]:
    if not shutil.which("ip"):
        raise OperationError("this benchmark adds its routes with `ip`; on Debian: apt install iproute2")
    async with startup.running(two_links(), dsdn_lab()) as lab, Agents(lab) as agents:
        headend, egress = lab.routers
        _ip(egress.host_namespace, [f"address add {_PROBE_ADDRESS} dev lo"])
        _ip(egress.namespace, [f"route add {_PROBE_ADDRESS} via {egress.host_ipv4}"])
        configs.reconfigure(headend, f"prefixes.static=[{_AGGREGATE}]")
        await _learn(headend, egress, range(1))
        writes_for_one = await writes_to_change_path(agents)
        announce(f"adding {count:,} routes to the kernel")
        await _learn(headend, egress, range(1, count))
        announce("changing their path, and withdrawing a route")
        async with traffic.playing(lab, [Stream("headend", "egress", address=_PROBE_ADDRESS)]) as probe:
            writes_for_all = await writes_to_change_path(agents)
            peak_mb = peak_megabytes(processes.pids(headend)["router"])
            restart_s = await _restart(lab, headend)
            await agents.converged()
        lost_ms = [await _withdraw(lab) for _ in range(trials)]
        peak_mb = max(peak_mb, peak_megabytes(processes.pids(headend)["router"]))
    return [
        Figure("memory", f"the router's peak memory with {count:,} routes", "MB", [peak_mb], at_most=120),
        Figure("writes_one", "gRIBI operations to move one route", "", [writes_for_one]),
        Figure("writes_all", "the same to move all", "", [writes_for_all], at_most=writes_for_one),
        Figure("restart", "the router restarts", "s", [restart_s]),
        Figure("moved", "lost to those moves and that restart", "ms", [probe.outcomes[0].lost()], at_most=0),
        Figure("withdrawal", "lost after a route is withdrawn", "ms", lost_ms, at_most=100, every_trial=True),
    ]


async def _learn(headend: LabRouter, egress: LabRouter, numbers: range) -> None:
    """As a BGP daemon does, each route copies the gateway of the route to its next hop."""
    [found] = json.loads(_ip(headend.namespace, [f"route get {egress.loopback_ipv4}"]))
    way = f"via {found['gateway']} dev {found['dev']} onlink proto bgp"
    lines = (f"route add {_FIRST_PREFIX + (number << 8)}/24 {way}" for number in numbers)
    await asyncio.to_thread(_ip, headend.namespace, lines)


async def _withdraw(lab: Lab) -> int:
    """A more specific route discards the traffic until it is withdrawn. The time includes starting `ip`."""
    namespace, route = lab.routers[0].namespace, f"blackhole {_PROBE_ADDRESS}/32 proto bgp"
    _ip(namespace, [f"route add {route}"])
    async with traffic.playing(lab, [Stream("headend", "egress", address=_PROBE_ADDRESS)]) as probe:
        await asyncio.sleep(_AFTER_A_CHANGE_S)
        withdrawn = probe.now()
        _ip(namespace, [f"route delete {route}"])
        await asyncio.sleep(_AFTER_A_CHANGE_S)
    if not probe.outcomes[0].lost(0, withdrawn):
        raise OperationError("the more specific route took no traffic, so its withdrawal shows nothing")
    return probe.outcomes[0].lost(withdrawn)


async def _restart(lab: Lab, router: LabRouter) -> float:
    processes.stop(router, "router")
    started = time.monotonic()
    await processes.start(lab, router, "router")
    return time.monotonic() - started


def _ip(namespace: str, lines: Iterable[str]) -> str:
    with namespaces.entered(namespace):
        done = subprocess.run(
            ["ip", "-json", "-batch", "-"], input="\n".join(lines), capture_output=True, text=True
        )
    if done.returncode:
        raise OperationError(f"`ip` failed: {done.stderr.strip()}")
    return done.stdout
