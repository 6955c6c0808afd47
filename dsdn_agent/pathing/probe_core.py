"""Probes the paths that are programmed, and tells Pathing which of them drop packets."""

from collections.abc import Callable, Iterable
from typing import Protocol

from dsdn_agent.bus import Bus
from dsdn_agent.model.routing import FailedPaths, Routing
from dsdn_agent.model.view import Hops, View
from dsdn_agent.pacing import NEVER
from dsdn_agent.pathing.probes import Prober
from dsdn_agent.runtime import Runtime

# Probing waits for routes to rest, which keeps it out of the way of convergence.
FOLLOW_DELAY = 0.25
MOST_NOTED = 10


class ProbeSender(Protocol):
    def send(self, view: View, hops: Hops) -> bool:
        """False if there is no way to address a probe, which is no fault of the path."""

    def returned(self) -> Iterable[Hops]:
        """Replies wait until a decision needs them."""

    def keep_only(self, is_watched: Callable[[Hops], bool]) -> None: ...

    def close(self) -> None:
        """Until the next `send`."""


class PathProbes:
    def __init__(self, bus: Bus, runtime: Runtime, sender: ProbeSender) -> None:
        self._bus = bus
        self._sender = sender
        self._prober = Prober(bus.config.value.probes)
        self._routing: Routing | None = None
        self._follow_at = NEVER
        runtime.repeat(self._step, bus.config, bus.fib)

    def _step(self, now: float) -> float:
        config, programmed = self._bus.config.value.probes, self._bus.fib.value.programmed
        if not config.enabled or programmed is None:
            if self._routing:
                self._stop()
            return NEVER
        prober = self._prober
        prober.config = config
        if programmed is not self._routing:
            self._follow_at = min(self._follow_at, now + FOLLOW_DELAY)
            if now < self._follow_at:
                return self._follow_at
            self._routing = programmed
            prober.follow(programmed)
            self._sender.keep_only(prober.watches)
        self._follow_at = NEVER
        for hops in self._sender.returned():
            prober.returned(hops)
        for hops in prober.poll(now):
            if not self._sender.send(programmed.view, hops):
                prober.returned(hops)
        self._publish(programmed.view, prober.failed)
        return prober.deadline

    def _stop(self) -> None:
        self._routing, self._prober = None, Prober(self._bus.config.value.probes)
        self._sender.close()
        self._bus.failed_paths.publish(FailedPaths())
        self._bus.report("probes", "fib", [])

    def _publish(self, view: View, failed: FailedPaths) -> None:
        bus, before, links = self._bus, self._bus.failed_paths.value, view.topology.links
        if failed == before:
            return

        def spelt(hops: Hops) -> str:
            return " > ".join([view.me, *(links[key].target for key in hops)])

        for hops in sorted(failed.paths - before.paths)[:MOST_NOTED]:
            bus.note("probe", f"probes do not return on {spelt(hops)}")
        for hops in sorted(before.paths - failed.paths)[:MOST_NOTED]:
            if links.keys() >= set(hops):
                bus.note("probe", f"probes return again on {spelt(hops)}")
        shortest = min(failed.paths, key=lambda hops: (len(hops), hops), default=None)
        bus.report("probes", "fib", [_problem(view, shortest, spelt(shortest))] if shortest else [])
        bus.failed_paths.publish(failed)


def _problem(view: View, hops: Hops, spelt: str) -> str:
    first = view.topology.links[hops[0]]
    return f"probes do not return on {spelt}, which leaves by {first.interface}; `dsdn ping` names the hop"
