"""Finding the agents that a command acts on."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from dsdn_cli.agent_options import AgentOptions
from dsdn_core import rpc
from dsdn_core.errors import InputError, OperationError
from dsdn_lab.lab.state import NoLabError, find_lab
from dsdn_ops.agents import Agent, Agents


@contextlib.asynccontextmanager
async def connect(options: AgentOptions) -> AsyncIterator[Agents]:
    tls = _tls(options) if options.target else None
    async with contextlib.AsyncExitStack() as channels:
        members = []
        for address, router in _addresses(options).items():
            channel = await channels.enter_async_context(rpc.open_channel(address, tls))
            members.append(Agent(address, channel, router))
        yield Agents(members)


def _addresses(options: AgentOptions) -> dict[str, str]:
    """Each agent's address, with its router's name where that is known without asking."""
    if options.target and options.lab:
        raise InputError("--lab and --target (or DSDN_TARGET) contradict each other; give one")
    if options.target:
        return {_checked_address(each): "" for each in options.target}
    try:
        return {router.debug_address: router.name for router in find_lab(options.lab).routers}
    except NoLabError:
        if options.lab:
            raise
    if not Path(rpc.DEFAULT_DEBUG_ADDRESS.removeprefix("unix:")).parent.exists():
        raise OperationError(
            f"no lab is running, and no agent at {rpc.DEFAULT_DEBUG_ADDRESS}; "
            "start a lab with `dsdn lab up abilene`, or name an agent with --target ADDRESS"
        )
    return {rpc.DEFAULT_DEBUG_ADDRESS: ""}


def _checked_address(address: str) -> str:
    if address.startswith(("/", "./")):
        return f"unix:{address}"
    if not address.startswith("unix:"):
        try:
            rpc.split_address(address)
        except ValueError as error:
            raise InputError(f"--target: {error}") from None
    return address


def _tls(options: AgentOptions) -> rpc.Tls | None:
    if (options.cert is None) != (options.key is None):
        raise InputError("--cert and --key go together")
    tls = rpc.Tls(options.ca, options.cert, options.key, options.server_name)
    return tls if any(tls) else None
