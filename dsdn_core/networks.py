"""Addresses, IP networks, and which of them lie within or around another."""

import bisect
import ipaddress
import re
import socket
from collections.abc import Iterable, Iterator

# In lower case, as dSDN spells one.
MAC_ADDRESS = re.compile(r"([0-9a-f]{2}:){5}[0-9a-f]{2}")

# A packed address and a length.
Network = tuple[bytes, int]


def masked(address: bytes, length: int) -> Network:
    spare_bits = 8 * len(address) - length
    return (int.from_bytes(address) >> spare_bits << spare_bits).to_bytes(len(address)), length


def covering(network: Network, lengths: Iterable[int] = range(128, -1, -1)) -> Iterator[Network]:
    """Itself and every shorter one that holds it, longest first: the first that a table has is the match.

    `lengths` may be only those that the table has, in falling order.
    """
    address, length = network
    return (masked(address, shorter) for shorter in lengths if shorter <= length)


def host(address: bytes) -> Network:
    return address, 8 * len(address)


def packed(network: ipaddress.IPv4Network | ipaddress.IPv6Network) -> Network:
    return network.network_address.packed, network.prefixlen


def parsed(text: str) -> Network:
    """The reverse of `show`, for text that has been checked."""
    address, _, length = text.partition("/")
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address), int(length)


def show(network: Network) -> str:
    address, length = network
    return f"{socket.inet_ntop(socket.AF_INET if len(address) == 4 else socket.AF_INET6, address)}/{length}"


class NetworkSet:
    def __init__(self, networks: Iterable[Network]) -> None:
        self.networks = frozenset(networks)
        self._sorted = {
            size: sorted(each for each in self.networks if len(each[0]) == size) for size in (4, 16)
        }
        self._lengths = {size: sorted({length for _, length in each}) for size, each in self._sorted.items()}

    def around(self, network: Network) -> Iterator[Network]:
        """Those that cover or equal it. The default route covers nothing but itself."""
        address, length = network
        for shorter in self._lengths[len(address)]:
            if shorter > length:
                return
            if (shorter or not length) and (found := masked(address, shorter)) in self.networks:
                yield found

    def within(self, network: Network) -> list[Network]:
        """Those that it covers or equals."""
        address, length = network
        last = (int.from_bytes(address) | (1 << 8 * len(address) - length) - 1).to_bytes(len(address))
        ordered = self._sorted[len(address)]
        return ordered[bisect.bisect_left(ordered, network) : bisect.bisect_right(ordered, host(last))]

    def has_within(self, network: Network) -> bool:
        ordered = self._sorted[len(network[0])]
        place = bisect.bisect_left(ordered, network)
        return place < len(ordered) and masked(ordered[place][0], network[1]) == network
