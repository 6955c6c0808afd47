"""The next hop that trial entries use."""

from collections.abc import Mapping
from ipaddress import ip_address, ip_interface
from typing import NamedTuple

from dsdn_agent.gnmi.tree import Tree
from dsdn_agent.local_state import openconfig
from dsdn_agent.model.fib import NextHop
from dsdn_agent.model.local import Interface
from dsdn_agent.platform.profile import Profile

MADE_UP_MAC = "02:00:00:00:d5:d0"
_MADE_UP_LINK_LOCAL = "fe80::d5d0"


class Ports(NamedTuple):
    """The interfaces that could have a neighbour, and the router's ARP and ND tables."""

    interfaces: Mapping[str, Interface]
    neighbors: Tree

    def trial_hop(self, profile: Profile) -> NextHop | None:
        """A real neighbour if there is one, since some routers program only what they have resolved."""
        kind = profile.next_hop_address
        names = sorted(self.interfaces, key=lambda name: (not self.interfaces[name].mac, name))
        for name in names:
            for address, mac in openconfig.neighbors(self.neighbors, name):
                if _kind_of(address) == kind:
                    return NextHop(name, str(ip_address(address)), mac, False, ())
        for name in names:
            port = self.interfaces[name]
            if address := _MADE_UP_LINK_LOCAL if kind == "link-local" else _in_its_subnet(port, kind):
                # On a link that carries only IP, a next hop has no MAC.
                only_ip = profile.kernel_routing and not port.mac
                return NextHop(name, address, "" if only_ip else MADE_UP_MAC, False, ())
        return None


def _kind_of(text: str) -> str:
    try:
        address = ip_address(text)
    except ValueError:
        return ""
    return "ipv4" if address.version == 4 else "link-local" if address.is_link_local else "global"


def _in_its_subnet(port: Interface, kind: str) -> str:
    subnets = (ip_interface(each) for each in port.addresses if _kind_of(each.partition("/")[0]) == kind)
    return next((str(host) for own in subnets for host in own.network.hosts() if host != own.ip), "")
