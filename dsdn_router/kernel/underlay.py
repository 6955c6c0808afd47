"""The ways out that must stay clear of dSDN: those of the management port, and of tunnels' outer packets.

A longer route of dSDN's would hide them in the main table, and a lookup cannot step over a route. So the
few routes that they need have copies in a table of their own, which rules turn to.
"""

import contextlib
from collections.abc import Iterator, Set

from dsdn_router.kernel import routes, rules, tunnels
from dsdn_router.kernel.device import Device
from dsdn_router.kernel.ports import Ports
from dsdn_router.kernel.routes import UNDERLAY_TABLE, Route
from dsdn_router.kernel.rules import Rule
from dsdn_router.kernel.selection import Selection


def tunnel_endpoints(ports: Ports, core: Set[str]) -> frozenset[bytes]:
    """Of the tunnels that may be links themselves, and of those beneath a core bond, bridge or VLAN."""
    beneath: set[int] = set()
    found = {index for index, link in ports.forwarded.items() if link.interface.name in core}
    while found := found - beneath:
        beneath |= found
        members = {link.interface.ifindex for link in ports.links if link.master in beneath}
        found = members | {
            link.parent for link in ports.links if link.parent and link.interface.ifindex in beneath
        }
    chosen = beneath.union(ports.forwarded)
    return tunnels.endpoints(link for link in ports.links if link.interface.ifindex in chosen)


class Underlay:
    def __init__(
        self, on: Device, ports: Ports, core: Set[str], endpoints: frozenset[bytes], selection: Selection
    ) -> None:
        self._ports, self._endpoints = ports, endpoints
        # Of the outer packets of a program's own tunnel, we can know only the source.
        self._has_tun = any(
            link.kind == "tun" and link.interface.name in core for link in ports.forwarded.values()
        )
        found = selection.underlay(ports.ignored) if ports.ignored or endpoints or self._has_tun else ()
        self.routes = [route for route in found if on.ifindex not in route.interfaces]

    def copy_routes(self) -> None:
        # Connected subnets first, since the others' gateways lie in them.
        for route in sorted(self.routes, key=lambda route: bool(route.gateway)):
            # Its link may be down, and the next round will have heard.
            with contextlib.suppress(OSError):
                routes.copy(route, UNDERLAY_TABLE)
        remove_copies(keep=self.routes)

    def rules(self) -> Iterator[Rule]:
        interfaces, outward = self._ports.interfaces.values(), set(self._ports.ignored)
        if self._has_tun:
            outward.update(index for route in self.routes if route.gateway for index in route.interfaces)
        ignored = [each.name for each in interfaces if each.ifindex in self._ports.ignored]
        addresses = (address for each in interfaces if each.ifindex in outward for address in each.addresses)
        sources = [address.packed for address in addresses if not address.ip.is_link_local]
        return rules.for_underlay(ignored, sources, self._endpoints)


def remove_copies(keep: list[Route]) -> None:
    kept = {(route.network, route.priority) for route in keep}
    for route in list(routes.ours(UNDERLAY_TABLE)):
        if (route.network, route.priority) not in kept:
            routes.remove(UNDERLAY_TABLE, route.network, route.priority)
