"""Which changes of a BFD session fail a link."""

import pytest

from dsdn_agent.local_state.bfd import BfdSessions, in_openconfig, in_srlinux
from tests.dsdn_agent.platform.test_gnmi_forms import subtree, tree_of


def sessions_of(states, key="Ethernet1", **reference):
    """`states` is ours, and perhaps the neighbour's after a slash. With none there is no session."""
    state = dict(zip(("session-state", "remote-session-state"), states.split("/"), strict=False))
    peers = [{"local-discriminator": "7", "state": state}] if states != "none" else []
    entry = {"id": key, "interface-ref": {"state": reference}, "peers": {"peer": peers}}
    return in_openconfig(tree_of(subtree("bfd", {"openconfig-bfd:interfaces": {"interface": [entry]}})))


@pytest.mark.parametrize(
    ("history", "fails"),
    [
        ("UP DOWN", True),
        ("UP/UP INIT/DOWN", True),
        ("UP DOWN none", True),
        ("UP DOWN INIT UP", False),
        ("DOWN INIT DOWN", False),
        ("UP ADMIN_DOWN DOWN", False),
        ("UP DOWN/ADMIN_DOWN DOWN/DOWN", False),
        ("UP none DOWN", False),
    ],
)
def test_only_a_fall_from_up_that_nobody_asked_for_is_a_failure(history, fails):
    sessions = BfdSessions()
    *_, last = (sessions.failed_links(sessions_of(states)) for states in history.split())
    assert last == ({"Ethernet1": "its BFD session 7 is down"} if fails else {})


@pytest.mark.parametrize(
    ("place", "failed"),
    [
        ({"key": "Ethernet1.0"}, ["Ethernet1"]),
        ({"key": "Ethernet1.5"}, []),
        ({"key": "uplink", "interface": "Ethernet2", "subinterface": 0}, ["Ethernet2"]),
    ],
)
def test_a_session_counts_for_the_port_whose_first_subinterface_it_is_on(place, failed):
    sessions = BfdSessions()
    sessions.failed_links(sessions_of("UP", **place))
    assert list(sessions.failed_links(sessions_of("DOWN", **place))) == failed


@pytest.mark.parametrize(
    ("instance", "leaves", "ports"),
    [
        ("default", {"remote-address": "10.0.0.1"}, ["e1"]),
        ("default", {"remote-address": "10.0.5.1"}, []),
        ("default", {"remote-address": "192.0.2.1"}, []),
        ("red", {"remote-address": "10.0.0.1"}, []),
        ("default", {"remote-address": "fe80::2", "ipv6-link-local-interface": "e2.0"}, ["e2"]),
        ("default", {}, []),
    ],
)
def test_srlinux_places_a_session_by_its_subinterface_or_its_subnet(instance, leaves, ports):
    def subinterface(index):
        address = {"ip": f"10.0.{index}.0", "state": {"prefix-length": 31}}
        return {"index": index, "ipv4": {"addresses": {"address": [address]}}}

    port = {"subinterfaces": {"subinterface": [subinterface(0), subinterface(5)]}}
    peers = {"peer": [{"local-discriminator": 7, "session-state": "UP", **leaves}]}
    native = tree_of(subtree(f"bfd/network-instance[name={instance}]", peers))
    sessions = in_srlinux(native, "default", tree_of(subtree("interfaces/interface[name=e1]", port)))
    assert [session.port for session in sessions] == ports
