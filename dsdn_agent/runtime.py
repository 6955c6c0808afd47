"""What the cores need of whatever runs them: the event loop in the daemon, a virtual clock in simulation."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from dsdn_agent.bus import Subscriber, Topic
from dsdn_agent.model.view import View

Result = TypeVar("Result")
# Takes the time, and returns when it must run again even if nothing changes.
Step = Callable[[float], float]

# Up to here the work takes less time than handing it to a thread is worth.
SMALL_ROUTERS = 64
SMALL_PREFIX_BYTES = 10_000


class Runtime(Protocol):
    def repeat(self, step: Step, *inputs: Topic[Any]) -> Subscriber:
        """Run the step soon, and again when an input changes, it is woken, or its deadline comes."""

    def compute(self, work: Callable[[], Result], done: Callable[[Result], None], long: bool = True) -> None:
        """Long work runs beside the steps, so it must touch nothing of theirs. `done` runs among them."""


def is_large(view: View) -> bool:
    if len(view.topology.known) > SMALL_ROUTERS:
        return True
    return sum(len(each.ipv4) + len(each.ipv6) for each in view.prefixes.values()) > SMALL_PREFIX_BYTES
