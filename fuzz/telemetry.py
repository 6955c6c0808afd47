"""What the agent reads from its router: gNMI notifications and IPFIX."""

import contextlib
import json
import struct
from typing import Any

from pygnmi.spec.v080 import gnmi_pb2

from dsdn_agent.gnmi.client import gnmi_path
from dsdn_agent.gnmi.tree import Tree, apply_notification
from dsdn_agent.local_state import openconfig
from dsdn_agent.local_state.ipfix.decoder import BadIpfixError, Decoder
from dsdn_agent.local_state.paths import counter_paths
from dsdn_agent.model import nsu
from dsdn_agent.platform.profile import Profile
from dsdn_agent.statedb.advertisement import prefixes_body
from dsdn_core import limits
from fuzz.inputs import parse
from fuzz.targets import Target

_ADDRESSES = {"address": [{"ip": "2001:db8::1", "state": {"prefix-length": 64}}]}
_INTERFACE = {
    "name": "eth\u00e9",
    "state": {"oper-status": "UP", "mtu": 9000, "ifindex": 2, "counters": {"out-octets": "17"}},
    "openconfig-if-ethernet:ethernet": {
        "state": {"port-speed": "SPEED_10GB", "mac-address": "02:00:00:00:00:01"}
    },
    "subinterfaces": {"subinterface": [{"index": 0, "ipv6": {"addresses": _ADDRESSES}}]},
}
_JSON = json.dumps({"interface": [_INTERFACE]}).encode()


def _notification(path: str, **value: Any) -> Any:
    return gnmi_pb2.Notification(update=[gnmi_pb2.Update(path=gnmi_path(path), val=value)])


def _gnmi(data: bytes) -> None:
    """The bytes are a notification if they can be, and else the JSON in one."""
    tree: Tree = {}
    apply_notification(tree, _notification("interfaces", json_ietf_val=_JSON))
    notification = parse(gnmi_pb2.Notification, data) or _notification("interfaces", json_ietf_val=data)
    apply_notification(tree, notification)
    for name, interface in openconfig.read_interfaces(tree).items():
        limits.check_name(name)
        nsu.read_body("A", nsu.PREFIXES, prefixes_body((), interface.addresses))
    for _, octets in (*openconfig.interface_octets(tree, "out"), *openconfig.NextHopCounters().read(tree)):
        assert 0 <= octets < 1 << 64


def _ipfix(data: bytes) -> None:
    """The header's length is put right, or few inputs would get past it."""
    decoder = Decoder()
    for message in data, struct.pack("!HHIII", 10, 16 + len(data), 0, 0, 0) + data:
        with contextlib.suppress(BadIpfixError):
            for record in decoder.decode(message, "exporter"):
                assert len(record.destination) in (4, 16) and record.dscp < 64
                assert min(record.octets, record.packets, record.seconds) >= 0


def _set(set_id: int, layout: str, *values: int) -> bytes:
    return struct.pack(f"!HH{layout}", set_id, 4 + struct.calcsize(f"!{layout}"), *values)


_NOTIFICATIONS = [
    _notification("interfaces/interface[name=eth1]/state/oper-status", string_val="UP"),
    _notification(counter_paths(Profile(), True)["next-hop-counters"][0].replace("*", "7"), uint_val=99),
    gnmi_pb2.Notification(delete=[gnmi_path("interfaces/interface[name=*]/state")]),
]
_FLOWS = _set(2, "12H", 256, 5, 12, 4, 1, 8, 5, 1, 152, 8, 153, 8) + _set(
    256, "IQBQQ", 10 << 24, 1500, 0, 1, 2
)
_SAMPLING = _set(3, "9H", 257, 3, 1, 302, 4, 305, 4, 306, 4) + _set(257, "3I", 1, 1, 99)

GNMI = Target(_gnmi, [_JSON, *(each.SerializeToString() for each in _NOTIFICATIONS)])
IPFIX = Target(_ipfix, [_FLOWS, _SAMPLING + _FLOWS])
