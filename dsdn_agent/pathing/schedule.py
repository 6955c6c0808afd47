"""When to ask the solver, and when to repair or plan. Both run on the caller's clock."""

from enum import Enum, auto

from dsdn_agent.model.routing import FailedPaths, Placement
from dsdn_agent.model.view import View
from dsdn_agent.pacing import NEVER, Backoff
from dsdn_agent.pathing.labels import label_routes

# A topology that never rests must not cancel every solve.
MOST_RESTARTS = 3
# While a neighbour's database is arriving, a solve or a plan would be out of date before it ended.
# They wait until nothing new has come for this long, and at most for the longer time.
SYNC_PATIENCE = 2.0
LONGEST_SYNC_WAIT = 10.0
# If only one end reports a link down, the other router may have failed, and more reports will follow.
# A placement made before they arrive would send traffic back through it.
FAR_END_PATIENCE = 0.15
# How long repaired routes wait for the solver before backups and idle routes are planned without it.
SOLVER_PATIENCE = 0.3
# After a restart, the longest wait for neighbours to advertise our links again.
NEIGHBOR_PATIENCE = 3.0


class _SyncWait:
    def __init__(self) -> None:
        self._most_parts = 0
        self._since = self._until = -NEVER

    def until(self, view: View, now: float) -> float:
        """When work on this view may start."""
        parts = len(view.topology.known) + len(view.demands) + len(view.prefixes)
        if not view.missing:
            self._most_parts, self._until = 0, -NEVER
        elif parts > self._most_parts:
            self._most_parts = parts
            if now > self._until:
                self._since = now
            self._until = min(now + SYNC_PATIENCE, self._since + LONGEST_SYNC_WAIT)
        return self._until


class SolveSchedule:
    """A change of topology is solved as soon as it is whole; changes of demand are paced."""

    def __init__(self) -> None:
        self.deadline = NEVER
        self._asked: View | None = None
        self._asked_at = -NEVER
        self._running = False
        self._restarts = 0
        self._retry_at = -NEVER
        self._sync = _SyncWait()
        self._one_sided_since = NEVER
        self._backoff = Backoff(0.1, 1.0)

    def should_solve(self, view: View, demand_pace: float, now: float) -> bool:
        """If so, the caller drops any running solve, starts one, and later calls `finished` or `failed`."""
        due = max(self._due(view, demand_pace), self._sync.until(view, now))
        if self._asked and _awaits_far_end(self._asked, view):
            self._one_sided_since = min(self._one_sided_since, now)
            due = max(due, self._one_sided_since + FAR_END_PATIENCE)
        else:
            self._one_sided_since = NEVER
        self.deadline = due if now < due else NEVER
        if now < due:
            return False
        self._restarts = self._restarts + 1 if self._running else 0
        self._asked, self._asked_at, self._running = view, now, True
        self._one_sided_since = NEVER
        return True

    def finished(self) -> None:
        self._running = False
        self._backoff.reset()

    def failed(self, now: float) -> None:
        self._running, self._asked = False, None
        self._retry_at = now + self._backoff.delay()

    def ask_again(self) -> None:
        self._asked = None

    def _due(self, view: View, demand_pace: float) -> float:
        asked = self._asked
        if asked is None:
            return self._retry_at
        if view.digest == asked.digest:
            return NEVER
        if _basis(view) != _basis(asked):
            return NEVER if self._running and self._restarts >= MOST_RESTARTS else -NEVER
        return NEVER if self._running else self._asked_at + demand_pace


def _basis(view: View) -> tuple[int, bool, bool]:
    """What cannot wait, as a change of demand can."""
    return view.fingerprint, view.switch.off, bool(view.missing)


def _awaits_far_end(old: View, new: View) -> bool:
    before, after = old.topology, new.topology
    lost = before.links.keys() - after.links.keys() if before is not after else set()
    ends = filter(None, (after.known.get(before.links[key].source) for key in lost))
    return any(link.up and link.key in lost for router in ends for link in router.links)


def has_lost_links(old: View, new: View) -> bool:
    return old.topology is not new.topology and not old.topology.links.keys() <= new.topology.links.keys()


def _is_urgent(old: View, new: View) -> bool:
    """A neighbour's new link needs our sublabel pairs before any headend has solved for it."""
    return has_lost_links(old, new) or list(label_routes(old)) != list(label_routes(new))


def _routable(view: View) -> object:
    """What routes depend on, apart from the placement."""
    return view.topology, view.prefixes, view.switch, view.own_links, view.blind_to_foreign, view.policies


class Pass(Enum):
    REPAIR = auto()
    PLAN = auto()


class PlanSchedule:
    def __init__(self) -> None:
        self.deadline = NEVER
        # What a restarted agent is waiting for before it touches the FIB that it found.
        self.waiting_for = ""
        self._started = False
        self._first_view_at = NEVER
        self._sync = _SyncWait()
        self._seen: tuple[View, Placement | None, FailedPaths] | None = None

    def next_pass(
        self,
        view: View,
        placement: Placement | None,
        failed: FailedPaths,
        *,
        inherited_fib: bool,
        solver_failed: bool,
        grace: float,
        now: float,
    ) -> Pass | None:
        solved = placement is not None and placement.view_digest == view.digest
        if not self._started:
            if inherited_fib and self._holds(view, solved, solver_failed, grace, now):
                return None
            self._started, self.waiting_for, self.deadline = True, "", NEVER

        seen, self._seen = self._seen, (view, placement, failed)
        if seen is None:
            return Pass.PLAN
        old = seen[0]
        if _routable(old) != _routable(view) or seen[1:] != (placement, failed):
            self.deadline = min(self.deadline, now + (SYNC_PATIENCE if view.missing else SOLVER_PATIENCE))
        self.deadline = max(self.deadline, self._sync.until(view, now))
        if old.own_links != view.own_links or (not solved and _is_urgent(old, view)):
            return Pass.REPAIR
        if now >= self.deadline or seen[1:] != (placement, failed) or (solved and old is not view):
            self.deadline = NEVER
            return Pass.PLAN
        # Nothing is broken, so it can wait for the solver.
        return None

    def plan_again(self) -> None:
        self._seen = None

    def _holds(self, view: View, solved: bool, solver_failed: bool, grace: float, now: float) -> bool:
        """The FIB from before a restart is better than one made from half a view."""
        self._first_view_at = min(self._first_view_at, now)
        two_way = {link.interface for link in view.topology.leaving[view.me]}
        one_way = any(link.advertised and name not in two_way for name, link in view.own_links.items())
        if view.missing:
            self.waiting_for, patience = f"the state of {min(view.missing)!r}", NEIGHBOR_PATIENCE + grace
        elif one_way and now < self._first_view_at + NEIGHBOR_PATIENCE:
            self.waiting_for, patience = "neighbours to advertise our links", NEIGHBOR_PATIENCE
        elif not solved and not solver_failed:
            self.waiting_for, patience = "the solver", NEIGHBOR_PATIENCE + grace
        else:
            return False
        self.deadline = self._first_view_at + patience
        return now < self.deadline
