"""Telling the network that a dead link, or a router that is cut off, is gone for good."""

import asyncio
import time
from pathlib import Path

from dsdn_agent.model.trust import FORGET
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_core.text import printable
from dsdn_ops import phrases
from dsdn_ops import view as views
from dsdn_ops.agents import Agents, require_among
from dsdn_ops.converge import PAUSE_S
from dsdn_ops.signed_commands import load_operator


async def forget(
    agents: Agents, router: str, neighbor: str | None, patience_s: float, operator: Path | None = None
) -> list[views.Link]:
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

    if operator:
        await load_operator(operator).give(agent, FORGET, "\0".join(filter(None, (router, neighbor))))
    else:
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


def _dead_links(view: views.View, router: str, neighbor: str | None) -> list[views.Link]:
    """As the routers that can be reached list them."""
    reachable = views.reachable_routers(view)
    links = views.links_between(view, router, neighbor) if neighbor else view.links
    return [ln for ln in links if not ln.up and ln.source in reachable and (neighbor or ln.target == router)]
