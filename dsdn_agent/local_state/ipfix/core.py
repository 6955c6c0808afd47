"""The IPFIX collector's decisions: which records are demand, and of which flow."""

from collections import Counter
from collections.abc import Mapping
from functools import partial

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.config import IpfixConfig
from dsdn_agent.local_state.ipfix.decoder import BadIpfixError, Decoder, FlowRecord
from dsdn_agent.local_state.ipfix.traffic import UNKNOWN_INTERFACE, FlowTraffic, PrefixTable
from dsdn_agent.model.nsu import Prefixes
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Runtime, is_large


class FlowDemand:
    def __init__(self, bus: Bus, runtime: Runtime, config: IpfixConfig) -> None:
        self._bus = bus
        self._runtime = runtime
        self._exporters = {str(address) for address in config.exporters}
        self._decoder = Decoder(config.sampling)
        self._traffic = FlowTraffic(config.window_s)
        self._advertised: Mapping[str, Prefixes] | None = None
        self._prefixes = PrefixTable({})
        self._indexing = Topic(False)
        self._counts: Counter[str] = Counter()
        runtime.repeat(self._follow_prefixes, bus.routing, self._indexing)
        runtime.repeat(self._publish)

    def received(self, message: bytes, host: str, port: int, now: float) -> None:
        if self._exporters and host.removeprefix("::ffff:") not in self._exporters:
            self._counts["stranger"] += 1
            return
        try:
            records = self._decoder.decode(message, (host, port))
        except BadIpfixError:
            self._counts["malformed"] += 1
            return
        self._counts["accepted" if self._add(records, now) else "absurd"] += 1

    def _add(self, records: list[FlowRecord], now: float) -> bool:
        routing, config = self._bus.routing.value, self._bus.config.value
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

    def _follow_prefixes(self, _: float) -> float:
        routing = self._bus.routing.value
        if routing and routing.view.prefixes is not self._advertised and not self._indexing.value:
            view = routing.view
            self._advertised = view.prefixes
            # Our own prefixes hide any shorter ones of other routers.
            prefixes = dict(routing.prefixes)
            prefixes[view.me,] = view.prefixes[view.me].texts if view.me in view.prefixes else ()
            self._indexing.publish(True)
            self._runtime.compute(partial(PrefixTable, prefixes), self._indexed, is_large(view))
        return NEVER

    def _indexed(self, prefixes: PrefixTable) -> None:
        self._prefixes = prefixes
        self._indexing.publish(False)

    def _publish(self, now: float) -> float:
        bus, config, received = self._bus, self._bus.config.value, self._bus.received_bps.value
        core = bus.view.value.own_links if bus.view.value else {}
        if received is not None:
            received = {
                name: bps for name, bps in received.items() if name not in core and not config.ignores(name)
            }
        bus.flow_rates.publish(self._traffic.rates(received, now))
        bus.ipfix_counts.publish({**self._counts, "without_template": self._decoder.without_template})
        return now + config.demand.interval_s
