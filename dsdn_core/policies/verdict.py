"""How a flow fares under its policy, and why."""

from typing import Literal, NamedTuple

from dsdn_core.policies.model import Constraint, Policy
from dsdn_core.text import some

State = Literal["met", "relaxed", "dropped", "unreachable"]


class Verdict(NamedTuple):
    policy: Policy
    # How many of its constraints had to go before there was a path. One more than it has, if there is none.
    steps: int
    # Otherwise a path with fewer steps may exist, though none was found.
    is_exhaustive: bool
    # Of the quickest path, if the bound on delay was the last to go.
    delay_us: int

    @property
    def state(self) -> State:
        if self.policy.action == "drop":
            return "dropped"
        if self.steps > len(self.policy.constraints):
            return "unreachable"
        return (
            "met" if not self.steps else "relaxed" if self.steps <= self.policy.most_given_up else "dropped"
        )

    @property
    def reason(self) -> str:
        """Empty if the policy is met."""
        if self.policy.action == "drop":
            return "the policy drops it"
        if self.state in ("met", "unreachable"):
            return "no path leads there" if self.steps else ""
        *earlier, last = self.policy.constraints[: self.steps]
        text = self._obstacle(last)
        if earlier and self.state == "relaxed":
            text += f"; {', '.join(earlier)} went first"
        return text if self.is_exhaustive else f"{text}, as far as a search that was not exhaustive found"

    def _obstacle(self, constraint: Constraint) -> str:
        policy = self.policy
        match constraint:
            case "symmetric":
                return "no path is allowed both ways, or an earlier policy has the way back"
            case "together_with":
                return f"no path of {policy.together_with} is allowed"
            case "disjoint_from":
                return f"every path shares a link, router or risk group with {policy.disjoint_from}"
            case "max_delay_ms":
                return f"the least delay is {self.delay_us / 1000:g} ms, against {policy.max_delay_ms:g}"
            case "via":
                return f"no path without a loop passes {some(policy.via)}"
            case "max_link_loss":
                return f"every path has a link that loses over {100 * (policy.max_link_loss or 0):g}%"
            case "only":
                return "no path keeps to what `only` allows"
            case "avoid":
                return "every path crosses something under `avoid`"
