"""Reading, comparing and replacing the policies of a running network."""

import difflib
import time
from typing import Any, NamedTuple

from dsdn_agent.model.policy import next_command
from dsdn_agent.model.trust import spoken
from dsdn_agent.trust.commands import signed
from dsdn_core.config import to_yaml
from dsdn_core.errors import InputError, OperationError
from dsdn_core.policies.model import PolicySet, decode_policies
from dsdn_core.proto import debug_pb2 as pb
from dsdn_core.text import quote
from dsdn_ops import impact
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, Agents
from dsdn_ops.converge import Convergence, converge
from dsdn_ops.signed_commands import Operator

Edition = pb.PolicyEditionInfo

NO_POLICIES = PolicySet(policies=())


class Outcome(NamedTuple):
    edition: Edition
    convergence: Convergence
    # Of the routers that could be asked.
    tables: list[pb.PolicyTable.Row]


class Book:
    """The editions that one agent keeps, the oldest first."""

    def __init__(self, agent: Agent, editions: list[Edition]) -> None:
        self.agent = agent
        self.editions = editions

    @classmethod
    async def read(cls, agent: Agent) -> "Book":
        return cls(agent, list((await agent.call("ListPolicies")).routers[0].editions))

    @property
    def latest(self) -> Edition | None:
        return self.editions[-1] if self.editions else None

    def find(self, name: str | None) -> Edition:
        """By version or label. Without a name, the latest."""
        if self.latest is None:
            raise OperationError("no policies have been applied; `dsdn policy apply FILE` does that")
        if name is None:
            return self.latest
        for edition in sorted(self.editions, key=lambda each: each.lost):
            if is_named(edition, name):
                return edition
        kept = ", ".join(each.label for each in self.editions)
        raise InputError(f"{self.agent.name} keeps no version {quote(name)} of the policies, only {kept}")

    def previous(self) -> Edition | None:
        """None if there were no policies before the latest."""
        earlier = [each for each in self.editions[:-1] if not each.lost]
        if not earlier and self.find(None).version > 1:
            raise OperationError(f"{self.agent.name} keeps no earlier version; try another with --router")
        return earlier[-1] if earlier else None

    async def rules(self, edition: Edition | None) -> PolicySet:
        return decode_policies((await self._get(edition)).rules) if edition else NO_POLICIES

    def require_fresh(self, replaces: str | None) -> None:
        latest = self.latest
        if replaces is not None and not (is_named(latest, replaces) if latest else replaces == "0"):
            now = f"the network has {describe(latest)}" if latest else "the network has no policies"
            raise OperationError(
                f"the edit is stale: it replaces version {replaces}, and {now}. "
                "`dsdn policy diff FILE` shows what it would undo, and "
                f"`--replaces {latest.version if latest else 0}` applies it all the same"
            )

    async def preview(self, rules: PolicySet) -> dict[str, Any]:
        before = await self.agent.call("Preview", pb.PreviewRequest())
        after = await self.agent.call("Preview", pb.PreviewRequest(policies=rules.encoded))
        return impact.compare(before, after, ()) | {"warnings": list(after.policy_doubts)}

    async def replace(
        self, agents: Agents, rules: PolicySet, off: bool, operator: Operator | None, patience_s: float
    ) -> Outcome:
        """Returns once every router that can be asked has programmed the new edition."""
        edition: Edition = await self.agent.call("ApplyPolicies", await self._request(rules, off, operator))

        def has_changed(view: views.View) -> bool:
            return view.policies.label == edition.label or not views.obeys_policies(view)

        convergence = await converge(agents, self.agent, has_changed, patience_s)
        asked = Agents(agent for agent in agents.members if agent.name in convergence.confirmed)
        tables = (await asked.ask("ListPolicies")).replies.values()
        return Outcome(edition, convergence, [table.routers[0] for table in tables])

    async def _request(
        self, rules: PolicySet, off: bool, operator: Operator | None
    ) -> pb.ApplyPoliciesRequest:
        latest = self.latest
        if operator is None:
            return pb.ApplyPoliciesRequest(
                replaces=latest.label if latest else "", rules=rules.encoded, off=off
            )
        lineage, version = (
            (tuple((await self._get(latest)).lineage), latest.version + 1) if latest else ((), 1)
        )
        command = next_command(lineage, version, operator.author, rules.encoded, off, time.time())
        return pb.ApplyPoliciesRequest(signed=signed(command, operator.key).raw)

    async def _get(self, edition: Edition) -> pb.GetPoliciesResponse:
        reply: pb.GetPoliciesResponse = await self.agent.call(
            "GetPolicies", pb.GetPoliciesRequest(label=edition.label)
        )
        return reply


def is_named(edition: Edition, name: str) -> bool:
    return name in (edition.label, str(edition.version))


def describe(edition: Edition) -> str:
    return f"version {edition.label} by {spoken(edition.author)}"


def difference(old: PolicySet, new: PolicySet, old_name: str, new_name: str) -> list[str]:
    """A unified diff of what they say, whatever the files' layout."""
    before, after = (to_yaml(each.as_document()).splitlines() for each in (old, new))
    return list(difflib.unified_diff(before, after, old_name, new_name, lineterm=""))
