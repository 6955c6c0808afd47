"""Changes the policies of a running network, and says what came of it."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dsdn_cli import impact, terminal
from dsdn_cli.convergence import report
from dsdn_core.policies.model import PolicySet, load_policies
from dsdn_ops import phrases
from dsdn_ops.agents import Agents
from dsdn_ops.policies import NO_POLICIES, Book, Outcome, describe, difference
from dsdn_ops.signed_commands import load_operator

_DIFF_COLOURS = {"+": terminal.GOOD, "-": terminal.BAD, "@": terminal.DIM}
_MOST_UNMET_NAMED = 5


async def open_book(agents: Agents, router: str | None) -> Book:
    if router is not None:
        return await Book.read(await agents.named(router))
    # Halfway through an upgrade, only some agents know of policies.
    view = await (agent := await agents.any()).view()
    obeying = {node.name for node in view.nodes if node.obeys_policies}
    if agent.name not in obeying and len(agents.members) > 1:
        able = (await agents.ask("ListPolicies")).replies
        agent = next((each for each in agents.members if each.name in able), agent)
    return await Book.read(agent)


class Change(NamedTuple):
    rules: PolicySet
    off: bool
    dry_run: bool
    operator: Path | None
    wait_s: float
    as_json: bool

    async def make(self, agents: Agents, book: Book) -> None:
        request = {"off": self.off, "dry_run": self.dry_run}
        if self.dry_run:
            effect = await book.preview(NO_POLICIES if self.off else self.rules)
            for text in effect["warnings"]:
                terminal.warn(text)
            impact.print_dry_run(request, effect, self.as_json)
            return
        operator = load_operator(self.operator) if self.operator else None
        outcome = await book.replace(agents, self.rules, self.off, operator, self.wait_s)
        edition, warnings = outcome.edition, [] if self.off else list(_warnings(outcome))
        for text in warnings:
            terminal.warn(text)
        if self.as_json:
            result = {"version": edition.version, "label": edition.label, "warnings": warnings}
            terminal.print_json(request | result | outcome.convergence._asdict())
        else:
            policies = phrases.count(len(self.rules.policies), "policy", "policies")
            report(
                outcome.convergence,
                f"Version {edition.version}: {policies} {'suspended' if self.off else 'in force'}",
            )


def _warnings(outcome: Outcome) -> Iterator[str]:
    tables = outcome.tables
    yield from dict.fromkeys(text for table in tables for text in table.doubts)
    if old := sorted({name for table in tables for name in table.not_obeying}):
        yield f"these are of an earlier release, and their traffic obeys no policy: {phrases.some(old)}"
    unmet = [flow for table in tables for flow in table.unmet]
    for flow in unmet[:_MOST_UNMET_NAMED]:
        route = phrases.route([flow.source, flow.prefix or flow.target])
        policy = flow.policy
        yield f"{policy.name}: {route} ({flow.traffic_class}) is {policy.state}: {policy.reason}"
    if len(unmet) > _MOST_UNMET_NAMED:
        yield "`dsdn show policies` has more flows that are relaxed or dropped"


async def print_difference(book: Book, file: Path | None, since: str | None) -> None:
    if file:
        old, new, new_name = book.latest, load_policies(file), str(file)
    else:
        latest = book.find(None)
        old, new, new_name = None if since else book.previous(), await book.rules(latest), describe(latest)
    old = book.find(since) if since else old
    lines = difference(await book.rules(old), new, describe(old) if old else "no policies", new_name)
    terminal.print_lines(
        [terminal.styled(line, _DIFF_COLOURS.get(line[0])) for line in lines] or ["No difference."]
    )
    if book.latest and book.latest.off:
        terminal.warn("the network's policies are suspended; `dsdn policy on` or `apply` ends that")
