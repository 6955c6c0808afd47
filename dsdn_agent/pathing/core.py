"""Pathing's decisions: when to solve, repair and plan, and in what order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import filterfalse
from typing import Protocol

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.model.routing import Placement, Routing
from dsdn_agent.model.view import View
from dsdn_agent.pacing import NEVER
from dsdn_agent.pathing.planner import Planner
from dsdn_agent.pathing.policy_reports import policy_problems, policy_warnings
from dsdn_agent.pathing.schedule import Pass, PlanSchedule, SolveSchedule, has_lost_links
from dsdn_agent.pathing.solve_rpc import BadPlacementError, read_placement, solve_request
from dsdn_agent.runtime import Runtime, is_large
from dsdn_core.proto.solver_pb2 import SolveRequest, SolveResponse
from dsdn_core.text import some
from dsdn_core.versions import is_version_notice

PLACEMENTS_KEPT = 16
# The longest that a solve waits for the repair to be programmed.
REPAIR_HEAD_START = 0.25

# Takes the solver's reply, or what went wrong.
Answered = Callable[[SolveResponse | str], None]


class Solver(Protocol):
    def ask(self, request: SolveRequest, answered: Answered) -> None: ...

    def cancel(self) -> None:
        """The call under way, if any, is of no more use."""


@dataclass(eq=False)
class _Solve:
    view: View
    bypass_strategy: str
    asked_at: float
    started: bool = False


class Pathing:
    def __init__(self, bus: Bus, runtime: Runtime, solver: Solver) -> None:
        self._bus = bus
        self._runtime = runtime
        self._solver = solver
        self._planner = Planner(bypasses=bus.config.value.router.whole_profile.label_entries == "gribi")
        self._plans = PlanSchedule()
        self._planning = Topic(False)
        self._solves = SolveSchedule()
        self._bypass_strategy = bus.config.value.te.bypass
        # The latest solve, until it ends. The results of any earlier one are dropped.
        self._solve: Topic[_Solve | None] = Topic(None)
        self._solver_failed = Topic(False)

        results = bus.placement, bus.failed_paths, self._solver_failed
        runtime.repeat(self._keep_planning, bus.view, *results, self._planning, bus.interfaces, bus.config)
        self._solve_scheduler = runtime.repeat(self._keep_solving, bus.view, bus.config)
        runtime.repeat(self._start_solve, self._solve, bus.fib)

    def solver_lost(self) -> None:
        """A solver that dies between solves would otherwise be missed until it is needed."""
        self._solves.ask_again()
        self._solve_scheduler.wake()

    def _keep_planning(self, now: float) -> float:
        bus, schedule = self._bus, self._plans
        view, placement, failed = bus.view.value, bus.placement.value, bus.failed_paths.value
        if view is None or self._planning.value:
            return NEVER
        if (node_bypasses := self._may_bypass_nodes()) != self._planner.node_bypasses:
            self._planner.node_bypasses = node_bypasses
            schedule.plan_again()
        kind = schedule.next_pass(
            view,
            placement,
            failed,
            inherited_fib=bus.fib.value.inherited != frozenset(),
            solver_failed=self._solver_failed.value,
            grace=bus.config.value.hello.grace_s,
            now=now,
        )
        waiting = f"the FIB is as it was before the restart: waiting for {schedule.waiting_for}"
        bus.report("restart", "view", [waiting] if schedule.waiting_for else [])
        if kind:
            work = partial(
                self._planner.plan if kind is Pass.PLAN else self._planner.repair, view, placement, failed
            )
            self._planning.publish(True)
            self._runtime.compute(work, partial(self._planned, kind), is_large(view))
        return schedule.deadline

    def _may_bypass_nodes(self) -> bool:
        config = self._bus.config.value
        wanted = config.te.node_bypass and config.router.whole_profile.label_entries == "gribi"
        return wanted and self._has_extensions()

    def _has_extensions(self) -> bool:
        """The release of `dsdn router` that looks up two labels is also the first that discards."""
        return any(each.label_lookup_depth > 1 for each in (self._bus.interfaces.value or {}).values())

    def _planned(self, kind: Pass, routing: Routing) -> None:
        self._bus.routing.publish(routing)
        if kind is Pass.PLAN:
            self._bus.report("routes", "placement", _problems(routing))
            self._bus.warn("routes", "placement", _warnings(routing))
            self._bus.report("policies", "placement", policy_problems(routing, self._has_extensions()))
            self._bus.warn("policies", "placement", policy_warnings(routing))
        self._planning.publish(False)

    def _keep_solving(self, now: float) -> float:
        view, te = self._bus.view.value, self._bus.config.value.te
        if te.bypass != self._bypass_strategy:
            self._bypass_strategy = te.bypass
            self._solves.ask_again()
        if view and self._solves.should_solve(view, te.demand_pace_s, now):
            self._solver.cancel()
            self._solve.publish(_Solve(view, te.bypass, now))
        return self._solves.deadline

    def _start_solve(self, now: float) -> float:
        solve, programmed = self._solve.value, self._bus.fib.value.programmed
        if solve is None or solve.started:
            return NEVER
        # Traffic is being lost until the repair is programmed, and a solve would take its processor.
        latest_start = solve.asked_at + REPAIR_HEAD_START
        if now < latest_start and programmed and has_lost_links(programmed.view, solve.view):
            return latest_start
        solve.started = True
        work = partial(solve_request, solve.view, solve.bypass_strategy)
        self._runtime.compute(work, partial(self._ask, solve), is_large(solve.view))
        return NEVER

    def _ask(self, solve: _Solve, request: SolveRequest) -> None:
        if solve is self._solve.value:
            request.session = solve.view.me
            self._solver.ask(request, partial(self._answered, solve, request))

    def _answered(self, solve: _Solve, request: SolveRequest, reply: SolveResponse | str) -> None:
        if isinstance(reply, str):
            self._finish(solve, reply)
        elif solve is self._solve.value:
            work = partial(_checked_placement, solve, request, reply, self._bus.clock())
            self._runtime.compute(work, partial(self._finish, solve), is_large(solve.view))

    def _finish(self, solve: _Solve, result: Placement | str) -> None:
        bus = self._bus
        if solve is not self._solve.value:
            return
        if isinstance(result, str):
            self._solves.failed(bus.clock())
            bus.report("solver", "placement", [result])
        else:
            self._solves.finished()
            bus.report("solver", "placement", filterfalse(is_version_notice, result.warnings))
            bus.warn("solver", "placement", filter(is_version_notice, result.warnings))
            bus.placement.publish(result)
            recent = [*bus.recent_placements.value.items(), (solve.view.digest, result.digest)]
            bus.recent_placements.publish(dict(recent[-PLACEMENTS_KEPT:]))
        self._solver_failed.publish(isinstance(result, str))
        self._solve.publish(None)
        self._solve_scheduler.wake()


def _checked_placement(
    solve: _Solve, request: SolveRequest, reply: SolveResponse, now: float
) -> Placement | str:
    try:
        return read_placement(solve.view, request, reply, solve.asked_at, now)
    except BadPlacementError as error:
        return f"the solver's placement is invalid: {error}"


def _problems(routing: Routing) -> list[str]:
    topology = routing.view.topology
    me = topology.routers[routing.view.me]
    problems = []
    pathless = (key for (key, _), each in routing.routes.items() if not each.paths and not each.is_dropped)
    if stranded := sorted({topology.targets[key].name for key in pathless}):
        problems.append(f"no path of at most {topology.max_hops(me.name)} hops leads to {some(stranded)}")
    if others := [name for name, router in topology.routers.items() if router.classes != me.classes]:
        problems.append(f"the classes of {some(others)} differ from ours, so placements may differ")
    if (width := me.limits.sublabel_width) and not topology.sublabels:
        others = [name for name, router in topology.routers.items() if router.limits.sublabel_width != width]
        problems.append(
            f"using plain labels, because the sublabel settings of {some(others)} differ from ours"
        )
    return problems


def _warnings(routing: Routing) -> list[str]:
    blind = list(routing.view.blind_to_foreign)
    return (
        [f"TE ignores foreign traffic, because the release of {some(blind)} does not read it"]
        if blind
        else []
    )
