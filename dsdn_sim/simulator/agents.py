"""Every router's agent on a virtual clock: the real flooder and solve schedule, with modelled delays."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dsdn_agent.exchange.flooding import Flooder
from dsdn_agent.model import nsu
from dsdn_agent.model.view import View
from dsdn_agent.pacing import NEVER
from dsdn_agent.pathing.schedule import SolveSchedule
from dsdn_core.proto.exchange_pb2 import Frame
from dsdn_sim.clock import Clock
from dsdn_sim.simulator.delays import Delays
from dsdn_sim.simulator.events import Noticing, Step
from dsdn_sim.simulator.fleet import Condition, Fleet, Views
from dsdn_sim.simulator.forwarding import Backups, Bypasses, Fib
from dsdn_sim.simulator.routes import Floats, Paths, Routes
from dsdn_sim.simulator.solutions import Solution, Solver, Staleness, backups_in, choose_bypass

# A timer further off than this is a refresh, which changes no view.
_IDLE_SECONDS = 30

# For each dead link, its bypass from each time on.
History = dict[int, list[tuple[float, Paths]]]


class Programmed(NamedTuple):
    """What a router's FIB was made from."""

    view: View
    solution: Solution


class _Write(NamedTuple):
    """A router's routes from a time on: the solution's, but for the flows that are stale."""

    at_s: float
    solution: Solution
    stale: Staleness
    # The flows with no path left are in one of these.
    rerouted: Routes | None
    mended: dict[int, Paths]


@dataclass(eq=False)
class _Agent:
    index: int
    flooder: Flooder
    schedule: SolveSchedule
    # The state of its own links and demand, as far as it has noticed.
    links: Condition
    view: View
    solution: Solution
    programmed: Programmed
    peers: set[int] = field(default_factory=set)
    solving: View | None = None
    wake_at: float = NEVER
    busy_until: float = 0.0
    # When its view last changed, the solver last answered, and it last finished programming an answer.
    heard_at: float = -NEVER
    solved_at: float = -NEVER
    done_at: float = -NEVER


class Progress(NamedTuple):
    """Seconds from an event, for each router. NaN for what it has not done since."""

    heard: Floats
    solved: Floats
    done: Floats


