"""Says how the network has taken a change."""

from dsdn_cli import terminal
from dsdn_ops import phrases
from dsdn_ops.converge import Convergence


def report(convergence: Convergence, done: str) -> None:
    routers = phrases.count(len(convergence.confirmed), "router")
    terminal.say(f"{done}; {routers} converged in {convergence.seconds:.1f} s.", terminal.GOOD)
    if convergence.unconfirmed:
        terminal.warn(
            f"not confirmed, and perhaps on their old paths: {phrases.some(convergence.unconfirmed)}"
        )
