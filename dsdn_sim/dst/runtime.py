"""Runs the cores of one life of an agent on the virtual clock, in an order that the seed decides."""

from collections.abc import Callable
from typing import Any

from dsdn_agent.bus import Topic
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Result, Step
from dsdn_sim.clock import Clock
from dsdn_sim.dst.violation import ViolationError

# The longest that a step waits for its turn, as a multiple of the mean.
LONGEST_WAIT = 5
LATENCIES = (0.0003, 0.003, 0.02)
# A step whose deadline has passed this many times in a row would spin on a real event loop.
_SPINS = 200


class SimulatedRuntime:
    def __init__(self, clock: Clock, is_busy: Callable[[], bool]) -> None:
        self.clock = clock
        self.stopped = False
        self._is_busy = is_busy
        self._latency = clock.random.choice(LATENCIES)
        # Our networks are small, so some agents act as they would on a large one.
        self._all_work_is_long = clock.chance(0.3)

    def repeat(self, step: Step, *inputs: Topic[Any]) -> "Task":
        task = Task(self, step)
        for topic in inputs:
            topic.subscribers[task] = None
        task.wake()
        return task

    def compute(self, work: Callable[[], Result], done: Callable[[Result], None], long: bool = True) -> None:
        if self._is_busy():
            self.after(self.clock.random.uniform(0.5, 1.5), lambda: done(work()))
        elif long or self._all_work_is_long:
            self.after(self.wait(), lambda: done(work()))
        else:
            done(work())

    def after(self, delay: float, action: Callable[..., None], *args: object) -> None:
        """Unless the agent has died by then."""
        self.clock.after(delay, self._if_alive, action, args)

    def wait(self) -> float:
        return min(self.clock.jitter(self._latency), LONGEST_WAIT * self._latency)

    def _if_alive(self, action: Callable[..., None], args: tuple[object, ...]) -> None:
        if not self.stopped:
            action(*args)


class Task:
    """It runs its step a little after it is woken, or at the deadline that the step returns."""

    def __init__(self, runtime: SimulatedRuntime, step: Step) -> None:
        self._runtime = runtime
        self._clock = runtime.clock
        self._step = step
        self._due = NEVER
        self._woken = False
        self._spins = 0

    def wake(self) -> None:
        if not self._woken:
            self._woken = True
            self._run_at(self._clock.now + self._runtime.wait())

    def _run_at(self, time: float) -> None:
        if time < self._due:
            self._due = time
            self._clock.at(time, self._fire, time)

    def _fire(self, now: float) -> None:
        if now != self._due or self._runtime.stopped:
            return
        self._due, self._woken = NEVER, False
        deadline = self._step(now)
        self._spins = self._spins + 1 if deadline <= now else 0
        if self._spins > _SPINS:
            raise ViolationError(f"{self._step.__qualname__} spins: its deadline stays in the past")
        self._run_at(max(deadline, now) + 1e-6)
