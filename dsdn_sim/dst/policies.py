"""Networks under policies: one that is strict and never changes, and others that are edited at any time."""

from collections.abc import Iterator, Sequence
from typing import Any

import networkx

from dsdn_agent.model.policy import next_command
from dsdn_agent.policy.stored import StoredPolicies
from dsdn_agent.trust.commands import signed
from dsdn_core.errors import OperationError
from dsdn_core.policies.model import PolicySet
from dsdn_sim.clock import Clock
from dsdn_sim.dst import keys
from dsdn_sim.dst.hardware import FORBIDDEN_TAG, Box
from dsdn_sim.dst.node import Node


class Policies:
    """All traffic from `headend` must keep off the tagged cables, or be dropped."""

    def __init__(self, clock: Clock, nodes: Sequence[Node]) -> None:
        self._clock = clock
        self._nodes = nodes
        self.headend = clock.random.choice(nodes)
        command = next_command((), 1, self.headend.name, self._draw(), False, clock.now)
        if not self.headend.config.insecure:
            command = signed(command, keys.signing_key(self.headend.name))
        for node in nodes:
            node.policy_disk = StoredPolicies(editions=[command.raw])

    def edit(self) -> Iterator[str]:
        node = self._clock.random.choice(self._nodes)
        if node.agent is None:
            yield f"{node.name} has no agent to take new policies"
            return
        history, rules = node.agent.bus.policies.value.history, self._draw()
        try:
            edition = node.agent.policies.apply(history[-1].label if history else "", rules, off=False)
        except OperationError as error:
            yield f"{node.name} refuses new policies: {error}"
        else:
            yield f"{node.name} applies version {edition.label}: {rules.decode()}"

    def allows(self, source: Box, target: Box) -> bool:
        """Whether a way is left, by the cables themselves and not by what any agent thinks."""
        plugs = (plug for node in self._nodes for plug in node.plugs.values())
        graph = networkx.Graph(
            (plug.node, plug.far.node) for plug in plugs if plug.works and not plug.is_forbidden
        )
        graph.add_nodes_from(self._nodes)
        return source is not self.headend or networkx.has_path(graph, source, target)

    def disagreements(self, island: Sequence[Node]) -> Iterator[str]:
        stored = {node.name: node.policy_disk.read_editions() for node in island}
        latest = max((each.command.rank for editions in stored.values() for each in editions), default=None)
        for node in island:
            held = node.agent.bus.policies.value.in_force if node.agent else None
            if (held and held.command.rank) != latest:
                yield f"{node.name} does not obey the latest policies"
            elif held and stored[node.name][-1:] != [held]:
                yield f"{node.name} has not stored its policies"

    def _draw(self) -> bytes:
        random, names = self._clock.random, [node.name for node in self._nodes]
        strict = {
            "match": {"from": [self.headend.name]},
            "avoid": {"tags": [FORBIDDEN_TAG]},
            "otherwise": "drop",
        }
        policies: list[dict[str, Any]] = [{"name": "strict", **strict}]
        for number in range(random.randint(0, 3)):
            one, other = random.sample(names, 2)
            prefix = random.choice(self._nodes).prefix
            match = random.choice(
                ({"from": [one]}, {"to": [one]}, {"from": [one], "to": [other]}, {"prefix": [prefix]})
            )
            demands: list[dict[str, Any]] = [
                {"avoid": {"routers": [random.choice(names)]}},
                {"via": [random.choice(names)]},
                {"symmetric": True},
                {"cost": {"delay": 1}},
                {"max_delay_ms": 20},
                {"disjoint_from": "strict"},
                {"weight": 3},
            ]
            policies.append({"name": f"p{number}", "match": match, **random.choice(demands)})
        return PolicySet.model_validate({"policies": policies}).encoded
