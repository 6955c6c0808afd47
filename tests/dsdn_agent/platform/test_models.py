"""The vendors' YANG models judge all that the profiles read and write."""

import json
import re
from pathlib import Path
from typing import get_args

import pytest
import yaml

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_agent.local_state import paths
from dsdn_agent.model.fib import NextHop
from dsdn_agent.platform.profile import OptionalPath, Profile, platform_file
from dsdn_agent.programmer.dialects.openconfig import OpenConfigLabels
from dsdn_agent.programmer.dialects.srlinux import SrLinuxLabels
from dsdn_lab.export import lab_files
from dsdn_lab.export.layout import lay_out
from dsdn_lab.lab.plan import prepare
from dsdn_topology.formats import read_network
from tests.dsdn_agent.platform import models
from tests.dsdn_agent.platform.libyang import InvalidError
from tests.dsdn_agent.platform.vendors import INSTANCE, after, as_entries, eos_base
from tests.support import ROOT, require

RELEASED = yaml.safe_load(Path(__file__).with_name("released.yaml").read_text())
OPENCONFIG = {"eos": models.eos, "srlinux": models.srlinux_openconfig}
STARTUP = (ROOT / "deploy/srlinux/srlinux.cli").read_text()
HOPS = [(address, push) for address in ("fe80::2", "10.0.0.2", "2001:db8::2") for push in ((), (50_001,))]


@pytest.fixture(autouse=True)
def _models():
    require(models.available(), models.WHERE_TO_GET_THEM)


def refused(model, texts):
    found = []
    for text in texts:
        try:
            model.check_path(gnmi_path(text), "subscribe")
        except InvalidError:
            found.append(text.rpartition("/")[2])
    return found


def optional_paths(profile):
    return paths.state_paths(profile) | paths.counter_paths(profile, next_hops=True)


@pytest.mark.parametrize("vendor", OPENCONFIG)
def test_a_profile_reads_only_paths_that_its_vendor_has(vendor):
    wanted = [path for some in optional_paths(platform_file(vendor).profile).values() for path in some]
    assert refused(OPENCONFIG[vendor](), [*paths.REQUIRED, *paths.NEIGHBORS, *wanted]) == []


def test_srlinux_has_its_mpls_mtu_and_bfd_in_its_own_model():
    native = paths.native_paths(platform_file("srlinux").profile)
    assert refused(models.srlinux(), [*native["mpls-mtu"], *native["bfd"]]) == []
    assert refused(models.srlinux_openconfig(), [paths.MPLS_MTU]) == ["mpls-mtu"]


@pytest.mark.parametrize(
    ("vendor", "lacking"),
    [("eos", {"programmed-index"}), ("srlinux", {"negotiated-port-speed", "vlan-addresses"})],
)
def test_the_models_refuse_what_the_profiles_skip(vendor, lacking):
    everything = optional_paths(Profile(skip_paths=(), kernel_routing=False))
    assert {name for name, some in everything.items() if refused(OPENCONFIG[vendor](), some)} == lacking
    assert paths.COSTS.keys() == {*get_args(OptionalPath), "next-hop-counters"}


def eos_takes(config):
    for path, value in as_entries(config):
        models.eos().check_set(path, value)
    models.eos().validate(as_entries(eos_base(["Ethernet1"]) | config))


@pytest.mark.parametrize(("address", "push"), HOPS)
def test_static_labels_are_valid(address, push):
    eos = OpenConfigLabels(platform_file("eos").profile)
    models.eos().check_path(eos.get_request().path[0], "get")
    eos_takes(after({}, eos.set_request({50_000: NextHop("Ethernet1", address, "", True, push)})))

    nokia = SrLinuxLabels(platform_file("srlinux").profile)
    for path in nokia.get_request().path:
        models.srlinux().check_path(path, "get")
    request = nokia.set_request({50_000: NextHop("ethernet-1/1", address, "", True, push)})
    models.srlinux().validate(as_entries(after({}, request)), STARTUP)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"swap"', '"pop"', "No next-hop-group needed for pop"),
        ('"resolve": false', '"resolve": true', "resolve should be set to false"),
        ("ethernet-1/1.0", "eth1", "Invalid union value"),
        ("50000", "40000", "out of static-label-block's range"),
    ],
)
def test_the_models_see_a_wrong_static_label(right, wrong, message):
    hop = NextHop("ethernet-1/1", "fe80::2", "", True, ())
    text = json.dumps(after({}, SrLinuxLabels(platform_file("srlinux").profile).set_request({50_000: hop})))
    with pytest.raises(InvalidError, match=message):
        models.srlinux().validate(as_entries(json.loads(text.replace(right, wrong))), STARTUP)


