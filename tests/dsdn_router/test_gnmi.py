import contextlib
import json
import queue

import grpc
import pytest
from pygnmi.create_gnmi_path import gnmi_path_degenerator as show
from pygnmi.create_gnmi_path import gnmi_path_generator as parse
from pygnmi.spec.v080 import gnmi_pb2

from dsdn_router.config import RouterConfig
from dsdn_router.gnmi.model import State
from dsdn_router.gnmi.subscription import open_feeds
from dsdn_router.memory import MemoryForwarder
from dsdn_router.ports import PortSettings
from tests.dsdn_router.operations import path, prefix
from tests.dsdn_router.routers import packet, value_of

ETH1 = "interfaces/interface[name=eth1]"
STATUS = f"{ETH1}/state/oper-status"
NEXT_HOPS = "network-instances/network-instance[name=DEFAULT]/afts/next-hops"
SYNC = "sync"
SECOND = 10**9


@contextlib.contextmanager
def subscription(router, text, mode="STREAM", options=None, **request):
    """Yields a function that returns the next message, as a dict in which None is a delete."""
    requests = queue.SimpleQueue()
    wanted = {"mode": mode, "encoding": "PROTO", "subscription": [{"path": parse(text), **(options or {})}]}
    requests.put(gnmi_pb2.SubscribeRequest(subscribe=wanted | request))
    call = router.gnmi.Subscribe(iter(requests.get, None), timeout=60)

    def receive(poll=False):
        if poll:
            requests.put(gnmi_pb2.SubscribeRequest(poll={}))
        response = next(call, None)
        if response is None or response.sync_response:
            return response and SYNC
        deletes = dict.fromkeys(map(show, response.update.delete))
        return deletes | {show(update.path): value_of(update) for update in response.update.update}

    try:
        yield receive
    finally:
        call.cancel()
        requests.put(None)


def get_json(router, text, encoding="JSON_IETF", **request):
    response = router.gnmi.Get(gnmi_pb2.GetRequest(path=[parse(text)], encoding=encoding, **request))
    return {show(update.path): json.loads(value_of(update)) for update in response.notification[0].update}


