"""Asks a router whether it can do what the agent needs, with the agent's own code."""

from dsdn_agent.config import AgentConfig
from dsdn_agent.preflight.counters import check_counters
from dsdn_agent.preflight.programming import check_programming
from dsdn_agent.preflight.report import Report
from dsdn_agent.preflight.state import check_state


async def preflight(config: AgentConfig, force: bool = False, counter_wait: float = 0) -> Report:
    """Without `force`, a router that already holds gRIBI entries is only read."""
    report = Report(config)
    ports = await check_state(config, report)
    if ports.interfaces:
        await check_counters(config, report, counter_wait)
    await check_programming(config, ports, report, force)
    return report
