"""The address blocks that a certificate allows its router to advertise from."""

import ipaddress
from bisect import bisect_right
from collections.abc import Iterable

Block = ipaddress.IPv4Network | ipaddress.IPv6Network


class PrefixLimit:
    def __init__(self, blocks: Iterable[Block]) -> None:
        blocks = list(blocks)
        merged: list[Block] = [
            *ipaddress.collapse_addresses(each for each in blocks if each.version == 4),
            *ipaddress.collapse_addresses(each for each in blocks if each.version == 6),
        ]
        # By the size of an address: each block's first address, and its last with its length.
        self._firsts: dict[int, list[bytes]] = {4: [], 16: []}
        self._ends: dict[int, list[tuple[bytes, int]]] = {4: [], 16: []}
        for block in merged:
            first = block.network_address.packed
            self._firsts[len(first)].append(first)
            self._ends[len(first)].append((block.broadcast_address.packed, block.prefixlen))

    def split(self, packed: bytes, size: int) -> tuple[bytes, bytes]:
        """Packed prefixes with addresses of `size` bytes: those that lie within a block, and the rest."""
        firsts, ends = self._firsts[size], self._ends[size]
        within, beyond = bytearray(), bytearray()
        for start in range(0, len(packed), size + 1):
            address, length = packed[start : start + size], packed[start + size]
            index = bisect_right(firsts, address) - 1
            fits = index >= 0 and address <= ends[index][0] and length >= ends[index][1]
            (within if fits else beyond).extend(packed[start : start + size + 1])
        return bytes(within), bytes(beyond)
