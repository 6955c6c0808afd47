"""Real packets on one shared lab, with awkward names, parallel links and a router on its own.

HEAD ---- FIRST ---- SECOND ==== TAIL        ISLAND
   `--------`-- DETOUR --'--------'
"""

import asyncio
import dataclasses
import itertools
import json
import os
import re
import socket
from ipaddress import ip_address, ip_interface, ip_network

import pytest

from dsdn_core.proto import debug_pb2
from dsdn_lab.lab import addresses, configs, links, namespaces, processes, traffic
from dsdn_lab.lab.traffic import Stream
from dsdn_topology.network import Router
from tests.network.support import (
    Capture,
    cables,
    lab_of,
    ok,
    pings,
    require_namespaces,
    run_in,
    show,
    write_topology,
)
from tests.support import dsdn, eventually, require_program

pytestmark = pytest.mark.lab

HEAD, TAIL, DETOUR, ISLAND = "São Paulo / Sul", "<script>alert(1)</script>", "a/#", "NO"
FIRST, SECOND = "[bold] a long prefix that two share, 1", "[bold] a long prefix that two share, 2"
CONNECTED = (HEAD, FIRST, SECOND, TAIL, DETOUR)
SHORTEST = [HEAD, FIRST, SECOND, TAIL]
PROBE = Stream(HEAD, TAIL)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    network = cables(
        *[(HEAD, FIRST, 10), (FIRST, SECOND, 10), (SECOND, TAIL, 10), (SECOND, TAIL, 10)],
        *[(HEAD, DETOUR, 40), (FIRST, DETOUR, 15), (DETOUR, SECOND, 16), (DETOUR, TAIL, 40)],
    )
    network = dataclasses.replace(network, routers=(*network.routers, Router(ISLAND)))
    with lab_of(write_topology(tmp_path_factory.mktemp("mesh"), network)) as lab:
        yield lab


@pytest.fixture(autouse=True)
async def mended(lab):
    """A test that fails half way must not fail the next."""
    yield
    await links.set_state(lab, lab.links, "up")
    for daemon in reversed(processes.DAEMONS):
        await asyncio.gather(*(processes.start(lab, router, daemon) for router in lab.routers))


async def routes_used(agents):
    return {tuple(path.routers) for path in (await agents.route(HEAD, TAIL)).paths}


async def assert_nothing_is_lost(lab):
    [outcome] = await traffic.play(lab, [PROBE], 0.2)
    assert outcome.sent() > 0
    assert (outcome.lost(), outcome.twice) == (0, 0)


def test_status_names_three_live_processes_a_router(lab):
    status = json.loads(ok("lab", "status", "--json"))
    assert status["forwarder"] == "ebpf"
    assert [router["name"] for router in status["routers"]] == [*CONNECTED, ISLAND]
    pids = [
        router["pids"][daemon] for router in status["routers"] for daemon in ("agent", "solver", "router")
    ]
    assert len(set(pids)) == 18
    for pid in pids:
        os.kill(pid, 0)


def test_exec_passes_input_output_and_status_through(lab):
    result = dsdn(
        "lab", "exec", HEAD, "--", "sh", "-c", "cat; cat /sys/class/net/eth2/mtu >&2; exit 7", input="in"
    )
    assert (result.returncode, result.stdout, result.stderr) == (7, "in", "1692\n")
    assert ok("lab", "exec", HEAD, "--host", "--", "ls", "/sys/class/net").split() == ["eth0", "lo"]
    assert dsdn("lab", "exec", HEAD, "--", "no-such-program").returncode == 127


def test_every_host_reaches_every_other_with_full_size_packets(lab):
    for source, target in itertools.permutations(map(lab.router, CONNECTED), 2):
        assert pings(source.host_namespace, target.host_ipv4, "-M", "do", "-s", "1472"), (source, target)
        assert pings(source.host_namespace, target.host_ipv6, "-M", "do", "-s", "1452"), (source, target)
    assert not pings(lab.router(HEAD).host_namespace, lab.router(ISLAND).host_ipv4, "-W", "0.3")


async def test_tcp_works_between_every_two_hosts(lab):
    content = os.urandom(300_000)
    for source, target in itertools.permutations(map(lab.router, CONNECTED), 2):
        for family, address in ((socket.AF_INET, target.host_ipv4), (socket.AF_INET6, target.host_ipv6)):
            with namespaces.entered(target.host_namespace):
                listener = socket.create_server((address, 0), family=family)
            with listener, namespaces.socket_in(source.host_namespace, family, socket.SOCK_STREAM) as client:
                client.settimeout(30)
                client.connect(listener.getsockname())
                with listener.accept()[0] as server, server.makefile("rb") as reader:
                    server.settimeout(30)
                    sending = asyncio.to_thread(client.sendall, content)
                    _, received = await asyncio.gather(sending, asyncio.to_thread(reader.read, len(content)))
            assert received == content


