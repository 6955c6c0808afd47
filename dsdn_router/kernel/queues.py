"""What each interface's queue has sent and dropped."""

import struct
from collections.abc import Collection, Mapping
from typing import NamedTuple

from dsdn_router.kernel import netlink

_GET_QDISC, _ROOT = 38, 0xFFFFFFFF
_KIND, _STATISTICS = 1, 3
_HEADER = struct.Struct("=BxxxiIII")
_PACKETS_AND_DROPS = struct.Struct("=8xII")


class Queue(NamedTuple):
    packets: int
    drops: int


def queues() -> dict[int, Queue]:
    """By interface index, for those that have a qdisc. The root's figures include those beneath it."""
    found = {}
    for body in netlink.dump(_GET_QDISC, _HEADER.pack(0, 0, 0, 0, 0)):
        _, index, _, parent, _ = _HEADER.unpack_from(body)
        attributes = netlink.attributes(body, _HEADER.size)
        if parent == _ROOT and _STATISTICS in attributes and netlink.string(attributes[_KIND]) != "noqueue":
            found[index] = Queue(*_PACKETS_AND_DROPS.unpack_from(attributes[_STATISTICS]))
    return found


def dropped_share(
    before: Mapping[int, Queue], after: Mapping[int, Queue], index: int, others: Collection[int]
) -> float:
    """A VLAN, bond or tunnel has no queue. It may be on any but the `others`, so the worst counts."""
    shares = [0.0]
    for each in ({index} if index in after else after.keys() - set(others)) & before.keys():
        sent, dropped = ((new - old) % (1 << 32) for old, new in zip(before[each], after[each], strict=True))
        shares.append(dropped / max(1, sent + dropped))
    return max(shares)
