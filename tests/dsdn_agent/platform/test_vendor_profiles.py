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
from tests.dsdn_agent.platform.stand_ins import FEATURES
from tests.dsdn_agent.platform.vendors import KINDS
from tests.support import eventually


class Mixed:
    """The test network, with stand-ins and their interface names in place of some routers."""

    def __init__(self, network, stack):
        self.network = network
        self.targets = {}
        self._stack = stack
        self._ports = {}

    async def up(self, links, platforms, quirks=None, **settings):
        """`quirks` are attributes of the stand-ins. Each link has a /24 of its own."""
        network = self.network.describe(links, **settings)
        for number, link in enumerate(links):
            for side, (near, far) in enumerate((link, link[::-1]), start=1):
                network[near].router_settings["interfaces"][f"to-{far}"]["addresses"] = [
                    f"10.9.{number}.{side}/24"
                ]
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
                vars(self.targets[name]).update(quirks or {})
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
async def test_each_bfd_session_that_falls_fails_its_link_though_hellos_pass(mixed, platform):
    await mixed.up(["AB"], {"A": platform}, hello={"multiplier": 100})
    target, adjacencies = mixed.targets["A"], mixed.network["A"].bus.adjacencies
    port = target.port.format(2)
    # The MTU comes on the same stream as the sessions, and so shows when the agent has heard.
    mtus = dict(target.mtus(target.rib.forwarder.interfaces[port]._replace(mtu=8765)))
    target.tell(target.bfd_session(port, 1, "UP") | target.bfd_session(port, 2, "UP") | mtus)
    await eventually(lambda: mixed.network["A"].bus.interfaces.value[port].mtu == 8765, "the sessions")
    for number in (1, 2):
        target.tell(target.bfd_session(port, number, "DOWN"))
        await eventually(lambda n=number: adjacencies.value[port].flaps == n, "the link to fail")
        await eventually(lambda: adjacencies.value[port].state.name == "UP", "hellos to bring it back")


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


async def test_an_operators_own_static_label_holds_up_no_other(mixed):
    await mixed.up(["AB", "BC"], {"B": "srlinux"})
    target = mixed.targets["B"]
    ours = dict(target.config)
    entry = next(path for path in ours if "static-entry" in path)
    theirs = {entry.replace("preference=10", "preference=20"): {"operation": "pop"}}
    target.config = dict(theirs)
    target._rule = lambda path, entry, rule=target._rule: (
        (16, "", "10.1.1.1", 0) if path in theirs else rule(path, entry)
    )
    await mixed.network.debug("B").ListFib(ALL)
    await eventually(lambda: "not dSDN's" in mixed.network["B"].problem("fib"), "the refusal")
    assert theirs.items() < target.config.items() and len(target.config) == len(ours) - 2 + 1
    del target.config[next(iter(theirs))]
    await mixed.network.debug("B").ListFib(ALL)
    await eventually(lambda: target.config == ours and not mixed.network["B"].problem("fib"), "the retry")


async def test_eos_rules_of_the_first_release_are_replaced_and_ipv4_pops_are_a_problem(mixed):
    await mixed.up(["AB", "BC"], {"B": "eos"}, {"payload_types": ("ipv4",)})
    network, eos = mixed.network, mixed.targets["B"]
    released = sorted(eos.lines)
    assert mixed.follow("A", "10.0.3.9") == "ABC" and all(line.endswith(" ipv4") for line in released)
    assert "may lose IPv6" in network["B"].problem("fib")
    await network.stop("B", "agent")
    eos.payload_types = ("ipv4", "auto")
    network.start_agent("B")
    await network.settled()
    assert sorted(eos.lines) == [line.replace("ipv4", "auto") for line in released]
    assert network["B"].problem("fib") == ""


async def test_routers_that_take_little_still_carry_packets_and_are_read_back(mixed):
    profile = {"id_bits": 24, "next_hop_address": "ipv4", "label_push": "encap-headers"}
    quirks = {
        "id_bits": 24,
        "features": FEATURES - {"stack", "link-local"},
        "lacks": {"lag-speed", "ifindex", "counters"},
    }
    platforms = {"A": "eos", "B": "srlinux", "D": "srlinux"}
    await mixed.up(["AB", "BC", "CD"], platforms, quirks, router={"profile": profile})
    network = mixed.network
    assert (mixed.follow("A", "10.0.4.9"), mixed.follow("D", "fd00:1::9")) == ("ABCD", "DCBA")
    assert {str(hop.address) for hop in network["B"].rib.next_hops.entries.values()} == {
        "10.9.0.1",
        "10.9.1.2",
    }
    assert await mixed.findings() == []
    assert any("the path lag-speed" in each.text for each in network["A"].bus.all_warnings())
    await network.stop("B", "agent")
    network.start_agent("B")
    await network.settled()
    assert network["B"].bus.fib.value.writes == 0


async def test_eos_takes_its_labels_by_openconfig_too(mixed):
    settings = {"router": {"profile": {"label_entries": "openconfig"}}, "labels": {"encoding": "sublabel"}}
    await mixed.up(["AB", "BC", "CD"], dict.fromkeys("ABCD", "eos"), **settings)
    assert mixed.follow("A", "10.0.4.9") == "ABCD" and await mixed.findings() == []
    assert "PAYLOAD_AUTO" in str(mixed.targets["B"].lsps)


@pytest.mark.parametrize("platform", KINDS)
async def test_what_the_router_says_decides_prefixes_and_room_for_labels(mixed, platform):
    await mixed.up(["AB"], {"A": platform})
    target, network = mixed.targets["A"], mixed.network
    link, edge = (target.port.format(number) for number in (2, 1))
    subinterface = f"interfaces/interface[name={edge}]/subinterfaces/subinterface"
    member = "network-instances/network-instance[name=red]/interfaces/interface[id=x]/state"
    leaves = {
        f"{member}/interface": edge,
        f"{member}/subinterface": 7,
        f"{subinterface}[index=8]/state/oper-status": "DOWN",
    }
    for index in (7, 8, 9):
        leaves[
            f"{subinterface}[index={index}]/ipv4/addresses/address[ip=10.{index}.9.1]/state/prefix-length"
        ] = 24
    small = target.rib.forwarder.interfaces[link]._replace(mtu=1508)
    target.tell(leaves | dict(target.mtus(small)))
    await eventually(lambda: "has MTU 1508" in network["A"].problem("mtu"), "the MTU to be named")

    def routes():
        return {address for _, address, _ in network["B"].rib.prefixes.entries if address[2] == 9}

    assert await eventually(routes, "the new prefix") == {bytes([10, 9, 9, 0])}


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