def mtu_faults(startup, link_mtus):
    """The models say this only in their descriptions. `link_mtus` are containerlab's, by port."""
    leaves = dict(models.srlinux().cli_leaves(startup))
    faults = []
    for port, link_mtu in link_mtus.items():
        place = f"/srl_nokia-interfaces:interface[name='{port}']"
        ip = int(leaves.get(f"{place}/subinterface[index='0']/ip-mtu", 1500))
        mpls = int(leaves.get(f"{place}/subinterface[index='0']/mpls-mtu", 1508))
        if ip + 14 > min(link_mtu, int(leaves.get(f"{place}/mtu", link_mtu))):
            faults.append("the subinterface stays down")
        if ip > 1500 and not ip <= mpls <= link_mtu - 14:
            faults.append("no room for labels")
    return faults


def test_srlinux_startup_configs_are_valid():
    models.srlinux().validate([], STARTUP)
    assert mtu_faults(STARTUP, {"ethernet-1/1": 9232}) == []
    network = prepare(read_network(ROOT / "containerlab/triangle.yaml"))
    for platforms, settings in (
        (["srlinux"] * 3, []),
        (["srlinux", "eos", "linux"], ["labels.encoding=sublabel"]),
    ):
        files = lab_files(lay_out("lab", network, platforms), settings)
        models.srlinux().validate([], startup := files["r1/srlinux.cli"])
        topology = yaml.safe_load(files["lab.clab.yml"])["topology"]
        ends = (
            (re.fullmatch(r"r1:e1-(\d+)", end), link)
            for link in topology["links"]
            for end in link["endpoints"]
        )
        mtus = {f"ethernet-1/{port[1]}": link["mtu"] for port, link in ends if port}
        assert len(mtus) == 3 and mtu_faults(startup, mtus) == []
        assert topology["nodes"]["r1-agent"]["stages"]["create"]["wait-for"] == [
            {"node": "r1", "stage": "configure"}
        ]


def test_the_lines_that_preflight_prints_for_srlinux_are_valid():
    file = platform_file("srlinux")
    values = {
        "first": 16,
        "last": 99,
        "instance": "red",
        "interface": "ethernet-1/1",
        "mac": "02:00:00:00:d5:d0",
    }
    for need in file.setup:
        address = "10.0.0.2" if "ipv4" in need else "fe80::d5d0"
        models.srlinux().validate([], f"{STARTUP}\n{file.lines_for(need, address=address, **values)}")


@pytest.mark.parametrize("vendor", OPENCONFIG)
def test_the_policy_for_classes_is_valid(vendor):
    policy = json.loads((ROOT / "deploy/classes.json").read_text())
    config = eos_base([]) | {f"{INSTANCE}/policy-forwarding": policy}
    for name in ("realtime", "critical", "assured", "scavenger"):
        vrf = {"name": name, "type": "openconfig-network-instance-types:L3VRF"}
        config[f"network-instances/network-instance[name={name}]"] = {"config": vrf}
    OPENCONFIG[vendor]().validate(as_entries(config))


def test_the_first_release_fails_these_checks():
    assert refused(models.srlinux_openconfig(), RELEASED["subscribed"]) == ["negotiated-port-speed"]
    with pytest.raises(InvalidError, match="network-instance has no mpls"):
        models.srlinux_openconfig().validate(as_entries(RELEASED["static_label"]["srlinux"]))
    with pytest.raises(InvalidError, match="does not answer set"):
        eos_takes(RELEASED["static_label"]["eos"])
    startup = "\n".join(RELEASED["srlinux_startup"])
    with pytest.raises(InvalidError, match="only be enabled if the lldp"):
        models.srlinux().validate([], startup)
    with pytest.raises(InvalidError, match="should be exclusive"):
        models.srlinux().validate([], f"{startup}\nset / system lldp")
    faults = mtu_faults(startup, {"ethernet-1/1": RELEASED["srlinux_link_mtu"]})
    assert faults == ["the subinterface stays down", "no room for labels"]
