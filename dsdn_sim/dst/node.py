"""A router's box, and the agent that comes and goes on it."""

from dsdn_agent.config import AgentConfig
from dsdn_agent.policy.stored import StoredPolicies
from dsdn_agent.trust.stored import StoredTrust
from dsdn_sim.clock import Clock
from dsdn_sim.dst.agent import Agent
from dsdn_sim.dst.hardware import Box
from dsdn_sim.dst.packets import Packets


class Node(Box):
    def __init__(self, clock: Clock, config: AgentConfig, packets: Packets) -> None:
        super().__init__(clock, config)
        self.packets = packets
        self.agent: Agent | None = None
        # It counts the faults in force.
        self._agent_stopped = 1

    def start_agent(self) -> None:
        self._agent_stopped -= 1
        if not self._agent_stopped:
            self.agent = Agent(self, self.packets)

    def kill_agent(self, keep_state: bool = True) -> None:
        self._agent_stopped += 1
        if self.agent:
            self.agent.kill()
        self.agent = None
        if not keep_state:
            self.disk, self.trust_disk, self.policy_disk = None, StoredTrust(), StoredPolicies()
            self.packets.files_lost(self)
