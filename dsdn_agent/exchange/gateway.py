"""A neighbour's address on a link, for routers that refuse link-local next hops."""

import contextlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from ipaddress import IPv4Interface, IPv6Interface, ip_address, ip_interface

from dsdn_agent.platform.profile import NextHopAddress

# Of each family, so that a hello stays small.
MOST_OFFERED = 2


def offered(addresses: Iterable[str]) -> tuple[str, ...]:
    """Those of an interface's addresses that its hellos carry."""
    found = list(_routable(addresses))
    by_family = ([str(each.ip) for each in found if each.version == version] for version in (4, 6))
    return tuple(address for family in by_family for address in family[:MOST_OFFERED])


@lru_cache(maxsize=1024)
def gateway(kind: NextHopAddress, ours: tuple[str, ...], theirs: tuple[str, ...]) -> str:
    """The first of `theirs` that lies in a subnet of ours. Empty if there is none."""
    subnets = [each for each in _routable(ours) if each.version == (4 if kind == "ipv4" else 6)]
    for text in theirs:
        with contextlib.suppress(ValueError):
            address = ip_address(text.partition("%")[0])
            if any(address in own.network and address != own.ip for own in subnets):
                return str(address)
    # The first release offers none, but a subnet for two has only one other end.
    for own in () if theirs else subnets:
        size = own.network.num_addresses
        if size == 2 or (size == 4 and int(own.ip) % 4 in (1, 2)):
            return str(type(own.ip)(int(own.ip) ^ (size - 1)))
    return ""


def _routable(addresses: Iterable[str]) -> Iterator[IPv4Interface | IPv6Interface]:
    return (each for each in map(ip_interface, addresses) if each.version == 4 or not each.is_link_local)