def code_of(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as raised:
        call(*arguments, **options)
    return raised.value.code().name


@pytest.mark.parametrize(
    "text",
    [
        "/interfaces/interface/state/mtu",
        "/interfaces/interface[name=*]/*/mtu",
        "/.../mtu",
        "/..." * 50 + "/mtu",
        "openconfig-interfaces:interfaces/interface/state/mtu",
    ],
)
def test_wildcards(memory, text):
    assert memory.get(text) == dict.fromkeys(["host0", "eth1", "eth2", "eth3", "marker"], 9500)


def test_json_subtrees_follow_rfc_7951(memory):
    memory.program(*path(7))
    (interface,) = get_json(memory, ETH1).values()
    state = interface["openconfig-interfaces:state"]
    assert (state["mtu"], state["type"]) == (9500, "iana-if-type:ethernetCsmacd")
    assert interface["openconfig-if-ethernet:ethernet"]["state"]["mac-address"] == "02:00:00:00:00:01"
    (hop,) = get_json(memory, NEXT_HOPS)[NEXT_HOPS]["openconfig-network-instance:next-hop"]
    assert hop == {"index": "7", "state": {"counters": {"packets-forwarded": "0", "octets-forwarded": "0"}}}
    config = get_json(memory, ETH1, "JSON", type="CONFIG")
    assert config == {ETH1: {"name": "eth1", "config": {"name": "eth1", "enabled": True}}}


def test_get_errors(memory):
    assert code_of(memory.get, "/interfaces/interface[name=eth9]") == "NOT_FOUND"
    assert code_of(memory.get, "/bgp") == "UNIMPLEMENTED"
    assert code_of(get_json, memory, ETH1, "ASCII") == "UNIMPLEMENTED"


def test_on_change_sends_the_state_and_then_only_changes(router):
    with subscription(router, f"{ETH1}/*/oper-status", options={"mode": "ON_CHANGE"}) as receive:
        assert (receive(), receive()) == ({STATUS: "UP"}, SYNC)
        router.set_link("eth2", False)
        router.set_link("eth1", False)
        assert receive() == {STATUS: "DOWN"}


def test_once_poll_and_updates_only(memory):
    with subscription(memory, "state/oper-status", "ONCE", prefix=parse(ETH1)) as receive:
        assert (receive(), receive(), receive()) == ({STATUS: "UP"}, SYNC, None)
    with subscription(memory, STATUS, "POLL") as receive:
        assert (receive(), receive()) == ({STATUS: "UP"}, SYNC)
        memory.set_link("eth1", False)
        assert (receive(poll=True), receive()) == ({STATUS: "DOWN"}, SYNC)
    with subscription(memory, STATUS, updates_only=True) as receive:
        assert receive() == SYNC
    with subscription(memory, STATUS, options={"mode": "SAMPLE", "sample_interval": 1000}) as receive:
        assert code_of(receive) == "INVALID_ARGUMENT"


def test_samples_carry_counters_that_moved_and_deletes(router):
    router.program(*path(1), *path(2), prefix("192.0.2.0/24", 1))
    leaf = f"{NEXT_HOPS}/next-hop[index=1]/state/counters/octets-forwarded"
    with subscription(router, leaf, options={"mode": "SAMPLE", "suppress_redundant": True}) as receive:
        assert (receive(), receive()) == ({leaf: 0}, SYNC)
        router.send(packet())
        assert receive() == {leaf: 114}
        assert router.get(f"{ETH1}/state/counters/out-octets")["eth1"] >= 114
        router.gribi.flush()
        assert receive() == {leaf: None}


@pytest.mark.parametrize(
    ("options", "beats"),
    [
        ({"mode": "SAMPLE", "sample_interval": 2 * SECOND}, [2, 4, 6]),
        ({"mode": "SAMPLE", "sample_interval": SECOND, "suppress_redundant": True}, []),
        (
            {
                "mode": "SAMPLE",
                "sample_interval": SECOND,
                "suppress_redundant": True,
                "heartbeat_interval": 3 * SECOND,
            },
            [3, 6],
        ),
        ({"mode": "ON_CHANGE", "heartbeat_interval": 5 * SECOND}, [5]),
    ],
)
def test_when_an_unchanged_leaf_is_sent_again(tmp_path, options, beats):
    forwarder = MemoryForwarder(RouterConfig(forwarder="memory", interfaces={"eth1": {}}))
    state = State(forwarder, PortSettings(tmp_path / "ports", forwarder))
    (feed,) = open_feeds(gnmi_pb2.SubscriptionList(subscription=[{"path": parse(STATUS), **options}]), 0)
    list(feed.changes(state, everything=True))
    assert [now for now in range(1, 7) if feed.deadline <= now and list(feed.due(state, now))] == beats


def test_a_speed_is_set_and_restored(router):
    def speeds():
        return router.get(f"{ETH1}/ethernet/state/port-speed"), router.get(f"{ETH1}/.../state/lag-speed")

    own = router.get(f"{ETH1}/ethernet/state/port-speed")
    router.set(f"{ETH1}/aggregation/config/lag-speed", uint_val=8)
    assert speeds() == ({"eth1": "SPEED_UNKNOWN"}, {"eth1": 8})
    router.set(
        f"{ETH1}/ethernet", json_ietf_val=b'{"config": {"port-speed": "openconfig-if-ethernet:SPEED_40GB"}}'
    )
    assert speeds() == ({"eth1": "SPEED_40GB"}, {"eth1": 40_000})
    router.gnmi.Set(gnmi_pb2.SetRequest(delete=[parse(f"{ETH1}/aggregation")]))
    assert router.get(f"{ETH1}/ethernet/state/port-speed") == own


@pytest.mark.parametrize(
    ("text", "value", "code"),
    [
        ("interfaces/interface[name=eth9]/config/enabled", {"bool_val": False}, "NOT_FOUND"),
        ("interfaces/interface/config/enabled", {"bool_val": False}, "INVALID_ARGUMENT"),
        (STATUS, {"string_val": "DOWN"}, "NOT_FOUND"),
        (f"{ETH1}/config/enabled", {"string_val": "false"}, "INVALID_ARGUMENT"),
        (f"{ETH1}/config", {"json_val": b"{"}, "INVALID_ARGUMENT"),
        (f"{ETH1}/config", {"bool_val": False}, "INVALID_ARGUMENT"),
        (f"{ETH1}/aggregation/config/lag-speed", {"int_val": -1}, "INVALID_ARGUMENT"),
        (f"{ETH1}/ethernet/config/port-speed", {"string_val": "FAST"}, "INVALID_ARGUMENT"),
    ],
)
def test_a_set_with_one_wrong_part_changes_nothing(memory, text, value, code):
    good = {"path": parse(f"{ETH1}/config/enabled"), "val": {"bool_val": False}}
    assert (
        code_of(memory.gnmi.Set, gnmi_pb2.SetRequest(update=[good, {"path": parse(text), "val": value}]))
        == code
    )
    assert memory.get(STATUS) == {"eth1": "UP"}


def test_the_kernels_interfaces_are_followed_and_set(ebpf):
    addresses = "interfaces/interface[name=eth3]/subinterfaces/subinterface[index=0]/ipv4/addresses"
    leaf = f"{addresses}/address[ip=10.3.0.1]/state/prefix-length"
    with subscription(ebpf, f"{addresses}/address/state/prefix-length") as receive:
        assert receive() == SYNC
        ebpf.namespace.ip("address add 10.3.0.1/30 dev eth3")
        assert receive() == {leaf: 30}
        ebpf.namespace.ip("address flush dev eth3")
        assert receive() == {leaf: None}
    assert ebpf.get("interfaces/interface[name=eth2]/ethernet/state/port-speed") == {"eth2": "SPEED_10GB"}
    ebpf.set(f"{ETH1}/config/enabled", bool_val=False)
    assert "NO-CARRIER" in ebpf.outside.ip("link show eth1")
    ebpf.set(f"{ETH1}/config/enabled", bool_val=True)
    ebpf.wait_for_status("eth1")


def test_an_alarm_comes_and_goes(memory):
    alarm = "system/alarms/alarm[id=settings-not-stored]/state"
    obstacle = memory.config_file.with_name("router-ports.new")
    with subscription(memory, "/system/alarms/alarm/state", options={"mode": "ON_CHANGE"}) as receive:
        assert receive() == SYNC
        obstacle.mkdir()
        memory.set_link("eth1", True)
        raised = receive()
        assert (raised[f"{alarm}/severity"], raised[f"{alarm}/resource"]) == ("WARNING", "")
        assert "router-ports.json (Is a directory)" in raised[f"{alarm}/text"]
        assert get_json(memory, alarm)[alarm]["openconfig-system:time-created"].isdecimal()
        obstacle.rmdir()
        assert receive() == dict.fromkeys(raised)
