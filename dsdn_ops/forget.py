"""Telling the network that a dead link, a router that is cut off, or an edge port is gone for good."""

import asyncio
import time

from dsdn_agent.health import edge_ports
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_core.text import printable
from dsdn_ops import health, phrases
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, Agents, require_among
from dsdn_ops.converge import PAUSE_S

# A router has flooded a change of its health by then.
_FLOODED_S = 5.0


async def forget(agents: Agents, router: str, neighbor: str | None, patience_s: float) -> list[views.Link]:
    """Returns the links that were dropped, once no router lists them. Any one agent will do."""
    agent = await agents.any()
    view = await agent.view()
    names = {node.name for node in view.nodes} | {link.target for link in view.links}
    for name in filter(None, (router, neighbor)):
        require_among(name, names, "router")
    links = _dead_links(view, router, neighbor)
    if neighbor is None and router in views.reachable_routers(view):
        raise InputError(f"{router!r} can still be reached; drain it and take its links down first")
    if neighbor is not None and not links:
        raise InputError(f"no link between {router!r} and {neighbor!r} is down; take it down first")
    if not links:
        cut_off = phrases.some(sorted({each.source for each in view.links if each.target == router}))
        raise InputError(f"{router!r} lies beyond routers that are cut off too; forget {printable(cut_off)}")

    await agent.call("Forget", pb.ForgetRequest(router=router, neighbor=neighbor))
    deadline = time.monotonic() + patience_s
    while left := _dead_links(await agent.view(), router, neighbor):
        if time.monotonic() >= deadline:
            who = printable(phrases.some(sorted({link.source for link in left})))
            raise OperationError(
                f"after {patience_s:g} s these still list a link: {who}; "
                "an agent of the first release drops it by itself an hour after it failed"
            )
        await asyncio.sleep(PAUSE_S)
    return links


async def forget_port(agents: Agents, router: str, port: str, patience_s: float) -> None:
    """Returns once the router no longer names the edge port. Any one agent will do."""
    agent = await agents.any()
    view = await agent.view()
    require_among(router, {node.name for node in view.nodes}, "router")
    if router not in views.reachable_routers(view):
        raise InputError(f"{router!r} cannot be reached, so it would not hear of this")
    if not await _comes_to(agent, router, port, is_named=True, patience_s=min(patience_s, _FLOODED_S)):
        raise InputError(f"{router!r} finds nothing wrong with an edge port {port!r}; see `dsdn check`")
    await agent.call("Forget", pb.ForgetRequest(router=router, port=port))
    if not await _comes_to(agent, router, port, is_named=False, patience_s=patience_s):
        raise OperationError(f"after {patience_s:g} s {router!r} still names {port!r}; is its agent running?")


async def _comes_to(agent: Agent, router: str, port: str, is_named: bool, patience_s: float) -> bool:
    deadline = time.monotonic() + patience_s
    while True:
        status = await agent.call("GetStatus", health.WHOLE_NETWORK)
        problems = (each for row in (status, *status.others) if row.router == router for each in row.problems)
        if any(each.text.startswith(edge_ports.subject(port)) for each in problems) == is_named:
            return True
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(PAUSE_S)


def _dead_links(view: views.View, router: str, neighbor: str | None) -> list[views.Link]:
    """As the routers that can be reached list them."""
    reachable = views.reachable_routers(view)
    links = views.links_between(view, router, neighbor) if neighbor else view.links
    return [ln for ln in links if not ln.up and ln.source in reachable and (neighbor or ln.target == router)]
