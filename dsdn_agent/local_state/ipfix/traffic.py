"""From flow records to a rate for each egress and class, corrected by interface counters (OneWAN §6.1)."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping

from dsdn_agent.local_state.ipfix.decoder import FlowRecord
from dsdn_agent.model.local import FlowKey, Rates
from dsdn_agent.model.routing import Owners
from dsdn_core import limits, networks

LONGEST_FLOW_SECONDS = 300
# Records count IP bytes, and links carry an Ethernet header too.
ETHERNET_BYTES = 14
# If the records explain less of a counter than this, the rest is some other traffic.
MOST_CORRECTION = 10
UNKNOWN_INTERFACE = ""


class PrefixTable:
    def __init__(self, prefixes: Mapping[Owners, tuple[str, ...]]) -> None:
        self._owners = {networks.parsed(text): owners for owners, texts in prefixes.items() for text in texts}
        self._lengths = {
            size: sorted({length for address, length in self._owners if len(address) == size}, reverse=True)
            for size in (4, 16)
        }

    def owners(self, address: bytes) -> Owners | None:
        covering = networks.covering(networks.host(address), self._lengths.get(len(address), ()))
        return next(filter(None, map(self._owners.get, covering)), None)


class FlowTraffic:
    """A record arrives when its flow is over, so it counts for as long again, and at least for the window."""

    def __init__(self, window: float) -> None:
        self._window = window
        # Rates by the second in which they end, then by ingress interface and flow.
        self._ending: defaultdict[int, Counter[tuple[str, FlowKey | None]]] = defaultdict(Counter)

    def add(self, record: FlowRecord, interface: str, flow: FlowKey | None, now: float) -> bool:
        """`flow` is None for traffic that dSDN does not carry. Returns whether the rate was believable."""
        lasts = self._window if record.is_total else max(record.seconds, self._window)
        end = math.ceil(now + min(lasts, LONGEST_FLOW_SECONDS))
        bits = 8 * (record.octets + ETHERNET_BYTES * record.packets)
        bps = int(bits / max(end - now, record.seconds))
        if bps <= limits.MAX_BPS:
            self._ending[end][interface, flow] += bps
        return bps <= limits.MAX_BPS

    def rates(self, received_bps: Mapping[str, int] | None, now: float) -> Rates:
        """`received_bps` is what the counters of the edge interfaces say, if there are counters."""
        sampled: Counter[tuple[str, FlowKey | None]] = Counter()
        for end in list(self._ending):
            if end <= now:
                del self._ending[end]
            else:
                sampled.update(self._ending[end])
        totals: Counter[str] = Counter()
        for (interface, _), bps in sampled.items():
            totals[interface] += bps

        counted = dict(received_bps or {})
        counted[UNKNOWN_INTERFACE] = sum(bps for name, bps in counted.items() if name not in totals)
        rates: Counter[FlowKey] = Counter()
        for (interface, flow), bps in sampled.items():
            if flow and bps:
                error = 1 if received_bps is None else counted.get(interface, 0) / totals[interface]
                rates[flow] += int(bps * min(error, MOST_CORRECTION))
        return {flow: min(bps, limits.MAX_BPS) for flow, bps in rates.items() if bps}