def test_each_kernel_reaches_remote_hosts_only_through_dsdn(lab):
    ip = require_program("ip")
    for router in map(lab.router, CONNECTED):
        tables = (
            run_in(router.namespace, ip, family, "-j", "route", "show", "table", "all")
            for family in ("-4", "-6")
        )
        routes = [route for table in tables for route in json.loads(table.stdout)]
        for other in map(lab.router, set(CONNECTED) - {router.name}):
            for host in map(ip_address, (other.host_ipv4, other.host_ipv6)):
                assert [each["dev"] for each in routes if host in ip_network(each["dst"])] == ["dsdn0"]


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
@pytest.mark.parametrize("program", [("traceroute", "-q1", "-N1", "-w10"), ("mtr", "--report", "-c1", "-G1")])
async def test_traceroute_and_mtr_list_every_router_of_the_path(lab, agents, program, family):
    first, *others = map(lab.router, SHORTEST)
    address = getattr(others[-1], f"host_{family}")
    assert pings(first.host_namespace, address)
    output = run_in(first.host_namespace, require_program(program[0]), *program[1:], "-n", address).stdout
    hops = re.findall(r"^ *\d+(?:\.\|--)? +(\S+)", output, re.MULTILINE)
    owners = {
        str(ip_interface(each).ip): router
        for router in lab.routers
        for each in (*addresses.of_loopback(router), *addresses.of_host_port(router))
    }
    assert [*map(owners.get, hops[:-1]), hops[-1]] == [first, *others, address], output


async def test_a_capture_shows_the_labels_that_show_paths_predicts(lab, agents):
    with Capture(lab, HEAD, FIRST) as pushed, Capture(lab, FIRST, SECOND) as in_transit:
        await traffic.play(lab, [dataclasses.replace(PROBE, packets_per_s=200)], 0.2)
    routes = show("paths", "--router", HEAD)["routes"]
    [route] = [row for row in routes if row["target"] == TAIL and "default" in row.values()]
    assert {tuple(path["routers"]) for path in route["paths"]} == {tuple(SHORTEST)}
    bypasses = (await agents.call(SECOND, "ListBypasses")).bypasses
    # TE may use either of the parallel links, and may change its mind while it learns the demand.
    last_labels = {row.protected_label for row in bypasses if row.neighbor == TAIL}
    predicted = {(path["labels"][0], last) for path in route["paths"] for last in last_labels}
    assert {tuple(path["labels"]) for path in route["paths"]} <= predicted
    assert pushed.stacks and pushed.stacks <= predicted
    assert in_transit.stacks == {stack[1:] for stack in pushed.stacks}


@pytest.mark.parametrize(("dscp", "bits"), [(46, 5), (26, 3), (10, 2), (0, 0), (8, 1)])
async def test_the_class_is_copied_to_the_label(lab, dscp, bits):
    with Capture(lab, FIRST, SECOND) as capture:
        await traffic.play(lab, [dataclasses.replace(PROBE, dscp=dscp)], 0.05)
    assert {seen for _, seen in capture.packets} == {bits}


@pytest.mark.parametrize("cut", [(FIRST, SECOND), (HEAD, FIRST)], ids=["in transit", "at the headend"])
async def test_the_forwarder_repairs_a_cut_with_no_agent(lab, agents, cut):
    for name in (HEAD, FIRST):
        ok("lab", "stop", name, "agent")
    assert processes.pids(lab.router(HEAD))["agent"] is None
    ok("lab", "link", *cut, "down")
    await assert_nothing_is_lost(lab)


async def test_a_dead_router_is_passed_by_with_no_word_from_the_headend(lab, agents):
    ok("lab", "stop", HEAD, "agent")
    await links.set_state(
        lab, [link for link in lab.links if SECOND in (link.a.router, link.b.router)], "down"
    )
    await assert_nothing_is_lost(lab)

    async def first_has_given_it_up():
        status = await agents.call(FIRST, "GetStatus")
        return status.routers == len(CONNECTED) - 1 and status.settled

    await eventually(first_has_given_it_up, "the neighbour's new routes")
    with Capture(lab, HEAD, FIRST) as capture:
        await assert_nothing_is_lost(lab)
    assert 2 in map(len, capture.stacks)
    assert re.search(r"router +in use", ok("show", "bypasses", "--router", FIRST))
    assert "pop, pop, push" in ok("show", "fib", "--router", FIRST)


@pytest.mark.parametrize("flags", [[], ["--one-way"]], ids=["both ways", "one way"])
async def test_a_silent_failure_takes_the_link_down_at_both_ends(lab, agents, flags):
    ok("lab", "link", SECOND, FIRST, "drop", *flags)
    await agents.converged()
    assert "NO-CARRIER" not in run_in(lab.router(FIRST).namespace, require_program("ip"), "link").stdout
    assert all((FIRST, SECOND) not in itertools.pairwise(route) for route in await routes_used(agents))
    await assert_nothing_is_lost(lab)
    async with traffic.playing(lab, [PROBE]) as probe:
        ok("lab", "link", FIRST, SECOND, "up")
        await agents.converged()
    assert await routes_used(agents) == {tuple(SHORTEST)}
    assert probe.outcomes[0].lost() == 0


