"""eBGP at two exits, iBGP between the edges, and a core with no BGP and no IGP.

        ┌─ short ─┐
entry ──┤         ├── near ── a provider
    │   └─ long ──┘
    └──── (metric 60) ── far ── another
"""

import dataclasses
import json
import subprocess
from pathlib import Path

import pytest

from dsdn_lab.lab import configs, namespaces, processes, traffic
from dsdn_lab.lab.ports import packets
from dsdn_lab.lab.traffic import Stream
from tests.network.support import (
    Capture,
    cables,
    configure_frr,
    lab_of,
    ok,
    pings,
    require_namespaces,
    run_in,
    write_topology,
)
from tests.support import DSDN, eventually, require_program, wait_for

pytestmark = pytest.mark.lab

EDGES, EXITS = ("entry", "near", "far"), ("near", "far")
# Both providers announce these, and answer at these addresses.
NETWORKS, ADDRESSES = ("203.0.113.0/24", "2001:db8::/32"), ("203.0.113.9", "2001:db8::9")
SHORT, LONG = ("entry", "short", "near"), ("entry", "long", "near")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    require_program("vtysh")
    rows = [("entry", "short", 10), ("short", "near", 10), ("entry", "long", 20), ("long", "near", 20)]
    network = cables(*rows, ("entry", "far", 60), capacity=8_000_000)
    folder = tmp_path_factory.mktemp("bgp")
    with lab_of(write_topology(folder, network), "--frr", "--set", "demand.half_life_s=1") as lab:
        for router in lab.routers:
            configure_frr(router.name, "no router isis lab")
        for number, name in enumerate(EXITS, start=1):
            start_provider(lab, lab.router(name), 64500 + number, folder / name)
        for name in EDGES:
            configure_frr(name, *edge_config(lab, lab.router(name)))
        yield lab


def session(peer, remote_as, *options, in_family=()):
    family = "ipv6" if ":" in peer else "ipv4"
    return [
        *(f"neighbor {peer} {each}" for each in (f"remote-as {remote_as}", "timers connect 1", *options)),
        f"address-family {family} unicast",
        *(f"neighbor {peer} {each}" for each in ("activate", *in_family)),
        "exit-address-family",
    ]


def preamble(number):
    return [f"router bgp {number}", "no bgp ebgp-requires-policy", "no bgp default ipv4-unicast"]


def edge_config(lab, router):
    """IPv4 has next-hop-self. IPv6 keeps the provider's address, in a subnet that dSDN carries."""
    lines = preamble(65000)
    for other in map(lab.router, set(EDGES) - {router.name}):
        lines += session(other.loopback_ipv4, "internal", "update-source lo", in_family=["next-hop-self"])
        lines += session(other.loopback_ipv6, "internal", "update-source lo")
    if router.name in EXITS:
        lines += session(router.host_ipv4, "external") + session(router.host_ipv6, "external")
    return lines


def start_provider(lab, router, number, folder):
    """The host behind an exit is its provider: a bgpd with no zebra."""
    lines = [*preamble(number), f"bgp router-id {router.host_ipv4}", "no bgp network import-check"]
    for address, network, host in zip(ADDRESSES, NETWORKS, (router.host_ipv4, router.host_ipv6), strict=True):
        run_in(router.host_namespace, require_program("ip"), "address", "add", address, "dev", "lo")
        *start, end = session(
            host[:-1] + "1", 65000, in_family=[f"route-map {'six' if ':' in host else 'four'} out"]
        )
        lines += [*start, f"network {network}", end]
    lines += [
        "route-map four permit 1",
        "route-map six permit 1",
        f"set ipv6 next-hop global {router.host_ipv6}",
    ]
    folder.mkdir()
    (folder / "bgpd.conf").write_text("\n".join(lines) + "\n")
    files = "--config_file", folder / "bgpd.conf", "--pid_file", folder / "pid", "--vty_socket", folder
    command = ["/usr/lib/frr/bgpd", "--no_zebra", "--skip_runas", "--vty_port", "0", *map(str, files)]
    with namespaces.entered(router.host_namespace):
        processes.spawn(lab, command, Path(folder, "bgpd"))


