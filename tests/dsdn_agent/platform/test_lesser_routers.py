"""The logic behind the profile's keys for routers that take or tell less."""

import pytest

from dsdn_agent.config import AgentConfig
from dsdn_agent.exchange.gateway import gateway, offered
from dsdn_agent.local_state import openconfig
from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS, Group, NextHop, is_own, own_id
from dsdn_agent.model.local import Interface, OwnLink, Peer, usable_mac
from dsdn_agent.programmer.narrow_ids import NarrowIds
from dsdn_agent.statedb.own_links import gateway_problems, mtu_problems
from dsdn_core.errors import OperationError
from tests.dsdn_agent.platform.test_gnmi_forms import subtree, tree_of


def fib_of(numbers):
    hops = {own_id("hop", n): NextHop("eth1", "fe80::1", "", n % 2 == 1, (n,)) for n in numbers}
    groups = {own_id("group", n): Group(((own_id("hop", n), 1),)) for n in numbers}
    return {NEXT_HOPS: hops, GROUPS: groups, LABELS: {n: own_id("group", n) for n in numbers}}


def test_narrow_ids_never_collide_and_stay_with_their_entries():
    def indices(fib):
        found = {label: fib[GROUPS][group].members[0][0] for label, group in fib[LABELS].items()}
        assert all(fib[NEXT_HOPS][index].push == (label,) for label, index in found.items())
        assert all(index & 1 == hop.pop for index, hop in fib[NEXT_HOPS].items())
        assert all(key < 1 << 24 and is_own(key, 24) for key in (*fib[NEXT_HOPS], *fib[GROUPS]))
        return found

    # Some dozens of these hashes meet.
    ids = NarrowIds(24)
    first, second = (indices(ids.narrow(fib_of(range(start, start + 5000)))) for start in (0, 2500))
    assert all(first[label] == second[label] for label in range(2500, 5000))
    assert len({*first.values(), *second.values()}) == 7500


def test_more_entries_than_narrow_ids_are_refused():
    with pytest.raises(OperationError, match="id_bits"):
        NarrowIds(8).narrow(fib_of(range(5)))


def test_the_first_releases_ids_are_ours_at_any_width_and_small_ones_never():
    released = own_id("label", 50_000)
    assert released == 0x5D57E2151E1D8373
    assert all(is_own(released, bits) and not is_own(1000, bits) for bits in (24, 32, 63, 64))


@pytest.mark.parametrize(
    ("kind", "ours", "theirs", "found"),
    [
        ("ipv4", ["10.0.0.1/24"], ["192.0.2.1", "junk", "10.0.0.1", "10.0.0.7"], "10.0.0.7"),
        ("ipv4", ["10.0.0.1/31"], ["192.0.2.1"], ""),
        (
            "global",
            ["10.0.0.1/24", "fe80::1/64", "fd00::1/64"],
            ["10.0.0.2", "fe80::2", "FD00::2%x"],
            "fd00::2",
        ),
        # A neighbour of the first release offers nothing.
        ("ipv4", ["10.0.0.1/31"], [], "10.0.0.0"),
        ("ipv4", ["10.0.0.5/30"], [], "10.0.0.6"),
        ("global", ["fd00::/127"], [], "fd00::1"),
        ("ipv4", ["10.0.0.1/24"], [], ""),
    ],
)
def test_a_gateway_lies_on_the_link(kind, ours, theirs, found):
    assert gateway(kind, tuple(ours), tuple(theirs)) == found


def test_hellos_carry_few_addresses_and_no_link_local_one():
    many = [*(f"10.0.{n}.1/24" for n in range(9)), "fe80::1/64", "fd00::1/64"]
    assert offered(many) == ("10.0.0.1", "10.0.1.1", "fd00::1")


def test_a_link_with_no_gateway_or_mtu_is_named():
    def config(**interface):
        router = {"platform": "eos", "profile": {"next_hop_address": "ipv4"}}
        return AgentConfig(router_id="A", insecure=True, router=router, interfaces={"Ethernet1": interface})

    links = {"Ethernet1": OwnLink("Ethernet1", Peer("B", "eth1", "fe80::2", ""), 1, 2, 0, True, True)}
    ports = {"Ethernet1": Interface(up=True)}
    assert "IPv4 addresses in one subnet" in gateway_problems(config(), links)[0]
    assert "gives no MTU" in mtu_problems(config(), links, ports)[0]
    assert "has MTU 1500" in mtu_problems(config(mtu=1500), links, ports)[0]
    assert mtu_problems(config(mtu=9000), links, ports) == []


@pytest.mark.parametrize("mac", ["00:00:00:00:00:00", "ff:ff:ff:ff:ff:ff", "01:00:5e:00:00:01", "none"])
def test_no_frame_is_sent_to_a_mac_address_that_is_no_ports(mac):
    port = {"state": {"oper-status": "UP"}, "ethernet": {"state": {"mac-address": mac}}}
    (read,) = openconfig.read_interfaces(tree_of(subtree("interfaces/interface[name=e]", port))).values()
    assert read.mac == usable_mac(mac) == ""


@pytest.mark.parametrize(
    ("instances", "advertised"), [([], True), (["red"], False), (["bridge", "default"], True)]
)
def test_a_vlans_addresses_count_unless_only_a_vrf_has_it(instances, advertised):
    family = {"addresses": {"address": [{"ip": "10.0.0.1", "state": {"prefix-length": 24}}]}}
    vlan = {"name": "Vlan10", "state": {"oper-status": "UP"}, "openconfig-vlan:routed-vlan": {"ipv4": family}}
    members = {"interface": [{"id": "Vlan10", "state": {"interface": "Vlan10"}}]}
    tree = tree_of(
        subtree("interfaces", {"interface": [vlan]}),
        subtree(
            "network-instances", {"network-instance": [{"name": n, "interfaces": members} for n in instances]}
        ),
    )
    assert openconfig.read_interfaces(tree, "default")["Vlan10"].addresses == ("10.0.0.1/24",) * advertised