async def test_probes_route_around_a_link_that_drops_only_data(lab, agents):
    async def is_avoided():
        # Link probes take the link down first. Hellos still pass, and bring it back.
        is_back = (await agents.call(HEAD, "GetStatus")).links == 16
        failed, routes = (await agents.call(HEAD, "ListPaths")).failed, await routes_used(agents)
        return is_back and failed and routes and tuple(SHORTEST) not in routes

    async def is_used():
        return await routes_used(agents) == {tuple(SHORTEST)}

    async with traffic.playing(lab, [PROBE]):
        ok("lab", "link", FIRST, SECOND, "drop", "--labelled")
        await eventually(is_avoided, "the path to be taken out of use", 60)

        async def is_delivered():
            return (await traffic.play(lab, [PROBE], 0.1))[0].delivered() == 1

        await eventually(is_delivered, "traffic to arrive", 60)
        ok("lab", "link", FIRST, SECOND, "up")
        await eventually(is_used, "the path to heal", 60)


@pytest.mark.parametrize(
    "cut",
    [[(SECOND, FIRST), (SECOND, TAIL), (SECOND, DETOUR)], [(FIRST, SECOND), (FIRST, DETOUR)]],
    ids=["a whole router", "a link and its bypass"],
)
async def test_traffic_finds_the_path_that_is_left(lab, agents, cut):
    await links.set_state(lab, [link for pair in cut for link in lab.links_between(*pair)], "down")
    await agents.converged()
    await assert_nothing_is_lost(lab)


async def test_an_anycast_prefix_goes_to_the_nearest_and_moves_when_that_fails(lab, agents):
    address, ip = "10.99.0.1", require_program("ip")
    # The subnet appears on each router's host port while the network runs.
    for router in map(lab.router, (SECOND, TAIL)):
        assert (
            run_in(router.namespace, ip, "address", "add", "10.99.0.254/24", "dev", "host0").returncode == 0
        )
        assert (
            run_in(router.host_namespace, ip, "address", "add", f"{address}/24", "dev", "eth0").returncode
            == 0
        )

    def arrives_at(*expected):
        async def check():
            streams = [Stream(HEAD, target, address=address) for target in (SECOND, TAIL)]
            return tuple(each.delivered() for each in await traffic.play(lab, streams, 0.05)) == expected

        return check

    await eventually(arrives_at(1, 0), "the nearer router to get it all")
    await links.set_state(
        lab, [link for link in lab.links if SECOND in (link.a.router, link.b.router)], "down"
    )
    await eventually(arrives_at(0, 1), "the other router to get it all")
    for router in map(lab.router, (SECOND, TAIL)):
        run_in(router.namespace, ip, "address", "del", "10.99.0.254/24", "dev", "host0")

    async def is_withdrawn():
        [fib] = (await agents.call(HEAD, "ListFib")).fibs
        return all(entry.prefix != "10.99.0.0/24" for entry in fib.prefixes)

    await eventually(is_withdrawn, "the prefix to be withdrawn")


async def test_a_rolling_restart_of_every_process_loses_nothing(lab, agents):
    async with traffic.playing(lab, [PROBE, Stream(TAIL, HEAD, address=lab.router(HEAD).host_ipv6)]) as probe:
        for router in map(lab.router, SHORTEST):
            for daemon in processes.DAEMONS:
                processes.stop(router, daemon)
            await asyncio.gather(*(processes.start(lab, router, daemon) for daemon in processes.DAEMONS))
            await agents.converged()
    assert [(outcome.lost(), outcome.twice) for outcome in probe.outcomes] == [(0, 0), (0, 0)]


async def test_a_drain_and_the_red_button_lose_nothing(lab, agents):
    async with traffic.playing(lab, [PROBE, Stream(HEAD, FIRST)]) as probe:
        ok("drain", FIRST)
        assert not any(FIRST in route for route in await routes_used(agents))
        ok("undrain", FIRST)
        assert await routes_used(agents) == {tuple(SHORTEST)}
        for off in (True, False):
            await agents.call(DETOUR, "SetTe", debug_pb2.SetTeRequest(off=off))
            await agents.converged()
            assert (await agents.call(HEAD, "ListTopology")).views[0].te_off == off
    assert [outcome.lost() for outcome in probe.outcomes] == [0, 0]


async def test_a_renewed_certificate_loses_nothing_and_serves_the_next_connection(lab, agents):
    router = lab.router(FIRST)
    before = router.path("tls/router.crt").read_bytes()
    async with traffic.playing(lab, [PROBE]) as probe:
        ok("pki", "issue", FIRST, "--dir", lab.path("ca"), "--out", router.path("tls"))
        configs.reconfigure(router)
        ok("lab", "stop", HEAD, "agent")
        ok("lab", "start", HEAD, "agent")
        await agents.converged()
    assert router.path("tls/router.crt").read_bytes() != before
    assert {row.state for row in (await agents.call(HEAD, "ListNeighbors")).neighbors} == {"up"}
    assert probe.outcomes[0].lost() == 0
