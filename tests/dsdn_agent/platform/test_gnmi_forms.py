"""One interface in every form that the gNMI specification allows, and in some that routers use besides."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pygnmi.spec.v080.gnmi_pb2 import Notification, Path, Update

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_agent.gnmi.tree import apply_notification
from dsdn_agent.local_state import openconfig

NAME = "Ethernet1/1:2"
PORT = f"interfaces/interface[name={NAME}]"
V4 = "subinterfaces/subinterface[index=0]/ipv4/addresses/address[ip=10.0.0.1]"
V6 = "subinterfaces/subinterface[index=0]/ipv6/addresses/address[ip=2001:DB8::1]"
LEAVES = {
    "state/oper-status": "UP",
    "state/mtu": 9000,
    "state/counters/out-octets": 2**64 - 1,
    "ethernet/state/port-speed": "SPEED_100GB",
    "ethernet/state/mac-address": "00:1C:73:00:00:01",
    f"{V4}/state/prefix-length": 24,
    f"{V6}/state/prefix-length": 64,
}
STATE = {"oper-status": "UP", "mtu": 9000, "counters": {"out-octets": str(2**64 - 1)}}
ETHERNET = {"state": {"port-speed": "openconfig-if-ethernet:SPEED_100GB", "mac-address": "00:1c:73:00:00:01"}}


def body(as_list):
    def family(ip, length):
        return {"addresses": {"address": as_list("ip", ip, {"state": {"prefix-length": length}})}}

    families = {
        "openconfig-if-ip:ipv4": family("10.0.0.1", 24),
        "openconfig-if-ip:ipv6": family("2001:db8::1", 64),
    }
    subinterfaces = {"subinterface": as_list("index", 0, families)}
    return {"state": STATE, "openconfig-if-ethernet:ethernet": ETHERNET, "subinterfaces": subinterfaces}


BODY = body(lambda leaf, key, rest: [{leaf: key, **rest}])
KEYED_BODY = body(lambda leaf, key, rest: {str(key): {leaf: key, **rest}})
ENTRY = {"name": NAME, **BODY}


def typed(value):
    return {"uint_val" if isinstance(value, int) else "string_val": value}


def as_json(value, field="json_ietf_val"):
    return {field: json.dumps(value).encode()}


def leaves(encode, prefix=""):
    rest = PORT.removeprefix(prefix)
    updates = [Update(path=gnmi_path(f"{rest}/{path}"), val=encode(value)) for path, value in LEAVES.items()]
    return Notification(prefix=gnmi_path(prefix), update=updates)


def subtree(path, value, field="json_ietf_val", **options):
    return Notification(update=[Update(path=gnmi_path(path), val=as_json(value, field))], **options)


def old_path(path):
    return Path(
        element=[
            each.name + "".join(f"[{k}={v}]" for k, v in each.key.items()) for each in gnmi_path(path).elem
        ]
    )


FORMS = {
    "typed scalars": [leaves(typed)],
    "under a prefix": [leaves(typed, "interfaces")],
    "under a prefix with a key": [leaves(typed, PORT)],
    "the whole path in the prefix": [
        Notification(prefix=gnmi_path(f"{PORT}/{path}"), update=[Update(val=typed(value))])
        for path, value in LEAVES.items()
    ],
    "with a target and an origin": [
        Notification(prefix=Path(origin="openconfig", target="r1"), update=leaves(typed).update)
    ],
    "JSON scalars": [leaves(lambda value: as_json(value, "json_val"))],
    "quoted integers": [leaves(lambda value: as_json(str(value)))],
    "strings with no quotes": [leaves(lambda value: {"json_val": str(value).encode()})],
    "ASCII": [leaves(lambda value: {"ascii_val": str(value)})],
    "signed integers": [
        leaves(lambda value: {"int_val": value} if value in (9000, 24, 64) else typed(value))
    ],
    "module names in the path": [subtree(f"openconfig-interfaces:{PORT}", BODY)],
    "a list entry": [subtree(PORT, ENTRY)],
    "a list entry in its array": [subtree(PORT, [ENTRY])],
    "a list entry under its name": [subtree(PORT, {"openconfig-interfaces:interface": [ENTRY]})],
    "a list entry at the list": [subtree("interfaces/interface", ENTRY)],
    "a list": [subtree("interfaces/interface", [ENTRY])],
    "a container": [subtree("interfaces", {"openconfig-interfaces:interface": [ENTRY]})],
    "a container under its name": [
        subtree("interfaces", {"openconfig-interfaces:interfaces": {"interface": [ENTRY]}})
    ],
    "the root": [subtree("", {"openconfig-interfaces:interfaces": {"interface": [ENTRY]}})],
    "lists as objects": [subtree("interfaces", {"interface": {NAME: KEYED_BODY}}, "json_val")],
    "a container a message": [subtree(f"{PORT}/{name}", value) for name, value in BODY.items()],
    "gNMI 0.3": [
        Notification(
            update=[Update(path=old_path(f"{PORT}/{path}"), value={"value": json.dumps(value).encode()})]
        )
        for path, value in LEAVES.items()
    ],
}


def tree_of(*notifications):
    tree = {}
    for notification in notifications:
        apply_notification(tree, notification)
    return tree


def after(*notifications):
    return openconfig.read_interfaces(tree_of(leaves(typed), *notifications)).get(NAME)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_interface(form):
    tree = tree_of(*FORMS[form])
    ((name, port),) = openconfig.read_interfaces(tree).items()
    assert (name, port.up, port.mtu, port.speed_bps, port.mac) == (
        NAME,
        True,
        9000,
        10**11,
        "00:1c:73:00:00:01",
    )
    assert port.addresses == ("10.0.0.1/24", "2001:db8::1/64")
    assert list(openconfig.interface_octets(tree, "out")) == [(NAME, 2**64 - 1)]


@pytest.mark.parametrize(
    "path", ["", "*", "interfaces", "interfaces/interface", "interfaces/interface[name=*]", PORT]
)
def test_a_delete_takes_a_whole_subtree(path):
    assert after(Notification(delete=[gnmi_path(path)])) is None


@pytest.mark.parametrize(
    "path",
    [
        f"{PORT}/{V4}",
        f"{PORT}/{V4}/state/prefix-length",
        f"{PORT}/subinterfaces/subinterface[index=*]/openconfig-if-ip:ipv4",
        "interfaces/interface/subinterfaces/subinterface/ipv4",
        "interfaces/interface[name=*]/*/subinterface[index=0]/ipv4",
    ],
)
def test_a_delete_takes_no_more_than_it_names(path):
    assert after(Notification(delete=[gnmi_path(path)])).addresses == ("2001:db8::1/64",)


def test_deletes_of_what_is_not_there_change_nothing():
    absent = ["system", "interfaces/interface[name=other]", f"{PORT}/state/mtu/below"]
    assert after(Notification(delete=map(gnmi_path, absent))) == after()


def test_an_update_merges_and_a_delete_or_an_atomic_message_replaces():
    down = {"state": {"oper-status": "LOWER_LAYER_DOWN"}}
    merged = after(subtree(PORT, down))
    assert (merged.up, merged.mtu) == (False, 9000)
    assert after(subtree(PORT, down, delete=[gnmi_path(PORT)])).mtu == 0
    assert after(subtree("", down, prefix=gnmi_path(PORT), atomic=True)).mtu == 0


def test_next_hop_counters_as_a_subtree():
    hops = [{"index": str(2**63), "state": {"counters": {"octets-forwarded": "7"}}}]
    value = {"network-instance": [{"name": "default", "afts": {"next-hops": {"next-hop": hops}}}]}
    assert openconfig.NextHopCounters().read(tree_of(subtree("network-instances", value))) == [(2**63, 7)]


@pytest.mark.parametrize(
    "text",
    [b"[" * 100_000, b'{"state": ', b'{"interface": [{"name": "\\ud800", "state": {"oper-status": "UP"}}]}'],
)
def test_broken_json_changes_nothing(text):
    broken = Notification(update=[Update(path=gnmi_path("interfaces"), val={"json_val": text})])
    assert openconfig.read_interfaces(tree_of(leaves(typed), broken)) == {NAME: after()}


WORDS = st.sampled_from(
    ["interface", "name", "state", "oper-status", "mtu", "subinterfaces", "subinterface", "index", "UP"]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=8,
)


@given(
    st.sampled_from(["", "interfaces", "interfaces/interface", PORT, f"{PORT}/state", f"{PORT}/state/mtu"]),
    VALUES,
)
def test_any_json_anywhere_leaves_interfaces_that_make_sense(path, value):
    for port in openconfig.read_interfaces(tree_of(leaves(typed), subtree(path, value))).values():
        assert 0 <= port.mtu < 2**64 and port.speed_bps in (None, 10**11)
