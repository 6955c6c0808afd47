"""The subnets that the kernel has routes for, which an address's own length does not always tell. No I/O."""

from collections.abc import Collection, Iterable, Mapping, Set

from dsdn_core import networks
from dsdn_core.networks import Network
from dsdn_router.forwarder import Interface
from dsdn_router.kernel.routes import BY_KERNEL, Route

# By interface index.
Subnets = Mapping[int, Set[Network]]


def find(routes: Iterable[Route], interfaces: Collection[Interface]) -> Subnets:
    """The kernel's own routes, and those that a network manager adds in their place."""
    addressed = {
        (each.ifindex, networks.packed(own.network)) for each in interfaces for own in each.addresses
    }
    found: dict[int, set[Network]] = {}
    for route in routes:
        for index in () if route.gateway else route.interfaces:
            if route.protocol == BY_KERNEL or (index, route.network) in addressed:
                found.setdefault(index, set()).add(route.network)
    return found


def on(subnets: Subnets, interfaces: Iterable[Interface]) -> frozenset[Network]:
    return frozenset(network for each in interfaces for network in subnets.get(each.ifindex, ()))


def prefixes(subnets: Subnets, interface: Interface) -> list[str]:
    if interface.loopback:
        found = frozenset(networks.packed(address.network) for address in interface.addresses)
    else:
        found = on(subnets, [interface])
    # An address that has no subnet, or a peer in the place of one, is still this router's.
    covered = networks.NetworkSet(found)
    own = (networks.host(address.packed) for address in interface.addresses)
    return sorted(map(networks.show, found.union(each for each in own if not any(covered.around(each)))))
