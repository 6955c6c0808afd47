"""Whether this Linux host has what `dsdn router` and the agent need. It changes nothing on the host."""

import os
import socket
from pathlib import Path

from dsdn_agent.config import AgentConfig
from dsdn_agent.platform import platform_of
from dsdn_agent.preflight.report import Finding
from dsdn_core.config import load_config
from dsdn_core.errors import InputError
from dsdn_core.rpc import DEFAULT_ROUTER_ADDRESS
from dsdn_ops.host import firewall, identity, kernel, network
from dsdn_router.config import RouterConfig
from dsdn_router.kernel import links
from dsdn_router.kernel.ports import Ports


def check_host(
    agent: AgentConfig, agent_file: Path | None, router_file: Path | None, only_host: bool
) -> tuple[list[Finding], bool]:
    """Also returns whether there is a router to ask, or should be one."""
    address = platform_of(agent.router).gnmi.address
    if not (only_host or address.startswith("unix:")):
        return [], True
    router, found = _router_config(agent_file, router_file)
    if not only_host and _may_be_serving(address):
        # Only warnings: that router may forward in memory, or lie outside this container.
        found += _surroundings(agent, router) if router.forwarder == "ebpf" else []
        wrong = (each for each in found if each.result in ("warning", "missing"))
        return [each._replace(result="warning") for each in wrong], True
    found += [*kernel.check(router), *network.check_listeners(agent, router), *_surroundings(agent, router)]
    return found, not only_host and address != DEFAULT_ROUTER_ADDRESS


def _router_config(agent_file: Path | None, router_file: Path | None) -> tuple[RouterConfig, list[Finding]]:
    """A fault in a file that nobody named is a finding, and no bad input."""
    if router_file:
        return load_config(router_file, RouterConfig), []
    beside = agent_file and agent_file.with_name("router.yaml")
    if not beside or beside == agent_file or not os.access(beside, os.R_OK):
        return RouterConfig(), []
    try:
        return load_config(beside, RouterConfig), []
    except InputError as error:
        return RouterConfig(), [Finding("router config", "missing", str(error))]


def _may_be_serving(address: str) -> bool:
    with socket.socket(socket.AF_UNIX) as trial:
        try:
            trial.connect(address.removeprefix("unix:"))
        except OSError as error:
            return not isinstance(error, FileNotFoundError | ConnectionRefusedError)
    return True


def _surroundings(agent: AgentConfig, router: RouterConfig) -> list[Finding]:
    network.wait_for_new_addresses()
    ports = Ports(links.links(), (*agent.ignore_interfaces, *router.ignore_interfaces))
    return [
        network.check_forwarding(),
        *network.check_ports(agent, router, ports),
        *firewall.check(agent, ports),
        identity.check_clock(),
        *identity.check_certificates(agent),
    ]
