"""What the router's gNMI tree means."""

import ipaddress
import re
from collections.abc import Collection, Container, Iterator, Mapping
from typing import Any

from dsdn_agent.gnmi.tree import Tree, entries, identity, leaf, number
from dsdn_agent.model.local import Interface, usable_mac
from dsdn_core import limits

_SPEED = re.compile(r"SPEED_(\d{1,6})([MG])B")
_FAMILIES = ("ipv4", "ipv6")
# Links use this one, and it stands for a port that has no subinterfaces.
FIRST_SUBINTERFACE = "0"
SPARE_INDICES = 10_000


def read_interfaces(
    tree: Tree, default_instance: str = "DEFAULT", native: Tree | None = None
) -> dict[str, Interface]:
    """`native` is what SR Linux's own model says."""
    in_vrfs = _in_vrfs(tree, default_instance)
    return {
        name: _interface(node, in_vrfs.get(name, ()), leaf(native, "interface", name))
        for name, node in entries(tree, "interfaces", "interface")
        if leaf(node, "state", "oper-status") is not None and _is_name(name)
    }


def neighbors(tree: Tree, interface: str) -> Iterator[tuple[str, str]]:
    """The addresses and MAC addresses that the router has resolved on a link."""
    node = leaf(
        tree, "interfaces", "interface", interface, "subinterfaces", "subinterface", FIRST_SUBINTERFACE
    )
    for family in _FAMILIES:
        for ip, neighbor in entries(node, family, "neighbors", "neighbor"):
            if mac := usable_mac(str(leaf(neighbor, "state", "link-layer-address")).lower()):
                yield ip.partition("%")[0], mac


def link_addresses(tree: Tree) -> Iterator[tuple[str, str]]:
    """Each port's name, with each address and length of the subinterface that links use."""
    for name, node in entries(tree, "interfaces", "interface"):
        others = dict(entries(node, "subinterfaces", "subinterface")).keys() - {FIRST_SUBINTERFACE}
        yield from ((name, address) for address in _addresses(node, others))


def interface_octets(tree: Tree, way: str) -> Iterator[tuple[str, int]]:
    for name, node in entries(tree, "interfaces", "interface"):
        if (octets := number(leaf(node, "state", "counters", f"{way}-octets"))) is not None:
            yield name, octets


class NextHopCounters:
    """A next hop's key in the AFT need not be its gRIBI index. A stream says once which that is."""

    def __init__(self) -> None:
        self._indices: dict[int, int] = {}

    def read(self, tree: Tree) -> list[tuple[int, int]]:
        """Octets by gRIBI index, from a stream's next notification."""
        counted = []
        for _, instance in entries(tree, "network-instances", "network-instance"):
            for text, node in entries(instance, "afts", "next-hops", "next-hop"):
                if (key := number(text)) is None:
                    continue
                if index := number(leaf(node, "state", "programmed-index")):
                    self._indices[key] = index
                if (octets := number(leaf(node, "state", "counters", "octets-forwarded"))) is not None:
                    counted.append((self._indices.get(key, key), octets))
        return counted

    def keep(self, in_use: Collection[int]) -> None:
        """Routers need not say when a sampled entry goes. The newest may be on their way in, and stay."""
        if len(self._indices) > len(in_use) + 2 * SPARE_INDICES:
            stale = [key for key, index in self._indices.items() if index not in in_use]
            for key in stale[:-SPARE_INDICES]:
                del self._indices[key]


def subinterface_of(key: str, reference: Any) -> tuple[str, str]:
    """The port and the index that a list's entry refers to. Its key is any text, but often the name."""
    port, _, index = key.partition(".")
    named, numbered = (leaf(reference, each) for each in ("interface", "subinterface"))
    return str(named or port), (index or FIRST_SUBINTERFACE) if numbered is None else str(numbered)


def _in_vrfs(tree: Tree, default_instance: str) -> Mapping[str, set[str]]:
    """The subinterfaces that only other instances have. A routed one may be in a bridge's as well."""
    members: dict[bool, set[tuple[str, str]]] = {True: set(), False: set()}
    for instance, node in entries(tree, "network-instances", "network-instance"):
        for key, member in entries(node, "interfaces", "interface"):
            members[instance == default_instance].add(subinterface_of(key, leaf(member, "state")))
    in_vrfs: dict[str, set[str]] = {}
    for port, index in members[False] - members[True]:
        in_vrfs.setdefault(port, set()).add(index)
    return in_vrfs


def _is_name(text: str) -> bool:
    try:
        return bool(limits.check_name(text))
    except ValueError:
        return False


def _interface(node: Any, in_vrfs: Container[str], native: Any) -> Interface:
    oper, admin = (identity(leaf(node, "state", f"{which}-status")) for which in ("oper", "admin"))
    loopback = identity(leaf(node, "state", "type")) == "softwareLoopback"
    connected = leaf(node, "state", "connected-prefixes")
    return Interface(
        # Linux gives its loopback no state of its own.
        up=admin != "DOWN" and (oper == "UP" or (loopback and oper == "UNKNOWN")),
        loopback=loopback,
        speed_bps=_speed(node),
        mtu=_mtu(node, native),
        ifindex=number(leaf(node, "state", "ifindex")) or 0,
        mac=usable_mac(str(leaf(node, "ethernet", "state", "mac-address")).lower()),
        addresses=tuple(sorted(_addresses(node, in_vrfs))),
        connected_prefixes=tuple(sorted(_prefixes(connected))) if isinstance(connected, str) else None,
        label_lookup_depth=number(leaf(node, "state", "label-lookup-depth")) or 1,
    )


def _mtu(node: Any, native: Any) -> int:
    """EOS gives 0 for a port whose MTU is not configured."""
    first = leaf(node, "subinterfaces", "subinterface", FIRST_SUBINTERFACE)
    said = (
        leaf(native, "subinterface", FIRST_SUBINTERFACE, "mpls-mtu"),
        leaf(node, "state", "mtu"),
        *(leaf(first, family, "state", "mtu") for family in _FAMILIES),
    )
    return next(filter(None, map(number, said)), 0)


def _speed(node: Any) -> int | None:
    if megabits := number(leaf(node, "aggregation", "state", "lag-speed")):
        return megabits * 10**6
    for name in ("negotiated-port-speed", "port-speed"):
        if speed := _SPEED.fullmatch(identity(leaf(node, "ethernet", "state", name))):
            return int(speed[1]) * (10**9 if speed[2] == "G" else 10**6)
    return None


def _addresses(node: Any, left_out: Container[str]) -> Iterator[str]:
    vlan = FIRST_SUBINTERFACE, leaf(node, "routed-vlan")
    for index, subinterface in (*entries(node, "subinterfaces", "subinterface"), vlan):
        if index in left_out or identity(leaf(subinterface, "state", "oper-status")) not in (
            "",
            "UP",
            "UNKNOWN",
        ):
            continue
        for family in _FAMILIES:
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
