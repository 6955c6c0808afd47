"""Resilient hashing: a change of weights moves only the flows that it must."""

from collections.abc import Sequence
from typing import NamedTuple

BUCKETS = 256
_FREE = b"\xff"
_ALL_TO_FIRST = bytes(BUCKETS)


class Buckets(NamedTuple):
    members: tuple[int, ...] = ()
    # For each bucket, a position in `members`.
    table: bytes = _FREE * BUCKETS

    def member(self, flow_hash: int) -> int:
        return self.members[self.table[flow_hash % BUCKETS]]


def rebalance(old: Buckets, members: tuple[int, ...], weights: Sequence[int]) -> Buckets:
    """Share the buckets out by weight. A member loses buckets only when its share falls."""
    if len(members) == 1:
        return Buckets(members, _ALL_TO_FIRST)
    position = {member: place for place, member in enumerate(members)}
    renumbering = bytes(position.get(member, _FREE[0]) for member in old.members).ljust(256, _FREE)
    table = old.table.translate(renumbering)
    held = [table.count(place) for place in range(len(members))]
    surplus = [have - want for have, want in zip(held, _quotas(weights, held), strict=True)]
    for place, count in enumerate(surplus):
        table = table.replace(bytes([place]), _FREE, max(count, 0))
    for place, count in enumerate(surplus):
        table = table.replace(_FREE, bytes([place]), max(-count, 0))
    return Buckets(members, table)


def _quotas(weights: Sequence[int], held: Sequence[int]) -> list[int]:
    """Each share rounded down or up. Whoever already holds the odd bucket keeps it."""
    total = sum(weights)
    quotas = [weight * BUCKETS // total for weight in weights]

    def claim(place: int) -> tuple[bool, bool, int]:
        remainder = weights[place] * BUCKETS % total
        return remainder > 0, held[place] > quotas[place], remainder

    for place in sorted(range(len(weights)), key=claim, reverse=True)[: BUCKETS - sum(quotas)]:
        quotas[place] += 1
    return quotas
