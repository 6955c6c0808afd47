"""Watches one agent's bus: logs its events, and holds it to the rules that concern its router alone."""

from collections.abc import Callable, Mapping
from typing import Any

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.model.fib import GROUPS, LABELS, NEXT_HOPS
from dsdn_agent.model.local import OwnLink
from dsdn_agent.model.nsu import LINKS, Records
from dsdn_sim.dst.hardware import Box
from dsdn_sim.dst.programmer import Session
from dsdn_sim.dst.runtime import LATENCIES, LONGEST_WAIT, SimulatedRuntime
from dsdn_sim.dst.violation import ViolationError

# Two steps and a write, each at its slowest, and less than a plan takes on a busy router.
BYPASS_SECONDS = 4 * LONGEST_WAIT * max(LATENCIES)
# The boot id of a forged NSU, and the counter of a forged command. True boot ids are odd.
LIE = 1000


class Rules:
    def __init__(self, box: Box, bus: Bus, runtime: SimulatedRuntime, session: Session) -> None:
        self._box = box
        self._bus = bus
        self._runtime = runtime
        self._session = session
        self._times_emptied = box.router.times_emptied
        self._links: Mapping[str, OwnLink] = bus.own_links.value
        self._link_changes = 0
        _Watcher(bus.news_count, self._log_news)
        _Watcher(bus.routing, self._log_routing)
        _Watcher(bus.advertisement, self._check_labels)
        _Watcher(bus.own_links, self._links_changed)
        _Watcher(bus.foreign, self._check_foreign)
        self._records: Records = {}
        if not box.config.insecure:
            _Watcher(bus.records, self._check_records)
            _Watcher(bus.view, self._check_commands)

    def _log_news(self) -> None:
        while self._bus.news:
            self._box.clock.note(f"{self._box.name}: {self._bus.news.popleft().text}")

    def _log_routing(self) -> None:
        if routing := self._bus.routing.value:
            self._box.clock.note(
                f"{self._box.name} has routes for {routing.view.digest}, final: {routing.final}"
            )

    def _check_labels(self) -> None:
        """A router that has lost entries under this agent is an excuse: the agent may not know yet."""
        router = self._box.router
        lists_links = self._bus.advertisement.value.get(LINKS) is not None
        if lists_links and router.blameless and router.times_emptied == self._times_emptied:
            for name, link in self._bus.own_links.value.items():
                if link.advertised and not router.is_core(name):
                    raise ViolationError(f"{self._box.name} advertises {name}, and has no label for it")

    def _check_foreign(self) -> None:
        for name in self._bus.foreign.value:
            if not self._box.plugs[name].foreign_bps:
                raise ViolationError(f"{self._box.plugs[name]} takes dSDN's own traffic for foreign")

    def _check_records(self) -> None:
        before, self._records = self._records, self._bus.records.value
        for key, record in self._records.items():
            if record.boot_id == LIE:
                raise ViolationError(f"{self._box.name} believes a forged NSU of {record.origin}")
            if key in before and record.version < before[key].version:
                raise ViolationError(f"{self._box.name} goes back to an older NSU of {record.origin}")

    def _check_commands(self) -> None:
        view, orders = self._bus.view.value, self._bus.orders.value
        counters = [each.counter for each in orders.in_force.values()] if orders else []
        if LIE in counters or (view and view.switch.counter == LIE):
            raise ViolationError(f"{self._box.name} obeys a forged command")

    def _links_changed(self) -> None:
        before, self._links = self._links, self._bus.own_links.value
        self._link_changes += 1
        if self._session.connection and self._session.core.wanted:
            for name, link in self._links.items():
                if (
                    not link.usable
                    and name in before
                    and before[name].usable
                    and self._skips_its_bypass(link)
                ):
                    state = self._session.connection, self._link_changes
                    self._runtime.after(BYPASS_SECONDS, self._check_bypass, link, state)

    def _check_bypass(self, link: OwnLink, state: object) -> None:
        unchanged = state == (self._session.connection, self._link_changes)
        if unchanged and self._box.router.blameless and self._skips_its_bypass(link):
            raise ViolationError(f"{self._box.name} is late to start the bypass of {link.interface}")

    def _skips_its_bypass(self, link: OwnLink) -> bool:
        """The link's label leads onto the link itself, though a bypass is installed."""
        tables = self._box.router.tables
        group = tables[GROUPS].get(tables[LABELS].get(link.protected_label))
        if group is None or not group.backup:
            return False
        return bool(tables[NEXT_HOPS][group.members[0][0]].interface == link.interface)


class _Watcher:
    """Acts at the very moment of a change, and draws no random number, so it changes no schedule."""

    def __init__(self, topic: Topic[Any], act: Callable[[], None]) -> None:
        self._act = act
        topic.subscribers[self] = None

    def wake(self) -> None:
        self._act()
