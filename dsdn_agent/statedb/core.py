"""StateDB's decisions: our links, our intent, our advertisement and the view."""

from collections.abc import Mapping

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Adjacency, Interface, ListedPrefixes
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Runtime
from dsdn_agent.statedb import advertisement
from dsdn_agent.statedb.changes import describe_changes
from dsdn_agent.statedb.intents import combined, with_latest_switch
from dsdn_agent.statedb.own_links import OwnLinks, gateway_problems, mtu_mismatches, mtu_problems
from dsdn_agent.statedb.retirement import Retirement
from dsdn_agent.statedb.saver import Save, Saver
from dsdn_agent.statedb.state_file import StoredState
from dsdn_agent.statedb.views import build_view

LOCAL_REPAIR_HEAD_START = 0.02


class StateDb:
    def __init__(self, bus: Bus, runtime: Runtime, stored: StoredState, save: Save) -> None:
        self._bus = bus
        self._runtime = runtime
        self._me = stored.router_id
        self._own = OwnLinks(stored.router_id, stored.own_links())
        self._retirement = Retirement(bus)
        # The config that the labels were assigned under, which is the one to advertise with them.
        self._config = Topic(bus.config.value)
        self._resumed = Topic(False)
        self._solver_version = Topic(stored.solver_version)
        self._prefixes_body: Topic[bytes | None] = Topic(None)
        self._packed: tuple[ListedPrefixes, frozenset[str]] | None = None
        self._packing = Topic(False)
        self._held_since = NEVER
        self._link_inputs: object = None
        bus.own_links.publish(self._own.links)
        bus.intent.publish(stored.intent())
        bus.stored_intent.publish(stored.intent())

        local = bus.config, bus.interfaces
        runtime.repeat(
            self._track_links, *local, bus.adjacencies, bus.fib, bus.placement, bus.records, bus.orders
        )
        runtime.repeat(self._follow_intent, bus.requested_intent, bus.view)
        runtime.repeat(
            self._pack_prefixes, *local, bus.listed_prefixes, bus.own_links, self._resumed, self._packing
        )
        self._advertiser = runtime.repeat(
            self._advertise,
            *(bus.interfaces, bus.own_links, bus.intent, bus.demand, bus.utilisation, bus.foreign),
            *(
                bus.health,
                bus.link_quality,
                self._config,
                self._resumed,
                self._solver_version,
                self._prefixes_body,
            ),
        )
        runtime.repeat(self._end_head_start, bus.fib)
        runtime.repeat(self._build_view, bus.records, bus.own_links, bus.orders)
        Saver(bus, runtime, stored, save, self._solver_version)

    def _track_links(self, now: float) -> float:
        bus, own, fib = self._bus, self._own, self._bus.fib.value
        interfaces, adjacencies = bus.interfaces.value, bus.adjacencies.value
        if interfaces is not None and adjacencies is not None:
            retired = self._retirement.retired(own.links, now)
            # Most writes to the FIB, and most NSUs, change none of these.
            labelled = fib.inherited, fib.ready, fib.unlabelled, bus.records.value if fib.ready else None
            inputs = bus.config.value, interfaces, adjacencies, retired, own.links, labelled
            if inputs != self._link_inputs or now >= own.deadline:
                self._link_inputs = inputs
                self._update_links(interfaces, adjacencies, retired, now)
        if (placement := bus.placement.value) and not placement.te_off:
            self._solver_version.publish(placement.version)
        return min(own.deadline, self._retirement.deadline)

    def _update_links(
        self,
        interfaces: Mapping[str, Interface],
        adjacencies: Mapping[str, Adjacency],
        retired: frozenset[str],
        now: float,
    ) -> None:
        bus, own, config, view = self._bus, self._own, self._bus.config.value, self._bus.view.value
        reachable = view.topology.routers if view else ()
        own.update(
            config.labels, interfaces, adjacencies, bus.fib.value, now, bus.records.value, retired, reachable
        )
        if own.resumed:
            bus.retired_links.publish(retired)
        bus.own_links.publish(own.links)
        self._config.publish(config)
        self._resumed.publish(own.resumed)
        bus.report("labels", "adjacency", own.problems + gateway_problems(config, own.links))
        mismatches, harmless = mtu_mismatches(config, adjacencies, interfaces)
        bus.report("mtu", "mtu", mtu_problems(config, own.links, interfaces) + mismatches)
        bus.warn("mtu", "mtu", harmless)

    def _follow_intent(self, _: float) -> float:
        bus = self._bus
        intent = combined(bus.intent.value, bus.requested_intent.value)
        if view := bus.view.value:
            intent = with_latest_switch(intent, view.switch)
        bus.intent.publish(intent)
        return NEVER

    def _pack_prefixes(self, _: float) -> float:
        """Apart from the rest, so that news of a link never waits for a long list of prefixes."""
        bus, listed = self._bus, self._bus.listed_prefixes.value
        if listed is None or self._packing.value or not self._resumed.value:
            return NEVER
        addresses = advertisement.edge_addresses(
            bus.config.value, bus.interfaces.value or {}, bus.own_links.value
        )
        if self._packed != (listed, addresses):
            self._packed = listed, addresses
            self._packing.publish(True)
            self._runtime.compute(
                lambda: advertisement.prefixes_body(listed.routed(), addresses), self._prefixes_packed
            )
        return NEVER

    def _prefixes_packed(self, body: bytes) -> None:
        self._prefixes_body.publish(body)
        self._packing.publish(False)

    def _advertise(self, now: float) -> float:
        health = advertisement.health_body(self._bus.health.value)
        if not self._resumed.value:
            # The network keeps what we said before the restart, but it should hear why we say no more.
            if health and self._bus.health.value and self._bus.health.value.problems:
                self._bus.advertisement.publish({**dict.fromkeys(nsu.PARTS), nsu.HEALTH: health})
            return NEVER
        if self._awaits_local_repair():
            self._held_since = min(self._held_since, now)
            if now < self._held_since + LOCAL_REPAIR_HEAD_START:
                return self._held_since + LOCAL_REPAIR_HEAD_START
        self._held_since = NEVER
        bus = self._bus
        config, intent, links = self._config.value, bus.intent.value, bus.own_links.value
        quality = bus.link_quality.value
        lossy = [name for name, each in quality.items() if each.lossy]
        bus.advertisement.publish(
            {
                nsu.LINKS: advertisement.links_body(
                    config,
                    links.values(),
                    bus.interfaces.value or {},
                    intent,
                    self._solver_version.value,
                    lossy,
                ),
                nsu.SWITCH: advertisement.switch_body(intent.switch),
                nsu.PREFIXES: self._prefixes_body.value,
                nsu.DEMAND: advertisement.demand_body(config, bus.demand.value),
                nsu.UTILISATION: advertisement.utilisation_body(
                    bus.utilisation.value, bus.foreign.value, links, quality
                ),
                nsu.HEALTH: health,
            }
        )
        return NEVER

    def _awaits_local_repair(self) -> bool:
        """After a silent failure only we can start the bypass. Flooding and solving would hold that up."""
        bus, fib = self._bus, self._bus.fib.value
        if not fib.connected or fib.programmed is None:
            return False
        with_carrier = {name for name, each in (bus.interfaces.value or {}).items() if each.up}
        dead = {name for name, link in bus.own_links.value.items() if not link.usable}
        in_use = {name for name, link in fib.programmed.view.own_links.items() if link.usable}
        return bool(dead & with_carrier & in_use)

    def _end_head_start(self, _: float) -> float:
        if self._held_since < NEVER and not self._awaits_local_repair():
            self._advertiser.wake()
        return NEVER

    def _build_view(self, now: float) -> float:
        bus = self._bus
        old, records = bus.view.value, bus.records.value
        view = build_view(self._me, records, bus.own_links.value, old, bus.orders.value)
        if view is not None and view is not old:
            for event in describe_changes(old, view, records, now) if old else ():
                bus.announce(event)
            bus.view.publish(view)
        return NEVER
