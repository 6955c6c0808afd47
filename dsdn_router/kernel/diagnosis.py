"""What is wrong with the host, and is for its operator to put right. No I/O."""

import ipaddress
from collections.abc import Collection, Iterator, Mapping, Set
from typing import NamedTuple

from dsdn_core import networks
from dsdn_core.networks import Network
from dsdn_router.alarms import Alarm
from dsdn_router.config import RouterConfig
from dsdn_router.kernel.connected import Subnets
from dsdn_router.kernel.links import Link
from dsdn_router.kernel.ports import Ports

_WILDCARDS = set("*?[")
_FORWARDING = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}


class Host(NamedTuple):
    ports: Ports
    core: Set[str]
    subnets: Subnets
    # IP versions: those that dSDN has prefixes of, that the kernel does not forward, and that have
    # lost their rule for the main table.
    carried: Set[int]
    not_forwarded: Set[int]
    without_main_table: Set[int]
    # The ports from which IPv4 is not forwarded, though it is from others.
    closed_ports: Set[str]
    # For each WireGuard port that is or could be core, a prefix that it needs and does not allow.
    disallowed: Mapping[str, Network]


class Diagnosis:
    def __init__(self, config: RouterConfig) -> None:
        self._config = config
        # By interface index. A port whose link has failed is core no longer, and yet no edge port.
        self._was_core: set[int] = set()

    def of(self, host: Host, label_ports: Set[str]) -> Iterator[Alarm]:
        """`label_ports` are those that label entries point out of."""
        links = {link.interface.ifindex: link for link in host.ports.links}
        self._was_core = {i for i, link in links.items() if link.name in host.core or i in self._was_core}
        yield from _of_routing(host)
        yield from self._of_config({link.name for link in links.values()})
        for index, link in links.items():
            if link.name in label_ports:
                yield from self._of_label_port(link, host.ports)
            if index in host.ports.ignored or index in host.ports.in_vrf or link.interface.loopback:
                continue
            if master := links.get(link.master):
                yield from _of_member(link, master, link.name in host.core)
            elif link.interface.up:
                yield from _of_working_port(link, host, index in self._was_core)

    def _of_config(self, present: Collection[str]) -> Iterator[Alarm]:
        named = {
            name: "ignore_interfaces" for name in self._config.ignore_interfaces if not _WILDCARDS & set(name)
        }
        for name, key in (named | dict.fromkeys(self._config.interfaces, "interfaces")).items():
            if name not in present:
                cause = f"the router's `{key}` names {name}, which does not exist"
                yield Alarm("no-such-interface", name, cause, "correct the name, or add the port", "WARNING")

    def _of_label_port(self, link: Link, ports: Ports) -> Iterator[Alarm]:
        if link.interface.ifindex in ports.ignored:
            setting = "`ignore_interfaces`"
        elif self._config.interface(link.name).core is False:
            setting = "`core: false`"
        else:
            return
        cause = f"{link.name} leads to a dSDN router, whose labels it drops because of {setting}"
        remedy = "change the router's config, or keep the agent off the port"
        yield Alarm("labels-refused", link.name, cause, remedy)


def _of_routing(host: Host) -> Iterator[Alarm]:
    for version in sorted(host.not_forwarded):
        yield Alarm(
            f"ipv{version}-forwarding-off",
            "",
            f"the kernel does not forward IPv{version}",
            f"run `sysctl -w {_FORWARDING[version]}=1`",
            "MAJOR" if version in host.carried else "WARNING",
        )
    for version in sorted(host.without_main_table & host.carried):
        cause = f"no IPv{version} rule leads to the main table, which holds dSDN's routes"
        remedy = f"run `ip -{version} rule add priority 32766 lookup main`"
        yield Alarm(f"ipv{version}-main-rule-missing", "", cause, remedy)


def _of_member(link: Link, master: Link, is_core: bool) -> Iterator[Alarm]:
    """The bridge or bond gets all that arrives."""
    undo = f"run `ip link set {link.name} nomaster`"
    if stranded := [each for each in _subnets(link) if each not in _subnets(master)]:
        cause = f"{link.name} is a port of {master.name}, so its subnet {stranded[0]} does not work"
        yield Alarm("enslaved", link.name, cause, f"move the address to {master.name}, or {undo}")
    elif is_core:
        cause = f"core port {link.name} is now a port of {master.name}, and switches no labels"
        yield Alarm("enslaved", link.name, cause, f"use {master.name} as the link, or {undo}", "WARNING")


def _of_working_port(link: Link, host: Host, was_core: bool) -> Iterator[Alarm]:
    name, addresses = link.name, link.interface.addresses
    if name in host.closed_ports and any(each.version == 4 for each in addresses):
        remedy = f"run `sysctl -w net/ipv4/conf/{name}/forwarding=1`, or list it in `ignore_interfaces`"
        yield Alarm("port-forwarding-off", name, f"the kernel forwards no IPv4 from {name}", remedy)
    routed = host.subnets.get(link.interface.ifindex, ())
    missing = [each for each in link.subnets if networks.packed(each) not in routed]
    if missing := [each for each in missing if was_core or not each.is_link_local]:
        cause = f"the route to {name}'s subnet {missing[0]} has been removed"
        remedy = f"run `ip route add {missing[0]} dev {name}`, or give the address `noprefixroute`"
        yield Alarm("subnet-route-missing", name, cause, remedy, "WARNING" if was_core else "MAJOR")
    has_ipv6_link_local = any(each.version == 6 and each.is_link_local for each in addresses)
    if (was_core or link.kind == "wireguard") and not (has_ipv6_link_local or _subnets(link)):
        cause = f"{name} has no IPv6 link-local address, so no neighbour can be found on it"
        remedy = f"turn IPv6 on there, and add one, as in `ip address add fe80::1/64 dev {name}`"
        yield Alarm("no-link-local", name, cause, remedy, "WARNING")
    if network := host.disallowed.get(name):
        cause = f"WireGuard's AllowedIPs on {name} leave out {networks.show(network)}"
        remedy = "set `AllowedIPs = 0.0.0.0/0, ::/0` and `Table = off`"
        yield Alarm("narrow-allowed-ips", name, cause, remedy, "MAJOR" if name in host.core else "WARNING")


def _subnets(link: Link) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    return [each.network for each in link.interface.addresses if not each.is_link_local]
