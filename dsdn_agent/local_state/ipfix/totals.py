"""Some exporters count from the start of a flow, so each record repeats what the one before it said."""

from collections.abc import Hashable
from typing import NamedTuple

MAX_FLOWS = 1 << 16


class Counts(NamedTuple):
    octets: int
    packets: int
    seconds: float


class Totals:
    def __init__(self) -> None:
        # Least recently heard first.
        self._flows: dict[int, Counts] = {}

    def since_last(self, flow: Hashable, total: Counts) -> Counts | None:
        """None for a flow that is new to us, or that has begun again."""
        last = self._flows.pop(key := hash(flow), None)
        self._flows[key] = total
        if len(self._flows) > MAX_FLOWS:
            # In halves, since a dict is slow to give up its first entry again and again.
            self._flows = dict(list(self._flows.items())[MAX_FLOWS // 2 :])
        if last is None or total.octets < last.octets:
            return None
        packets, seconds = max(0, total.packets - last.packets), max(0, total.seconds - last.seconds)
        return Counts(total.octets - last.octets, packets, seconds)
