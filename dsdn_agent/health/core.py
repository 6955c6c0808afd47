"""Looks over the router once a second, and decides what its flooded health says."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Generic, TypeVar

from dsdn_agent.bus import Bus
from dsdn_agent.health import audits
from dsdn_agent.health.edge_ports import EdgePorts
from dsdn_agent.health.links import report_links
from dsdn_agent.health.progress import is_topology_settled, unplaced_bps
from dsdn_agent.model.local import AdjacencyState, EdgePort
from dsdn_agent.model.nsu import Health, Problem
from dsdn_agent.runtime import Runtime
from dsdn_core import limits

Key = TypeVar("Key", bound=Hashable)

AUDIT_SECONDS = 1.0
# What passes sooner is not worth an update to every router.
FLOOD_AFTER_SECONDS = 0.9
# Longer than a start takes to hear of every router, and than the kernel takes over a change of address.
AUDIT_PATIENCE_SECONDS = 2.5
STUCK_SECONDS = 3.0


class Lasting(Generic[Key]):
    """Passes only what has been there at every look for some time."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._since: dict[Key, float] = {}

    def of(self, present: Iterable[Key], now: float) -> list[Key]:
        self._since = {each: self._since.get(each, now) for each in present}
        return [each for each, since in self._since.items() if now >= since + self._seconds]


class HealthMonitor:
    def __init__(self, bus: Bus, runtime: Runtime, version: str, edge_ports: Mapping[str, EdgePort]) -> None:
        """`edge_ports` are those from before a restart."""
        bus.edge_ports.publish(edge_ports)
        self._bus = bus
        self._version = version
        self._audits = audits.Audits(bus)
        self._edge_ports = EdgePorts(bus)
        self._warnings: Lasting[str] = Lasting(AUDIT_PATIENCE_SECONDS)
        self._sources: Lasting[str] = Lasting(FLOOD_AFTER_SECONDS)
        self._unsettled: Lasting[Problem] = Lasting(STUCK_SECONDS)
        runtime.repeat(self._step, bus.problems, bus.warnings, bus.forget_requests)

    def _step(self, now: float) -> float:
        bus = self._bus
        bus.warn("audits", "config", self._warnings.of(self._audits.warnings(), now))
        report_links(bus)
        self._edge_ports.look(now)

        reports = {source: each for source, each in bus.problems.value.items() if each}
        problems = [each for source in self._sources.of(reports, now) for each in reports[source]]
        stuck = self._unsettled.of(self._unfinished(), now)
        adjacencies = (bus.adjacencies.value or {}).values()
        silent = {
            each.peer.router
            for each in adjacencies
            if each.peer and each.fault and each.state is AdjacencyState.GRACE
        }
        bus.health.publish(
            Health(
                version=self._version,
                problems=_within_limits(problems + (stuck if _only_config(problems) else [])),
                warnings=_within_limits(bus.all_warnings()),
                unplaced_bps=int(float(f"{unplaced_bps(bus):.0e}")),
                echo_addresses=self._audits.echo_addresses(),
                forget=bus.forget_requests.value,
                silent_neighbors=tuple(sorted(silent)[: limits.MAX_PROBLEMS]),
            )
        )
        return now + AUDIT_SECONDS

    def _unfinished(self) -> list[Problem]:
        """That all is programmed is never flooded: every router would say so after every change."""
        bus = self._bus
        view, placement = bus.view.value, bus.placement.value
        if is_topology_settled(bus):
            return []
        if view is None:
            return [Problem("view", "the agent is still starting")]
        if view.missing:
            return [Problem("view", f"the state of {min(view.missing)} has not all arrived")]
        if placement is None or placement.topology_fingerprint != view.topology.fingerprint:
            return [Problem("placement", "its solver has not answered for the present topology")]
        return [Problem("fib", "it has not finished programming the present topology")]


def _only_config(problems: list[Problem]) -> bool:
    return all(each.stage == "config" for each in problems)


def _within_limits(problems: list[Problem]) -> tuple[Problem, ...]:
    # Those of the config go last, since they fail no check.
    first = sorted(problems, key=lambda each: each.stage == "config")[: limits.MAX_PROBLEMS]
    # A path may hold bytes that are not UTF-8, which protobuf refuses.
    return tuple(
        Problem(stage, text.encode(errors="backslashreplace").decode()[: limits.MAX_PROBLEM_CHARACTERS])
        for stage, text in first
    )
