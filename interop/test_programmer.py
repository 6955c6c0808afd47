"""Our Programmer against gribigo's own server. Router A's gNMI is ours; its gRIBI is stubrtr."""

import asyncio
import subprocess

import pytest

from dsdn_agent.platform.profile import Profile
from dsdn_agent.preflight import preflight
from dsdn_core import rpc
from dsdn_core.proto import gribi_pb2, gribi_pb2_grpc
from dsdn_ops import pki
from tests.dsdn_agent.conftest import network as network
from tests.dsdn_agent.network import ALL
from tests.support import eventually, free_port


class Stubrtr:
    def __init__(self, program, network):
        self.address = f"127.0.0.1:{free_port()}"
        tls = pki.issue(network.authority, "stubrtr", network.directory / "stubrtr", hosts=["127.0.0.1"])
        self.endpoint = {"address": self.address, "tls": {"ca": tls.ca}}
        self._stub = gribi_pb2_grpc.gRIBIStub(network.channel(self.address, rpc.Tls(tls.ca)))
        self._command = [program, "-addr", self.address, "-cert", tls.cert, "-key", tls.key]
        self._command += ["-vrfs", "realtime,critical,assured,scavenger", "-log_dir", network.directory]

    def start(self):
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)

    def stop(self):
        self._process.kill()
        self._process.wait()

    async def entries(self):
        request = gribi_pb2.GetRequest(all=gribi_pb2.Empty(), aft=gribi_pb2.ALL)
        return [
            entry
            async for reply in self._stub.Get(request, wait_for_ready=True, timeout=30)
            for entry in reply.entry
        ]


@pytest.fixture
async def stubrtr(go, network):
    server = Stubrtr(go.program("github.com/openconfig/gribigo", "v0.1.3", "cmd/stubrtr"), network)
    server.start()
    try:
        # Two ways from A to D, of two hops and of three, and more demand than one can carry.
        network.describe(["AB", "BD", "AC", "CE", "ED"])
        network["A"].settings["router"] |= {"gribi": server.endpoint, "profile": {"reports_pop": False}}
        # Its gNMI is served by `dsdn router`, which offers entries for two labels. gribigo has none.
        network["A"].settings["te"]["node_bypass"] = False
        network["A"].settings["demand"] = {"static": [{"target": "D", "bps": 1_200_000_000}]}
        await network.up()
        await programmed(network)
        yield server
    finally:
        server.stop()


async def programmed(network):
    await network.settled()
    await eventually(
        lambda: len(network["A"].paths("D")) == 2 and not network["A"].bus.fib.value.pending, "two paths"
    )
    await network.settled()


async def read_back(network):
    """What the agent reads, which must differ in nothing from what it wrote."""
    (fib,) = (await network.debug("A").ListFib(ALL)).fibs
    assert list(fib.differences) == [] and network["A"].problem("fib") == ""
    return fib


async def test_gribigo_holds_prefixes_weighted_stacks_pops_and_backups(network, stubrtr):
    fib = await read_back(network)
    entries = await stubrtr.entries()
    hops = {each.next_hop.index: each.next_hop.next_hop for each in entries if each.HasField("next_hop")}
    groups = {
        each.next_hop_group.id: each.next_hop_group.next_hop_group
        for each in entries
        if each.HasField("next_hop_group")
    }

    def stack(member):
        return [each.pushed_mpls_label_stack_uint64 for each in hops[member.index].pushed_mpls_label_stack][
            ::-1
        ]

    prefixes = [each for each in entries if each.HasField("ipv4") or each.HasField("ipv6")]
    assert len(prefixes) == 4 * 2 * 5
    (route,) = (
        each for each in prefixes if (each.network_instance, each.ipv4.prefix) == ("DEFAULT", "10.0.3.0/24")
    )
    members = groups[route.ipv4.ipv4_entry.next_hop_group.value].next_hop
    planned = sorted((list(path.labels), path.weight) for path in network["A"].route("D").paths)
    assert sorted((stack(each), each.next_hop.weight.value) for each in members) == planned
    assert sorted(len(labels) for labels, _ in planned) == [1, 2] and planned[0][1] != planned[1][1]

    labelled = [
        groups[each.mpls.label_entry.next_hop_group.value] for each in entries if each.HasField("mpls")
    ]
    # gribigo takes `pop_top_label`, and its Get leaves it out.
    assert [hops[group.next_hop[0].index].HasField("pop_top_label") for group in labelled] == [False] * 4
    popping = {each.index for each in fib.next_hops if each.pop}
    assert all(group.next_hop[0].index in popping for group in labelled)
    backups = [
        groups[group.backup_next_hop_group.value]
        for group in labelled
        if group.HasField("backup_next_hop_group")
    ]
    assert [len(stack(group.next_hop[0])) for group in backups] == [3, 3]


async def test_after_a_reconnect_all_reads_back_equal_and_nothing_is_written(network, stubrtr):
    before = await read_back(network)
    await network.stop("A", "agent")
    network.start_agent("A")
    await programmed(network)
    assert (await read_back(network), network["A"].bus.fib.value.writes) == (before, 0)


async def test_gribigo_reads_our_encap_headers_and_narrow_ids(network, stubrtr):
    stacks = sorted(tuple(each.push) for each in (await read_back(network)).next_hops)
    await network.stop("A", "agent")
    network["A"].settings["router"]["profile"] |= {"label_push": "encap-headers", "id_bits": 32}
    network.start_agent("A")
    await programmed(network)

    async def next_hops():
        found = [each.next_hop for each in await stubrtr.entries() if each.HasField("next_hop")]
        return all(each.index < 1 << 32 for each in found) and found

    found = await eventually(next_hops, "the wide ids to go")
    assert not any(each.next_hop.pushed_mpls_label_stack for each in found)
    assert sorted(tuple(each.push) for each in (await read_back(network)).next_hops) == stacks


async def test_a_server_that_restarts_empty_is_filled_again(network, stubrtr):
    before, count = await read_back(network), len(await stubrtr.entries())
    await asyncio.to_thread(stubrtr.stop)
    await eventually(lambda: network["A"].problem("fib"), "the agent to notice")
    stubrtr.start()
    await programmed(network)
    assert (await read_back(network), len(await stubrtr.entries())) == (before, count)


async def test_what_a_cut_makes_useless_is_removed(network, stubrtr):
    before = len(await stubrtr.entries())
    network.set_link("C", "E", up=False)
    await eventually(lambda: network["A"].paths("D") == ["ABD"], "one path")
    await network.settled()
    await eventually(lambda: not network["A"].bus.fib.value.pending, "the clearing up")
    fib = await read_back(network)
    assert (
        len(await stubrtr.entries())
        == sum(map(len, (fib.next_hops, fib.groups, fib.labels, fib.prefixes)))
        < before
    )


async def test_preflight_finds_what_gribigo_leaves_out_and_names_the_setting(network, stubrtr):
    async def missing(profile):
        config = network["A"].bus.config.value
        config = config.model_copy(update={"router": config.router.model_copy(update={"profile": profile})})
        findings = (await preflight(config, force=True)).findings
        # gribigo counts nothing.
        return [
            each.agent_fix for each in findings if each.result == "missing" and "counters" not in each.check
        ]

    await network.stop("A", "agent")
    before = len(await stubrtr.entries())
    assert await missing(Profile()) == ["router: {profile: {reports_pop: false}}"]
    assert await missing(Profile(reports_pop=False)) == []
    assert len(await stubrtr.entries()) == before
