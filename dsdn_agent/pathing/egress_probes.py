"""Echoes to each egress, which test what a labelled probe turns back before.

The kernel routes an echo into dSDN like any packet. It leaves its labels at the egress, passes that kernel,
and the answer takes the same steps back.
"""

from collections.abc import Iterable, Mapping
from typing import Protocol

from dsdn_agent.bus import Bus
from dsdn_agent.model.nsu import health_of
from dsdn_agent.pacing import NEVER
from dsdn_agent.pathing.probes import ProbeSchedule, Timing
from dsdn_agent.runtime import Runtime
from dsdn_core.text import some

# Echoes share the default class with traffic, so many must be lost in a row.
TIMING = Timing(interval=2.5, tries=8, retry=0.4, timeout=0.7, shortest_tick=1.0)
LIST_SECONDS = 1.0
MOST_NAMED = 3


class EchoSender(Protocol):
    def send_echo(self, address: str) -> None: ...

    def answered(self) -> Iterable[str]: ...


def egress_addresses(bus: Bus) -> dict[str, str]:
    """The router of each address that should answer, in the families that we have an address of."""
    own, view = bus.health.value, bus.view.value
    if own is None or view is None or not own.echo_addresses:
        return {}
    families = {":" in address for address in own.echo_addresses}
    healths = {name: health_of(name, bus.records.value) for name in view.topology.routers}
    silent = {name for health in healths.values() if health for name in health.silent_neighbors}
    if routing := bus.routing.value:
        silent.update(routing.may_discard.get(bus.config.value.default_class, ()))
    return {
        address: name
        for name, health in healths.items()
        if health and name != view.me and name not in silent
        for address in health.echo_addresses
        if (":" in address) in families
    }


class EgressProbes:
    def __init__(self, bus: Bus, runtime: Runtime, sender: EchoSender) -> None:
        self._bus = bus
        self._sender = sender
        self._schedule: ProbeSchedule[str] = ProbeSchedule()
        self._routers: Mapping[str, str] = {}
        self._list_at = -NEVER
        runtime.repeat(self._step, bus.config)

    def _step(self, now: float) -> float:
        schedule, config = self._schedule, self._bus.config.value.probes
        if now >= self._list_at:
            self._list_at = now + LIST_SECONDS
            self._routers = egress_addresses(self._bus) if config.enabled and config.egress else {}
            schedule.watch(self._routers.keys())
        for address in self._sender.answered():
            schedule.returned(address)
        for address in schedule.due(TIMING, now):
            self._sender.send_echo(address)
        self._bus.report("egress probes", "fib", [self._problem()] if schedule.lost else [])
        return min(schedule.deadline, now + LIST_SECONDS if schedule.lost else now + TIMING.interval)

    def _problem(self) -> str:
        lost = sorted(f"{self._routers[address]} at {address}" for address in self._schedule.lost)
        return (
            f"echoes get no answer from {some(lost, MOST_NAMED)}; if `dsdn ping` finds the "
            "paths sound, look at `ip route get`, the rules and the firewall, here and there"
        )
