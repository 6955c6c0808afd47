"""What the policies made of a placement, as `dsdn solve` shows it."""

from collections import Counter
from functools import cache
from typing import get_args

from dsdn_cli.terminal import BAD, WARN, Cell, Styled, Table
from dsdn_core.policies.model import PolicySet
from dsdn_core.policies.verdict import State, Verdict
from dsdn_ops import phrases
from te_solver.placement import Verdicts

_MOST_POLICIES_SHOWN = 20
_MOST_FLOWS_SHOWN = 10
_STYLES = {"relaxed": WARN, "dropped": BAD, "unreachable": BAD}

# Source, target and class.
FlowKey = tuple[int, int, int]


class PolicyResults:
    def __init__(
        self, rules: PolicySet, verdicts: Verdicts, names: list[str], classes: tuple[str, ...]
    ) -> None:
        self._names, self._classes = names, classes

        @cache
        def judge(policy: int, steps: int, is_exhaustive: bool, delay_us: int) -> dict[str, object]:
            verdict = Verdict(rules.policies[policy], steps, is_exhaustive, delay_us)
            outcome: dict[str, object] = {"name": verdict.policy.name, "state": verdict.state}
            if verdict.reason:
                outcome |= {"reason": verdict.reason, "exhaustive": is_exhaustive}
            return outcome

        flows = zip(
            *(each.tolist() for each in (verdicts.sources, verdicts.targets, verdicts.classes)), strict=True
        )
        # A delay matters only where something was given up.
        columns = (
            verdicts.policies,
            verdicts.steps,
            verdicts.is_exhaustive,
            verdicts.delay_us * (verdicts.steps > 0),
        )
        outcomes = map(judge, *(column.tolist() for column in columns))
        self.of_flow: dict[FlowKey, dict[str, object]] = dict(zip(flows, outcomes, strict=True))
        counts = Counter((each["name"], each["state"]) for each in self.of_flow.values())
        self._counts = {
            policy.name: {state: counts[policy.name, state] for state in get_args(State)}
            for policy in rules.policies
        }

    def as_json(self) -> list[dict[str, object]]:
        return [{"name": name, **counts} for name, counts in self._counts.items()]

    def policy_table(self) -> Table:
        """Of a long file, those that are not met come first."""
        policies = list(self._counts.items())
        if len(policies) > _MOST_POLICIES_SHOWN:
            policies.sort(key=lambda each: each[1]["met"] == sum(each[1].values()))
        rows: list[list[Cell]] = [
            [name, f"{sum(counts.values()):,}", *(_count(counts[state], state) for state in counts)]
            for name, counts in policies[:_MOST_POLICIES_SHOWN]
        ]
        title = "Policies" if len(rows) == len(policies) else f"{len(rows)} of {len(policies):,} policies"
        return Table(["policy", "flows>", *(f"{state}>" for state in get_args(State))], rows, title)

    def unmet_table(self) -> Table:
        unmet = [(key, each) for key, each in self.of_flow.items() if each["state"] in ("relaxed", "dropped")]
        unmet.sort(key=lambda each: str(each[1]["state"]))
        rows: list[list[Cell]] = [
            [
                phrases.route([self._names[source], self._names[target]]),
                self._classes[kind],
                str(each["name"]),
                Styled(str(each["state"]), _STYLES[str(each["state"])]),
                str(each["reason"]),
            ]
            for (source, target, kind), each in unmet[:_MOST_FLOWS_SHOWN]
        ]
        title = f"{phrases.count(len(unmet), 'flow')} relaxed or dropped"
        return Table(["flow", "class", "policy", "state", "why"], rows, title)


def _count(number: int, state: str) -> Cell:
    return Styled(f"{number:,}", _STYLES.get(state)) if number else ""
