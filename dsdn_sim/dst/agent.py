"""One life of an agent: the daemon's own cores and bus, with stand-ins for its sockets."""

from collections.abc import Callable, Iterable
from functools import lru_cache

from dsdn_agent.bus import Bus
from dsdn_agent.health.core import HealthMonitor
from dsdn_agent.model.local import Intent
from dsdn_agent.model.view import Hops, View
from dsdn_agent.pathing.core import Answered, Pathing
from dsdn_agent.pathing.probe_core import PathProbes
from dsdn_agent.policy.book import PolicyBook
from dsdn_agent.policy.stored import StoredPolicies
from dsdn_agent.statedb.core import StateDb
from dsdn_agent.statedb.intents import combined
from dsdn_agent.statedb.state_file import StoredState
from dsdn_core.proto.solver_pb2 import SolveRequest, SolveResponse
from dsdn_sim.dst.exchange import Sockets
from dsdn_sim.dst.hardware import Box
from dsdn_sim.dst.packets import Packets
from dsdn_sim.dst.programmer import Session
from dsdn_sim.dst.rules import Rules
from dsdn_sim.dst.runtime import SimulatedRuntime
from dsdn_sim.dst.telemetry import CounterStream, RouteStream
from te_solver import solve
from te_solver.wire import from_request, to_response


class Agent:
    def __init__(self, box: Box, packets: Packets) -> None:
        self._box = box
        self._runtime = runtime = SimulatedRuntime(box.clock, lambda: bool(box.busy))
        self.bus = bus = Bus(box.config, lambda: box.clock.now)
        stored = box.disk or StoredState(router_id=box.name)
        RouteStream(bus, runtime)
        if box.measures:
            CounterStream(box, bus, runtime, stored)
            HealthMonitor(bus, runtime, "simulated", stored.edge_ports)
        self.traffic_changed()
        self.session = Session(box, bus, runtime, packets)
        self.sockets = box.listener = Sockets(box, bus, runtime, stored.own_links())
        StateDb(bus, runtime, stored, self._save)
        verifier = trust.verifier if (trust := self.sockets.core.trust) else None
        self.policies = PolicyBook(
            bus, runtime, box.policy_disk, self._save_policies, verifier, lambda: box.clock.now
        )
        self.pathing = Pathing(bus, runtime, _Solver(box, runtime))
        PathProbes(bus, runtime, _Probes(box, runtime))
        Rules(box, bus, runtime, self.session)

    @property
    def intent(self) -> Intent:
        return combined(self.bus.intent.value, self.bus.requested_intent.value)

    def intend(self, intent: Intent) -> None:
        self.bus.requested_intent.publish(intent)

    def knows_to_sign(self, router: str) -> bool:
        trust = self.sockets.core.trust
        return trust is not None and router in trust.verifier.signers

    def traffic_changed(self) -> None:
        """Measuring takes many seconds to settle, so most schedules hand over its result."""
        box = self._box
        if not box.measures:
            self.bus.demand.publish(box.demand)
            self.bus.foreign.publish(
                {name: each.foreign_bps for name, each in box.plugs.items() if each.foreign_bps}
            )

    def kill(self) -> None:
        self._runtime.stopped = True
        self._box.listener = None
        self.sockets.close_all()
        self.session.disconnect()

    def _save(self, state: StoredState) -> None:
        self._box.disk = state

    def _save_policies(self, state: StoredPolicies) -> None:
        self._box.policy_disk = state


class _Solver:
    def __init__(self, box: Box, runtime: SimulatedRuntime) -> None:
        self._box = box
        self._runtime = runtime
        self._call: Answered | None = None

    def ask(self, request: SolveRequest, answered: Answered) -> None:
        self._call = answered
        seconds = self._box.clock.jitter(1.0 if self._box.solver_slow else 0.03)
        self._runtime.after(seconds, self._answer, request, answered)

    def cancel(self) -> None:
        self._call = None

    def _answer(self, request: SolveRequest, answered: Answered) -> None:
        if answered is self._call:
            answered("cannot connect" if self._box.solver_stopped else _solve(request.SerializeToString()))


@lru_cache(maxsize=256)
def _solve(request: bytes) -> SolveResponse:
    """A placement is a pure function of its request, and a repaired network asks what it asked before."""
    return to_response(solve(*from_request(SolveRequest.FromString(request)), threads=1))


class _Probes:
    """A probe returns if each cable of its path passes it, there and back."""

    def __init__(self, box: Box, runtime: SimulatedRuntime) -> None:
        self._box = box
        self._runtime = runtime
        self._returned: list[Hops] = []

    def send(self, view: View, hops: Hops) -> bool:
        box, seconds = self._box, 0.0
        for key in hops:
            plug = box.plugs[view.topology.links[key].interface]
            there, back = plug.crossing(box.clock), plug.far.crossing(box.clock)
            if there is None or back is None or (plug.drops_transit and box is not self._box):
                return True
            box, seconds = plug.far.node, seconds + there + back
        self._runtime.after(seconds, self._returned.append, hops)
        return True

    def returned(self) -> Iterable[Hops]:
        returned = self._returned.copy()
        self._returned.clear()
        return returned

    def keep_only(self, is_watched: Callable[[Hops], bool]) -> None:
        self._returned[:] = filter(is_watched, self._returned)

    def close(self) -> None:
        self._returned.clear()
