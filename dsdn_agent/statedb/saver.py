"""When the state file is written."""

from collections.abc import Callable
from functools import partial

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.model.local import Intent
from dsdn_agent.pacing import NEVER, TokenBucket
from dsdn_agent.runtime import Runtime
from dsdn_agent.statedb.state_file import StoredState

SAVE_RETRY_SECONDS = 5.0
# Demand may change every second, which would wear out a router's flash.
DEMAND_SAVE_SECONDS = 60.0
DEMAND_SAVE_BURST = 60

# Returns what went wrong, if anything.
Save = Callable[[StoredState], str | None]


class Saver:
    """Links, edge ports and intent are saved at once, and measurements alone at a slow pace."""

    def __init__(
        self, bus: Bus, runtime: Runtime, stored: StoredState, save: Save, solver_version: Topic[int]
    ) -> None:
        self._bus = bus
        self._runtime = runtime
        self._stored = stored
        self._save = save
        self._solver_version = solver_version
        # What was last handed to the disk, whether or not the disk took it.
        self._state = self._urgent_state()
        self._measured: object = stored.rates(), stored.foreign_bps
        self._pace = TokenBucket(1 / DEMAND_SAVE_SECONDS, DEMAND_SAVE_BURST)
        self._retry_at = NEVER
        self._saving = Topic(False)
        runtime.repeat(
            self._step,
            *(bus.own_links, bus.edge_ports, bus.intent),
            *(bus.demand, bus.foreign, solver_version, self._saving),
        )

    def _urgent_state(self) -> object:
        bus = self._bus
        return bus.own_links.value, bus.edge_ports.value, bus.intent.value, self._solver_version.value

    def _step(self, now: float) -> float:
        bus = self._bus
        measured = bus.demand.value, bus.foreign.value
        if self._saving.value:
            return NEVER
        if self._urgent_state() == self._state:
            due = min(self._retry_at, NEVER if measured == self._measured else self._pace.ready_at)
            if now < due:
                return due
            if now >= self._pace.ready_at:
                self._pace.spend(now)
        self._state, self._measured, intent = self._urgent_state(), measured, bus.intent.value
        links = list(bus.own_links.value.values())
        state = self._stored.updated(links, bus.demand.value, intent, self._solver_version.value)
        state.foreign_bps, state.edge_ports = dict(bus.foreign.value), dict(bus.edge_ports.value)
        self._saving.publish(True)
        self._runtime.compute(partial(self._save, state), partial(self._saved, intent))
        return NEVER

    def _saved(self, intent: Intent, error: str | None) -> None:
        bus = self._bus
        bus.warn("state file", "host", [f"{error}; a restart would lose the latest changes"] if error else [])
        self._retry_at = bus.clock() + SAVE_RETRY_SECONDS if error else NEVER
        if not error:
            bus.stored_intent.publish(intent)
        self._saving.publish(False)
