"""The IPFIX collector on the bus."""

import asyncio
import socket
import time
from collections import Counter

from dsdn_agent.bus import Bus
from dsdn_agent.config import IpfixConfig
from dsdn_agent.event_loop import offload
from dsdn_agent.local_state.ipfix.decoder import BadIpfixError, Decoder, FlowRecord
from dsdn_agent.local_state.ipfix.traffic import UNKNOWN_INTERFACE, FlowTraffic, PrefixTable
from dsdn_agent.subscription import changes
from dsdn_agent.tasks import race
from dsdn_core.errors import OperationError
from dsdn_core.rpc import split_address

# Whatever the exporter sends, decoding takes at most this share of the event loop. The rest is lost,
# and the correction by interface counters makes up for it.
CPU_SHARE = 0.2


class IpfixCollector:
    def __init__(self, bus: Bus, config: IpfixConfig) -> None:
        self._bus = bus
        self._config = config
        self._decoder = Decoder(config.sampling)
        self._traffic = FlowTraffic(config.window_s)
        self._prefixes = PrefixTable({})
        self._counts: Counter[str] = Counter()

    async def run(self) -> None:
        host, port = split_address(self._config.listen)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener:
            try:
                listener.bind((host, port))
            except OSError as error:
                raise OperationError(
                    f"cannot listen for IPFIX on {self._config.listen}: {error.strerror}"
                ) from None
            await race(self._receive(listener), self._follow_prefixes(), self._publish())

    async def _receive(self, listener: socket.socket) -> None:
        loop, owed = asyncio.get_running_loop(), 0.0
        allowed = {str(address) for address in self._config.exporters}
        while True:
            message, sender = await loop.sock_recvfrom(listener, 0xFFFF)
            started = time.perf_counter()
            if allowed and sender[0].removeprefix("::ffff:") not in allowed:
                self._counts["stranger"] += 1
            else:
                self._take(message, sender[:2])
            owed += (time.perf_counter() - started) * (1 / CPU_SHARE - 1)
            pause, owed = (owed, 0.0) if owed > 0.02 else (0.0, owed)
            await asyncio.sleep(pause)

    def _take(self, message: bytes, exporter: object) -> None:
        try:
            records = self._decoder.decode(message, exporter)
        except BadIpfixError:
            self._counts["malformed"] += 1
            return
        self._counts["accepted" if self._add(records) else "absurd"] += 1

    def _add(self, records: list[FlowRecord]) -> bool:
        routing, config, now = self._bus.routing.value, self._bus.config.value, time.monotonic()
        if routing is None:
            return True
        names = {
            each.ifindex: name for name, each in (self._bus.interfaces.value or {}).items() if each.ifindex
        }
        classes = {dscp: each.name for each in config.classes for dscp in each.dscp}
        default_class, believable = config.default_class, True
        for record in records:
            interface = names.get(record.ingress_ifindex, UNKNOWN_INTERFACE)
            # What arrives from another dSDN router is that router's demand.
            if interface not in routing.view.own_links:
                egress = routing.egress.get(self._prefixes.owners(record.destination) or ())
                flow = None if egress is None else (egress, classes.get(record.dscp, default_class))
                believable &= self._traffic.add(record, interface, flow, now)
        return believable

    async def _follow_prefixes(self) -> None:
        advertised = None
        async for _ in changes(self._bus.routing):
            if (routing := self._bus.routing.value) and routing.view.prefixes is not advertised:
                view, advertised = routing.view, routing.view.prefixes
                # Our own prefixes hide any shorter ones of other routers.
                prefixes = dict(routing.prefixes)
                prefixes[view.me,] = advertised[view.me].texts if view.me in advertised else ()
                self._prefixes = await offload(view, PrefixTable, prefixes)

    async def _publish(self) -> None:
        bus = self._bus
        while True:
            await asyncio.sleep(bus.config.value.demand.interval_s)
            core = bus.view.value.own_links if bus.view.value else {}
            received = bus.received_bps.value
            if received is not None:
                config = bus.config.value
                received = {
                    name: bps
                    for name, bps in received.items()
                    if name not in core and not config.ignores(name)
                }
            bus.flow_rates.publish(self._traffic.rates(received, time.monotonic()))
            bus.ipfix_counts.publish({**self._counts, "without_template": self._decoder.without_template})
