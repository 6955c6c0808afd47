"""An agent's gNMI streams of counters and routes, and the traffic behind the counters."""

from collections.abc import Iterable, Iterator

from dsdn_agent.bus import Bus
from dsdn_agent.local_state.core import LocalState
from dsdn_agent.local_state.counters import Sample
from dsdn_agent.local_state.demand import FALL, MARGIN, RISE, SMALLEST_CHANGE_BPS
from dsdn_agent.local_state.foreign import COUNTING_ERROR, FALL_STEPS, STEP
from dsdn_agent.local_state.prefix_core import StaticPrefixes
from dsdn_agent.model.fib import GROUPS, NEXT_HOPS, Kind, Table
from dsdn_agent.statedb.state_file import StoredState
from dsdn_core.ids import router_key
from dsdn_sim.dst.hardware import CAPACITY_BPS, Box
from dsdn_sim.dst.runtime import SimulatedRuntime


class RouteStream:
    """The router has a route for each of its prefixes, and takes a moment to say so."""

    def __init__(self, bus: Bus, runtime: SimulatedRuntime) -> None:
        self._runtime = runtime
        self._core = StaticPrefixes(bus, runtime, self._watch)

    def _watch(self, _: Iterable[str] | None) -> None:
        self._runtime.after(self._runtime.wait(), self._core.answered, frozenset())


class CounterStream:
    def __init__(self, box: Box, bus: Bus, runtime: SimulatedRuntime, stored: StoredState) -> None:
        self._box = box
        self._synced = False
        self._core = LocalState(bus, runtime, stored.rates(), stored.foreign_bps)
        runtime.repeat(self._sample)

    def _sample(self, now: float) -> float:
        box = self._box
        if box.router.stopped:
            self._synced = False
            self._core.counters_lost("the router is stopped")
        else:
            forwarded = [(index, box.octets[index]) for index in box.router.tables[NEXT_HOPS]]
            sent = [(name, box.octets[name]) for name in box.plugs]
            self._core.counters_sampled(Sample(box.counted_at, sent, (), forwarded), now)
            if not self._synced:
                self._synced = True
                self._core.counters_synced(now)
        return now + box.config.demand.interval_s


def send_traffic(box: Box, others: Iterable[Box]) -> None:
    """Counts the box's demand on the next hops that its FIB has now, and its foreign traffic. Repeats."""
    seconds, tables = box.config.demand.interval_s, box.router.tables
    for other in others:
        for name, instance in box.config.class_instances.items():
            bps = box.demand.get((router_key(other.name), name), 0)
            group = tables[GROUPS].get(tables[Table(Kind.PREFIX, instance)].get(other.prefix))
            members = group.members if group and bps else ()
            for index, weight in members:
                octets = int(bps * seconds / 8 * weight / sum(each for _, each in members))
                box.octets.update({index: octets, tables[NEXT_HOPS][index].interface: octets})
    for name, plug in box.plugs.items():
        box.octets[name] += int(plug.foreign_bps * seconds / 8)
    box.counted_at = box.clock.now
    box.clock.after(seconds, send_traffic, box, others)


def mismeasured(box: Box, bus: Bus, island: Iterable[Box]) -> Iterator[str]:
    """What the box advertises that its damping cannot explain."""
    reachable = {router_key(each.name) for each in island}
    for flow, bps in box.demand.items():
        advertised = bus.demand.value.get(flow, 0)
        least, most = (bps - SMALLEST_CHANGE_BPS) / RISE, MARGIN * (bps + SMALLEST_CHANGE_BPS) / FALL
        if flow[0] in reachable and not least <= advertised <= most:
            yield f"{box.name} advertises {advertised} for a demand of {bps}"
    for name in bus.own_links.value:
        bps, advertised = box.plugs[name].foreign_bps, bus.foreign.value.get(name, 0)
        # Beside much traffic of our own, it is lost in the error of counting.
        least = bps if bps > COUNTING_ERROR * sum(box.demand.values()) else 0
        if not least <= advertised <= bps + (FALL_STEPS + 1) * STEP * CAPACITY_BPS:
            yield f"{box.plugs[name]} advertises {advertised} for foreign traffic of {bps}"