def exit_of(address):
    found = subprocess.run([*DSDN, "trace", "entry", address, "--json"], capture_output=True, text=True)
    return {route["target"] for route in json.loads(found.stdout or "{}").get("routes", ())}


def leaves_by(lab, name):
    """Wait until BGP has chosen this exit in both families, and real packets come out there."""
    for address in ADDRESSES:
        wait_for(lambda address=address: exit_of(address) == {name}, f"{address} to go to {name}", 90)
    streams = [Stream("entry", name, 200, address=each) for each in ADDRESSES]

    async def arrives():
        return all(outcome.delivered() == 1 for outcome in await traffic.play(lab, streams, 0.2))

    return eventually(arrives, f"packets at {name}")


def uses(agents, routes):
    async def check():
        return {tuple(path.routers) for path in (await agents.route("entry", "near")).paths} == routes

    return check


async def test_traffic_takes_the_nearest_exit_across_a_core_that_knows_neither_end(lab, agents):
    await leaves_by(lab, "near")
    ip, entry = require_program("ip"), lab.router("entry")
    for name in ("short", "long"):
        for family, address in zip(("-4", "-6"), ADDRESSES, strict=True):
            assert run_in(lab.router(name).namespace, ip, family, "route", "get", address).returncode != 0
    assert all(pings(entry.host_namespace, address) for address in ADDRESSES)
    # From the provider's side the sender is one that the core has no route to.
    command = require_program("traceroute"), "-n", "-q1", "-N1", "-w10", "-s", ADDRESSES[0], entry.host_ipv4
    hops = [
        row.split()[1] for row in run_in(lab.router("near").host_namespace, *command).stdout.splitlines()[1:]
    ]
    assert hops[1:] == [lab.router("short").loopback_ipv4, entry.loopback_ipv4, entry.host_ipv4]
    ok("check")


async def test_an_overload_is_split(lab, agents):
    await leaves_by(lab, "near")
    load = [dataclasses.replace(Stream.of_rate("entry", "near", 10e6), address=ADDRESSES[0])]
    async with traffic.playing(lab, load) as playback:
        await eventually(uses(agents, {SHORT, LONG}), "both paths", 60)
        await agents.converged()
        split = playback.now()
        await wait_for_packets(lab, "long", 1000)
    assert playback.outcomes[0].delivered(split) > 0.9
    await eventually(uses(agents, {SHORT}), "the short path alone", 60)


async def test_a_drain_empties_the_router(lab, agents):
    await leaves_by(lab, "near")
    async with traffic.playing(lab, [Stream("entry", "near", address=ADDRESSES[0])]) as playback:
        await wait_for_packets(lab, "short", 100)
        ok("drain", "short")
        with Capture(lab, "entry", "short") as capture:
            await wait_for_packets(lab, "long", 200)
        ok("undrain", "short")
    assert (capture.packets, playback.outcomes[0].lost()) == ([], 0)
    ok("drain", "near")
    await leaves_by(lab, "far")
    ok("undrain", "near")


async def test_the_nearest_exit_follows_dsdns_metric(lab, agents):
    await leaves_by(lab, "near")
    [link] = lab.links_between("entry", "far")
    interface = next(end.interface for end in link.ends if end.router == "entry")
    configs.reconfigure(lab.router("entry"), f"interfaces.{interface}.metric=5")
    await leaves_by(lab, "far")
    configs.reconfigure(lab.router("entry"), f"interfaces.{interface}.metric=60")


async def test_a_lost_exit_moves_traffic_to_the_other_long_before_bgps_hold_time(lab, agents):
    await leaves_by(lab, "near")
    for core in ("short", "long"):
        ok("lab", "link", core, "near", "down")
    await leaves_by(lab, "far")
    for core in ("short", "long"):
        ok("lab", "link", core, "near", "up")
    await leaves_by(lab, "near")
    run_in(lab.router("near").namespace, require_program("ip"), "link", "set", "host0", "down")
    await leaves_by(lab, "far")


async def wait_for_packets(lab, core, count):
    def received():
        return packets(lab.router(core).namespace, "eth1").received

    wanted = received() + count
    await eventually(lambda: received() >= wanted, f"traffic at {core}")
