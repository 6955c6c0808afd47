"""Real agents with the `eos` and `srlinux` profiles, on stand-ins."""

import contextlib
import itertools

import pytest

from dsdn_cli.agent_options import AgentOptions
from dsdn_cli.agents import connect
from dsdn_core.proto.gribi_aft_pb2 import Afts
from dsdn_core.proto.router_pb2 import TracedPacket
from dsdn_ops.check.reading import check
from dsdn_router.trace import Tracer
from tests.dsdn_agent.network import ALL
from tests.dsdn_agent.platform.stand_ins import Eos, SrLinux
from tests.support import eventually

KINDS = {"eos": Eos, "srlinux": SrLinux}


class Mixed:
    """The test network, with stand-ins and their interface names in place of some routers."""

    def __init__(self, network, stack):
        self.network = network
        self.targets = {}
        self._stack = stack
        self._ports = {}

    async def up(self, links, platforms, **settings):
        network = self.network.describe(links, **settings)
        await network.start_solver()
        for number, (name, node) in enumerate(network.nodes.items(), start=1):
            kind = KINDS.get(platforms.get(name))
            ports = node.router_settings["interfaces"]
            names = {
                old: kind.port.format(index) if kind else old for index, old in enumerate(ports, start=1)
            }
            self._ports[name] = names
            if kind:
                interfaces = {names[old]: each for old, each in ports.items()}
                interfaces[kind.management] = {"addresses": [f"172.20.{number}.2/24"]}
                node.settings["interfaces"] = {
                    names[old]: each for old, each in node.settings["interfaces"].items()
                }
                node.settings["router"] |= {"platform": platforms[name], "password": kind.password}
                self.targets[name] = kind(interfaces)
                await self._stack.enter_async_context(
                    self.targets[name].serving(node.router_settings["listen"])
                )
                node.rib = self.targets[name].rib
            else:
                await network.start_router(name)
            network.start_agent(name)
        await network.settled()

    def follow(self, source, destination, dscp=0):
        """The routers that a packet visits."""
        packet, visited, ingress = TracedPacket(destination=destination, dscp=dscp), source, "edge"
        while True:
            here = visited[-1]
            step = Tracer(self.network[here].rib, packet, self._ports[here][ingress]).run()
            if step.action != step.ACTION_FORWARD:
                return visited if step.interface == self._ports[here]["edge"] else f"{visited}: {step.reason}"
            visited += next(old for old, new in self._ports[here].items() if new == step.interface)[-1]
            packet, ingress = step.packet, f"to-{here}"

    def cut(self, one, other):
        for near, far in ((one, other), (other, one)):
            self.network[near].rib.forwarder.set_enabled(self._ports[near][f"to-{far}"], False)

    async def findings(self):
        addresses = [node.settings["debug"] for node in self.network.nodes.values()]
        async with connect(AgentOptions(target=addresses)) as agents:
            return [each.text for each in (await check(agents, 20)).findings]


@pytest.fixture
async def mixed(network):
    async with contextlib.AsyncExitStack() as stack:
        yield Mixed(network, stack)


@pytest.mark.parametrize("encoding", ["plain", "sublabel"])
async def test_packets_cross_both_vendors_and_linux(mixed, encoding):
    line, platforms = "ABCDE", {"A": "eos", "B": "eos", "C": "srlinux", "E": "srlinux"}
    await mixed.up(["AB", "BC", "CD", "DE"], platforms, labels={"encoding": encoding})
    for first, last in itertools.permutations(range(5), 2):
        path = line[first : last + 1] if first < last else line[last : first + 1][::-1]
        assert mixed.follow(line[first], f"10.0.{last + 1}.9") == path
        assert mixed.follow(line[first], f"fd00:{last + 1}::9", dscp=46) == path
    assert await mixed.findings() == []
    # Management subnets stay at home.
    assert len(mixed.network["D"].rib.prefixes.entries) == 4 * 2 * 5


@pytest.mark.parametrize("platform", KINDS)
async def test_a_cut_is_routed_round_though_static_labels_have_no_bypass(mixed, platform):
    await mixed.up(["AB", "BC", "CA"], dict.fromkeys("ABC", platform))
    (bypass, _) = (await mixed.network.debug("A").ListBypasses(ALL)).bypasses
    assert not bypass.paths and "static labels" in bypass.note
    mixed.cut("A", "B")
    await eventually(lambda: mixed.network["A"].paths("B") == ["ACB"], "the new path")
    assert await mixed.findings() == []
    assert mixed.follow("A", "10.0.2.9") == "ACB"


@pytest.mark.parametrize("platform", KINDS)
async def test_a_restarted_agent_reads_its_labels_back_and_writes_nothing(mixed, platform):
    await mixed.up(["AB", "BC"], {"B": platform})
    network, sets = mixed.network, mixed.targets["B"].sets
    await network.stop("B", "agent")
    network.start_agent("B")
    await network.settled()
    assert (network["B"].bus.fib.value.writes, mixed.targets["B"].sets) == (0, sets)


async def test_eos_rules_are_repaired_and_an_operators_own_are_left(mixed):
    await mixed.up(["AB", "BC"], {"B": "eos"})
    eos = mixed.targets["B"]
    ours = sorted(eos.lines)
    theirs = [
        "mpls static top-label 700 Ethernet1 10.9.9.9 pop payload-type ipv4",
        "mpls static top-label 99991 10.9.9.9 pop payload-type ipv4",
    ]
    doubled = ours[1].replace(ours[1].split()[5], "10.9.9.9")
    eos.lines = [doubled, *ours[1:], *theirs]
    assert len((await mixed.network.debug("B").ListFib(ALL)).fibs[0].differences) == 2
    await eventually(lambda: sorted(eos.lines) == sorted(ours + theirs), "the repair")


async def test_one_refused_static_label_holds_up_no_other(mixed):
    await mixed.up(["AB", "BC"], {"B": "srlinux"})
    target = mixed.targets["B"]
    ours = dict(target.lsps)
    name, lsp = ours.popitem()
    target.lsps = {"theirs": lsp | {"name": "theirs"}}
    await mixed.network.debug("B").ListFib(ALL)
    await eventually(lambda: "the label is in use" in mixed.network["B"].problem("fib"), "the refusal")
    assert target.lsps.keys() == {"theirs", *ours}
    del target.lsps["theirs"]
    await eventually(lambda: name in target.lsps and not mixed.network["B"].problem("fib"), "the retry")


async def test_a_router_whose_get_omits_pops_is_not_written_again(network):
    await network.describe(["AB"], router={"profile": {"reports_pop": False}}).up()
    await network.settled()
    stored = network["A"].rib.next_hops.messages
    for key, encoded in stored.items():
        message = Afts.NextHopKey.FromString(encoded)
        message.next_hop.ClearField("pop_top_label")
        stored[key] = message.SerializeToString()
    (fib,) = (await network.debug("A").ListFib(ALL)).fibs
    assert (list(fib.differences), {each.pop for each in fib.next_hops}) == ([], {True, False})
