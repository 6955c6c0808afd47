"""What each of the kernel's links is to dSDN. No I/O."""

import fnmatch
from collections.abc import Iterable, Sequence

from dsdn_router.forwarder import Interface
from dsdn_router.kernel import device
from dsdn_router.kernel.links import Link


class Ports:
    def __init__(self, links: Sequence[Link], ignore_patterns: Iterable[str]) -> None:
        self.links = [link for link in links if link.interface.name not in device.NAMES]
        self.own = {link.name: link for link in links if link.name in device.NAMES}
        self._by_index = {link.interface.ifindex: link for link in links}
        self.in_vrf = {link.interface.ifindex for link in links if self._is_in_vrf(link)}
        visible = [link for link in self.links if link.interface.ifindex not in self.in_vrf]
        # What gNMI shows, and a next hop may name.
        self.interfaces: dict[str, Interface] = {link.interface.name: link.interface for link in visible}
        self.ignored = {
            link.interface.ifindex
            for link in visible
            if not link.interface.loopback
            and any(fnmatch.fnmatchcase(link.interface.name, each) for each in ignore_patterns)
        }
        # Those that may be links between routers. A bridge or a bond speaks for its members.
        self.forwarded = {
            link.interface.ifindex: link
            for link in visible
            if (link.is_ethernet or link.is_ip_only)
            and not link.master
            and link.interface.ifindex not in self.ignored
        }

    @property
    def configuration(self) -> list[tuple[object, ...]]:
        return [(each.ifindex, each.enabled, each.addresses) for each in self.interfaces.values()]

    @property
    def loopbacks(self) -> list[bytes]:
        addresses = (
            address for each in self.interfaces.values() if each.loopback for address in each.addresses
        )
        return [address.packed for address in addresses if not address.ip.is_loopback]

    def error_source(self, version: int) -> bytes:
        """An address for ICMP errors: a loopback's, which others have a route to, if there is one."""
        candidates = [
            (not interface.loopback, interface.ifindex, address.packed)
            for interface in self.interfaces.values()
            for address in interface.addresses
            if interface.ifindex not in self.ignored
            and address.version == version
            and not (address.ip.is_loopback or address.ip.is_link_local)
        ]
        return min(candidates, key=lambda each: each[:2])[2] if candidates else b""

    def _is_in_vrf(self, link: Link) -> bool:
        master = self._by_index.get(link.master)
        return link.kind == "vrf" or (master is not None and self._is_in_vrf(master))
