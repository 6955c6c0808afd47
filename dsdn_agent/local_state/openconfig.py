"""The OpenConfig paths that the agent reads, and what they mean."""

import ipaddress
import re
from collections.abc import Iterator
from typing import Any

from dsdn_agent.gnmi.tree import Tree, entries, identity, leaf, number
from dsdn_agent.model.local import MAC_ADDRESS, Interface
from dsdn_core import limits

_INTERFACE = "interfaces/interface[name=*]"
_ADDRESS = "addresses/address[ip=*]/state/prefix-length"

STATE_PATHS = [
    f"{_INTERFACE}/{path}"
    for path in (
        "state/oper-status",
        "state/admin-status",
        "state/mtu",
        "state/ifindex",
        "state/type",
        "ethernet/state/port-speed",
        "ethernet/state/negotiated-port-speed",
        "ethernet/state/mac-address",
        "aggregation/state/lag-speed",
        f"subinterfaces/subinterface[index=*]/ipv4/{_ADDRESS}",
        f"subinterfaces/subinterface[index=*]/ipv6/{_ADDRESS}",
    )
]
# Not OpenConfig's: only `dsdn router` has it.
CONNECTED_PREFIXES_PATH = f"{_INTERFACE}/state/connected-prefixes"
INTERFACE_COUNTER_PATHS = [f"{_INTERFACE}/state/counters/{way}-octets" for way in ("in", "out")]

_SPEED = re.compile(r"SPEED_(\d{1,6})([MG])B")


def next_hop_counter_path(instance: str) -> str:
    next_hop = f"network-instances/network-instance[name={instance}]/afts/next-hops/next-hop[index=*]"
    return f"{next_hop}/state/counters/octets-forwarded"


def read_interfaces(tree: Tree) -> dict[str, Interface]:
    return {
        name: _interface(node)
        for name, node in entries(tree, "interfaces", "interface")
        if leaf(node, "state", "oper-status") is not None and _is_name(name)
    }


def interface_octets(tree: Tree, way: str) -> Iterator[tuple[str, int]]:
    for name, node in entries(tree, "interfaces", "interface"):
        if (octets := number(leaf(node, "state", "counters", f"{way}-octets"))) is not None:
            yield name, octets


def next_hop_octets(tree: Tree) -> Iterator[tuple[int, int]]:
    for _, instance in entries(tree, "network-instances", "network-instance"):
        for key, node in entries(instance, "afts", "next-hops", "next-hop"):
            index, octets = number(key), number(leaf(node, "state", "counters", "octets-forwarded"))
            if index is not None and octets is not None:
                yield index, octets


def _is_name(text: str) -> bool:
    try:
        return bool(limits.check_name(text))
    except ValueError:
        return False


def _interface(node: Any) -> Interface:
    oper, admin = (identity(leaf(node, "state", f"{which}-status")) for which in ("oper", "admin"))
    loopback = identity(leaf(node, "state", "type")) == "softwareLoopback"
    mac = str(leaf(node, "ethernet", "state", "mac-address")).lower()
    connected = leaf(node, "state", "connected-prefixes")
    return Interface(
        # Linux gives its loopback no state of its own.
        up=admin != "DOWN" and (oper == "UP" or (loopback and oper == "UNKNOWN")),
        loopback=loopback,
        speed_bps=_speed(node),
        mtu=number(leaf(node, "state", "mtu")) or 0,
        ifindex=number(leaf(node, "state", "ifindex")) or 0,
        mac=mac if MAC_ADDRESS.fullmatch(mac) else "",
        addresses=tuple(sorted(_addresses(node))),
        connected_prefixes=tuple(sorted(_prefixes(connected))) if isinstance(connected, str) else None,
    )


def _speed(node: Any) -> int | None:
    if megabits := number(leaf(node, "aggregation", "state", "lag-speed")):
        return megabits * 10**6
    for name in ("negotiated-port-speed", "port-speed"):
        if speed := _SPEED.fullmatch(identity(leaf(node, "ethernet", "state", name))):
            return int(speed[1]) * (10**9 if speed[2] == "G" else 10**6)
    return None


def _addresses(node: Any) -> Iterator[str]:
    for _, subinterface in entries(node, "subinterfaces", "subinterface"):
        for family in ("ipv4", "ipv6"):
            for ip, address in entries(subinterface, family, "addresses", "address"):
                length = number(leaf(address, "state", "prefix-length"))
                try:
                    yield str(ipaddress.ip_interface(f"{ip.partition('%')[0]}/{length}"))
                except ValueError:
                    continue


def _prefixes(words: str) -> Iterator[str]:
    for word in words.split():
        try:
            yield str(ipaddress.ip_network(word.partition("%")[0], strict=False))
        except ValueError:
            continue
