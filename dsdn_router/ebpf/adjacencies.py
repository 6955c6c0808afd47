"""From a next hop's interface and address to the header that its packets get."""

import contextlib
from collections.abc import Callable, Iterable

from dsdn_router.ebpf.tables import Adjacency
from dsdn_router.entries import Address, NextHop
from dsdn_router.forwarder import Interface
from dsdn_router.kernel import links


class Adjacencies:
    def __init__(
        self, egress: Callable[[NextHop], Interface | None], mtu: Callable[[Interface], int]
    ) -> None:
        """`mtu` gives what an interface's link really passes."""
        self._egress, self._mtu = egress, mtu
        # By next hop without its labels: thousands of next hops share a few neighbours.
        self._resolved: dict[NextHop, Adjacency] = {}
        self._neighbours = links.neighbours()

    @property
    def largest_mtu(self) -> int:
        return max((each.mtu for each in self._resolved.values()), default=0)

    @property
    def need_neighbours(self) -> bool:
        return any(map(self._needs_neighbour, self._resolved))

    def of(self, hop: NextHop) -> Adjacency:
        target = target_of(hop)
        if target not in self._resolved:
            if self._needs_neighbour(target):
                self._neighbours = links.neighbours()
                self._solicit(target)
            self._resolved[target] = self._resolve(target)
        return self._resolved[target]

    def resolve_again(self) -> set[NextHop]:
        """Returns the targets that have changed."""
        if self.need_neighbours:
            self._neighbours = links.neighbours()
        old, self._resolved = self._resolved, {target: self._resolve(target) for target in self._resolved}
        return {target for target, adjacency in self._resolved.items() if adjacency != old[target]}

    def refresh(self, in_use: Iterable[NextHop]) -> None:
        """Labelled packets pass the kernel by, so nothing else keeps these neighbours fresh."""
        self._resolved = {target: self._resolved[target] for target in map(target_of, in_use)}
        for target in filter(self._needs_neighbour, self._resolved):
            self._solicit(target)

    def _needs_neighbour(self, target: NextHop) -> bool:
        if target.mac is not None or target.address is None:
            return False
        interface = self._egress(target)
        return interface is None or bool(interface.mac)

    def _resolve(self, target: NextHop) -> Adjacency:
        interface = self._egress(target)
        if interface is None or interface.loopback:
            return Adjacency()
        interface = interface._replace(mtu=self._mtu(interface))
        if not interface.mac:
            return _without_ethernet(interface, target.address)
        mac = target.mac
        if mac is None and target.address:
            neighbour = self._neighbours.get((interface.ifindex, target.address.packed))
            mac = neighbour.mac if neighbour else None
        return Adjacency(interface.ifindex, interface.mtu, mac + interface.mac) if mac else Adjacency()

    def _solicit(self, target: NextHop) -> None:
        interface = self._egress(target)
        if interface and interface.up and target.address:
            neighbour = self._neighbours.get((interface.ifindex, target.address.packed))
            if not (neighbour and neighbour.confirmed):
                # The interface may have gone since. The next round tries again.
                with contextlib.suppress(OSError):
                    links.solicit(interface.ifindex, target.address)


def target_of(hop: NextHop) -> NextHop:
    return NextHop(hop.interface, hop.address, hop.mac)


def _without_ethernet(interface: Interface, peer: Address | None) -> Adjacency:
    """Labels go in UDP, from the link's own address of the same kind as the peer's."""
    own = [each.ip for each in interface.addresses if peer and each.version == peer.version]
    if peer is None or not own:
        return Adjacency()
    source = max(own, key=lambda each: each.is_link_local == peer.is_link_local)
    return Adjacency(interface.ifindex, interface.mtu, b"", peer.version, source.packed, peer.packed)
