"""Debian's FRR on each router: IS-IS with tuned timers, LFA and BFD, and an unconfigured BGP."""

import asyncio
import contextlib
import functools
import json
import pwd
import shutil
import time
from ipaddress import ip_interface
from pathlib import Path

from dsdn_core.errors import OperationError
from dsdn_lab.lab import addresses, links, namespaces, processes
from dsdn_lab.lab.state import Lab, LabRouter
from dsdn_ops.converge import Island

DAEMONS = ("zebra", "bfdd", "isisd", "bgpd")
BFD_MULTIPLIER = 3
# IS-IS makes at most one LSP a second. A failure sooner than this after another change would be unfair to it.
QUIET_S = 1.2

_PROGRAMS = Path("/usr/lib/frr")
_RUN_DIRECTORY = Path("/run/frr")
# After a link has been down, zebra 8.4 reuses next-hop objects that the kernel deleted, and loses routes.
_ZEBRA_CONFIG = "no zebra nexthop kernel enable\n"
# One more than this takes a link out of IS-IS.
_MAX_METRIC = (1 << 24) - 2


def require_installed() -> None:
    if not all((_PROGRAMS / daemon).exists() for daemon in DAEMONS):
        raise OperationError(f"FRR is not in {_PROGRAMS}; on Debian, install it with `apt install frr`")


async def start(lab: Lab, bfd_interval_ms: int, router: LabRouter) -> None:
    _write_files(lab, router, bfd_interval_ms)
    for daemon in DAEMONS:
        namespaces.in_own_thread(functools.partial(_spawn, lab, router, daemon))
        listener = router.path("frr/run") / f"{daemon}.vty"
        await processes.wait_until_serving(router.path(daemon), listener, f"{daemon} on {router.name!r}")


def mount_directories(router: LabRouter) -> None:
    """Put this router's files where FRR's programs look. The thread's mounts must be private."""
    namespaces.bind(router.path("frr/etc"), "/etc/frr")
    namespaces.bind(router.path("frr/run"), _RUN_DIRECTORY)


async def converged(lab: Lab, timeout_s: float) -> None:
    """Wait until every link has a BFD session and every router a route to each host that it can reach."""
    deadline = time.monotonic() + timeout_s
    for island in links.islands(lab):
        for router in map(lab.router, island.routers):
            while obstacle := await _what_is_missing(lab, router, island):
                if time.monotonic() > deadline:
                    raise OperationError(f"IS-IS has not converged after {timeout_s:.0f} s: {obstacle}")
                await asyncio.sleep(0.1)


def adjacencies_lost(lab: Lab) -> int:
    """Each end counts. BFD's own counters go with the session, which IS-IS deletes with the adjacency."""
    logs = (router.path("isisd.log").read_text(errors="replace") for router in lab.routers)
    return sum(log.count("changed from Up to") for log in logs)


async def show(router: LabRouter, daemon: str, command: str) -> str:
    """What vtysh would print, from the daemon's own socket."""
    reader, writer = await asyncio.open_unix_connection(router.path(f"frr/run/{daemon}.vty"), limit=1 << 26)
    with contextlib.closing(writer):
        for line in ("enable", f"show {command}"):
            writer.write(f"{line}\0".encode())
            # A reply ends with three NULs and a byte of status.
            reply = await reader.readuntil(b"\0\0\0")
            await reader.readexactly(1)
    return reply[:-3].decode()


async def _what_is_missing(lab: Lab, router: LabRouter, island: Island) -> str:
    sound = [end for link in lab.links if links.is_sound(lab, link) for end in link.ends]
    sessions = json.loads(await show(router, "bfdd", "bfd peers json"))
    watched = {session.get("interface") for session in sessions if session["status"] == "up"}
    for end in sound:
        if end.router == router.name and end.interface not in watched:
            return f"{router.name!r} has no BFD session on {end.interface}"
    routes: dict[str, list[dict[str, object]]] = {}
    for family in ("ip", "ipv6"):
        routes |= json.loads(await show(router, "zebra", f"{family} route isis json"))
    for other in map(lab.router, island.routers - {router.name}):
        for subnet in (str(ip_interface(address).network) for address in addresses.of_host(other)):
            if not any(route.get("installed") for route in routes.get(subnet, ())):
                return f"{router.name!r} has no route to {subnet}"
    return ""


def _spawn(lab: Lab, router: LabRouter, daemon: str) -> None:
    namespaces.privatise_mounts()
    mount_directories(router)
    # A daemon that is killed leaves its crash-log directory here.
    namespaces.mount("tmpfs", "/var/tmp", "tmpfs")
    namespaces.enter(router.namespace)
    command = [str(_PROGRAMS / daemon), "--config_file", f"/etc/frr/{daemon}.conf", "--vty_port", "0"]
    processes.spawn(lab, [*command, "--log", "stdout"], router.path(daemon))


def _write_files(lab: Lab, router: LabRouter, bfd_interval_ms: int) -> None:
    try:
        user = pwd.getpwnam("frr")
    except KeyError:
        raise OperationError("FRR needs the user `frr`, which its package makes") from None
    _RUN_DIRECTORY.mkdir(exist_ok=True)
    for directory in (router.path("frr/etc"), router.path("frr/run")):
        directory.mkdir(parents=True)
        shutil.chown(directory, user.pw_uid, user.pw_gid)
    files = {
        "vtysh": "",
        "zebra": _ZEBRA_CONFIG,
        "bgpd": "",
        "bfdd": _bfd_config(bfd_interval_ms),
        "isisd": _isis_config(lab, router),
    }
    for name, text in files.items():
        path = router.path(f"frr/etc/{name}.conf")
        path.write_text(text)
        shutil.chown(path, user.pw_uid, user.pw_gid)


def _bfd_config(interval_ms: int) -> str:
    return f"""\
bfd
 profile fast
  receive-interval {interval_ms}
  transmit-interval {interval_ms}
  detect-multiplier {BFD_MULTIPLIER}
 exit
exit
"""


def _isis_config(lab: Lab, router: LabRouter) -> str:
    number = lab.routers.index(router) + 1
    config = f"""\
hostname r{number}
router isis lab
 log-adjacency-changes
 lsp-gen-interval 1
 spf-delay-ietf init-delay 0 short-delay 0 long-delay 50 holddown 200 time-to-learn 100
 is-type level-2-only
 net 49.0001.0000.0000.{number:04}.00
exit
"""
    for name in ("lo", addresses.HOST_PORT):
        config += f"interface {name}\n ip router isis lab\n ipv6 router isis lab\n isis passive\nexit\n"
    for end in (end for link in lab.links for end in link.ends if end.router == router.name):
        config += f"""\
interface {end.interface}
 ip router isis lab
 ipv6 router isis lab
 isis network point-to-point
 isis metric {min(end.metric, _MAX_METRIC)}
 isis hello-interval 1
 isis hello-multiplier 3
 isis bfd
 isis bfd profile fast
 isis fast-reroute lfa level-2
exit
"""
    return config