class Agents:
    def __init__(
        self, fleet: Fleet, solver: Solver, delays: Delays, clock: Clock, views: Views, fib: Fib
    ) -> None:
        self._fleet, self._solver, self._delays, self._clock, self._fib = fleet, solver, delays, clock, fib
        self._condition = views.condition
        self._noticed_at: dict[int, float] = dict.fromkeys((nsu.LINKS, nsu.DEMAND), 0.0)
        self._sessions = [0] * len(fleet.link_keys)
        self._arrives_at = [0.0] * len(fleet.link_keys)
        self._bypasses: History = {}
        self._stale: dict[tuple[str, str], Staleness] = {}
        self._writes: dict[int, list[_Write]] = {}
        self.settle(views)

    def settle(self, views: Views) -> None:
        """Starts from a converged network. Its NSUs are taken as known, so the flooders hold only news."""
        self._views = views
        self._agents = []
        for index, name in enumerate(self._fleet.network.names):
            view, schedule = views.of(index), SolveSchedule()
            schedule.should_solve(view, 0, self._clock.now - self._fleet.config.te.demand_pace_s)
            schedule.finished()
            solution = self._solver.solve(view)
            flooder = Flooder(name, 1, lambda: 0.0, self._fleet.read_body)
            agent = _Agent(
                index, flooder, schedule, views.condition, view, solution, Programmed(view, solution)
            )
            self._agents.append(agent)
            for link in self._fleet.leaving[index]:
                if views.condition.up[link]:
                    agent.peers.add(link)
                    flooder.peer_up(str(link))
                    flooder.next_frame(str(link), 0)

    def play(self, step: Step, noticing: Noticing) -> None:
        """Schedules the routers' noticing of a step."""
        before, after, strategy = self._condition, step.condition, self._fleet.config.te.bypass
        self._condition = after
        for link in np.flatnonzero(before.up & ~after.up).tolist():
            self._bypasses[link] = [(step.at_s + noticing.failover_s, self.bypass(link, strategy))]
        for link in np.flatnonzero(after.up & ~before.up).tolist():
            self._bypasses.pop(link, None)
        self._schedule_notice(nsu.LINKS, step.at_s + noticing.hold_s + noticing.detect_s, before, after)
        if noticing.counters_s:
            self._schedule_notice(nsu.DEMAND, step.at_s + noticing.counters_s, before, after)

    def _schedule_notice(self, part: int, time: float, before: Condition, after: Condition) -> None:
        record = self._fleet.record
        changed = [
            a for a in self._agents if record(a.index, part, before).raw != record(a.index, part, after).raw
        ]
        if changed:
            self._noticed_at[part] = max(self._noticed_at[part], time)
            self._clock.at(self._noticed_at[part], partial(self._notice, changed, part, after))

    def _notice(self, agents: list[_Agent], part: int, condition: Condition) -> None:
        for agent in agents:
            agent.flooder.advertise({part: self._fleet.record(agent.index, part, condition).raw})
            if part == nsu.LINKS:
                agent.links = condition
                self._update_peers(agent)
        for agent in agents:
            self._react(agent)

    def _update_peers(self, agent: _Agent) -> None:
        for link in self._fleet.leaving[agent.index]:
            if agent.links.up[link] and link not in agent.peers:
                agent.peers.add(link)
                agent.flooder.peer_up(str(link))
            elif not agent.links.up[link] and link in agent.peers:
                agent.peers.remove(link)
                agent.flooder.peer_down(str(link))
                self._sessions[link] += 1

    def _deliver(self, link: int, session: int, frame: Frame) -> None:
        if self._sessions[link] == session and self._condition.up[link]:
            agent = self._agents[self._fleet.network.links[link].target]
            version = agent.flooder.database.version
            agent.flooder.receive(str(self._fleet.reverse[link]), frame, self._clock.now)
            if agent.flooder.database.version != version:
                self._react(agent)
            else:
                self._send(agent)

    def _react(self, agent: _Agent) -> None:
        now = self._clock.now
        agent.flooder.poll(now)
        view = self._views.of(agent.index, agent.flooder.database.records, agent.links)
        old, agent.view = agent.view, view
        if view.digest != old.digest:
            agent.heard_at = now
        if (view.topology.fingerprint, view.own_links) != (old.topology.fingerprint, old.own_links):
            self._program(agent, self._clock.draw(self._delays.repair_ms))
        self._send(agent)
        self._consider_solving(agent)

    def _send(self, agent: _Agent) -> None:
        clock = self._clock
        for link in sorted(agent.peers):
            while agent.flooder.has_frame(peer := str(link)) and (
                frame := agent.flooder.next_frame(peer, clock.now)
            ):
                delay = self._fleet.network.links[link].delay_ms / 1000 + clock.draw(self._delays.hop_ms)
                self._arrives_at[link] = max(self._arrives_at[link], clock.now + delay)
                clock.at(self._arrives_at[link], partial(self._deliver, link, self._sessions[link], frame))
        self._wake(agent, agent.flooder.deadline, _IDLE_SECONDS)

    def _wake(self, agent: _Agent, deadline: float, within: float = NEVER) -> None:
        def wake() -> None:
            agent.wake_at = NEVER
            self._react(agent)

        if deadline < min(agent.wake_at, self._clock.now + within):
            agent.wake_at = deadline
            self._clock.at(max(deadline, self._clock.now), wake)

    def _consider_solving(self, agent: _Agent) -> None:
        clock = self._clock
        if agent.schedule.should_solve(agent.view, self._fleet.config.te.demand_pace_s, clock.now):
            agent.solving = agent.view
            clock.at(
                clock.now + clock.draw(self._delays.compute_ms), partial(self._answer, agent, agent.view)
            )
        self._wake(agent, agent.schedule.deadline)

    def _answer(self, agent: _Agent, asked: View) -> None:
        if agent.solving is asked:
            agent.schedule.finished()
            agent.solution, agent.solved_at = self._solver.solve(asked), self._clock.now
            agent.done_at = self._program(agent, self._clock.draw(self._delays.program_ms))
            self._consider_solving(agent)

    def _program(self, agent: _Agent, takes: float) -> float:
        """The latest solution, repaired to fit the present view. Returns when it is in the FIB."""
        agent.busy_until = time = max(agent.busy_until, self._clock.now + takes)
        view, solution = agent.view, agent.solution
        stale = self._staleness(solution, view)
        rerouted = stale.rerouted(agent.index, view)
        mended = stale.repaired(agent.index, view) if rerouted is None else {}
        self._writes.setdefault(agent.index, []).append(_Write(time, solution, stale, rerouted, mended))
        for link in self._fleet.leaving[agent.index]:
            if history := self._bypasses.get(link):
                since, present = history[-1]
                paths = choose_bypass(
                    self._fleet, solution, view, link, self._fleet.config.te.bypass, present
                )
                if paths != present:
                    history.append((max(time, since), paths))
        self._clock.at(time, partial(setattr, agent, "programmed", Programmed(view, solution)))
        return time

    def flush(self) -> None:
        """Hands the FIB what has been programmed: every router's first write at once, then its second."""
        for turn in range(max(map(len, self._writes.values()), default=0)):
            writes = {router: each[turn] for router, each in self._writes.items() if turn < len(each)}
            times = np.zeros(len(self._agents))
            times[list(writes)] = [write.at_s for write in writes.values()]
            repairs = {flow: paths for write in writes.values() for flow, paths in write.mended.items()}
            # The routers that take their routes from each table. Of a flow's tables, the first holds.
            users = {Routes.of(repairs, list(repairs.values())): list(writes)}
            for router, write in writes.items():
                if write.rerouted is not None:
                    users.setdefault(write.rerouted, []).append(router)
            for router, write in writes.items():
                users.setdefault(write.stale.thinned, []).append(router)
            for router, write in writes.items():
                users.setdefault(write.solution.routes, []).append(router)
            self._install(users, times)
        self._writes.clear()

    def _install(self, users: dict[Routes, list[int]], times: Floats) -> None:
        sources = self._fleet.flows.sources
        waiting = np.ones(len(sources), np.bool_)
        for table, routers in users.items():
            uses = np.bincount(routers, minlength=len(times)) > 0
            rows = np.flatnonzero((uses[sources] & waiting)[table.flows])
            waiting[table.flows[rows]] = False
            rows = self._fib.differing(table, rows)
            self._fib.install(times[sources[table.flows[rows]]], table, rows)

    def _staleness(self, solution: Solution, view: View) -> Staleness:
        key = solution.view.digest, view.digest
        if key not in self._stale:
            if len(self._stale) > 32:
                self._stale.clear()
            self._stale[key] = Staleness(self._fleet, solution, view)
        return self._stale[key]

    def bypass(self, link: int, strategy: str) -> Paths:
        """What is installed for a link now, had its router this strategy."""
        view, solution = self._agents[self._fleet.network.links[link].source].programmed
        return choose_bypass(self._fleet, solution, view, link, strategy)

    def backups(self) -> Backups:
        """The headends' backup groups as they are now."""
        return backups_in(self._fleet, [agent.programmed.view for agent in self._agents].__getitem__)

    @property
    def bypass_history(self) -> History:
        return self._bypasses

    def progress(self, since: float) -> Progress:
        times = np.array([(agent.heard_at, agent.solved_at, agent.done_at) for agent in self._agents]) - since
        return Progress(*np.where(times >= 0, times, np.nan).T)


def epochs(history: History, start: float, end: float) -> list[tuple[float, Bypasses]]:
    """The bypasses in force from each time in a window at which any changes."""
    times = sorted(
        {start, *(time for changes in history.values() for time, _ in changes if start < time <= end)}
    )
    return [
        (now, {link: paths for link, changes in history.items() for time, paths in changes if time <= now})
        for now in times
    ]
