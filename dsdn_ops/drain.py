"""Draining a router or the links between two, and lifting the drain."""

from typing import Any, NamedTuple

from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_core.text import printable
from dsdn_ops import impact, phrases
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, AgentError, Agents, require_among


class Drain(NamedTuple):
    router: str
    neighbor: str | None
    lift: bool

    @property
    def subject(self) -> str:
        return f"{self.router} ↔ {self.neighbor}" if self.neighbor else self.router

    @property
    def ends(self) -> list[tuple[str, str]]:
        """Each router that can hold this drain, with the neighbour that it would name."""
        if self.neighbor:
            return [(self.router, self.neighbor), (self.neighbor, self.router)]
        return [(self.router, "")]

    def is_done(self, view: views.View) -> bool:
        if self.neighbor is None:
            return (self.router in views.drained_routers(view)) != self.lift
        return all(
            link.drained != self.lift for link in views.links_between(view, self.router, self.neighbor)
        )

    def unavoidable_for(self, view: views.View) -> list[tuple[str, str]]:
        """The pairs of routers that would have no way round. Agents keep such traffic on what is drained."""
        if self.lift:
            return []
        links, drained = views.usable_links(view), views.drained_routers(view)
        before = views.connected_pairs(links, drained)
        if self.neighbor is None:
            drained.add(self.router)
        else:
            links = [link for link in links if {link.source, link.target} != {self.router, self.neighbor}]
        return sorted(before - views.connected_pairs(links, drained))


async def survey(agents: Agents, router: str, neighbor: str | None) -> tuple[Agent, views.View]:
    """An agent that knows the routers in question, and its view. Refuses names that make no sense."""
    await agents.require_known(router)
    agent = await agents.find(router) or await agents.any()
    try:
        view = await agent.view()
    except AgentError:
        agent = await agents.any()
        view = await agent.view()
    names = {node.name for node in view.nodes}
    require_among(router, names, "router")
    if neighbor is not None and not views.links_between(view, router, neighbor):
        require_among(neighbor, names, "router")
        neighbors = sorted({link.target for link in view.links if link.source == router})
        raise InputError(
            f"{router!r} has no link to {neighbor!r}; "
            f"its neighbours are {printable(phrases.some(neighbors, 12))}"
        )
    return agent, view


async def apply(agents: Agents, drain: Drain) -> Agent:
    """Either end drains a link, so one is enough to drain it, and both are told to lift it."""
    told: list[Agent] = []
    errors: list[OperationError] = []
    for router, neighbor in drain.ends:
        try:
            agent = await agents.named(router)
            await agent.call("Drain", pb.DrainRequest(neighbor=neighbor, undrain=drain.lift))
            told.append(agent)
        except OperationError as error:
            errors.append(error)
        if told and not drain.lift:
            break
    if not told or (drain.lift and errors and not drain.is_done(await told[0].view())):
        raise errors[0]
    return told[0]


async def preview(agent: Agent, view: views.View, drain: Drain) -> dict[str, Any]:
    before = after = await agent.call("Preview", pb.PreviewRequest())
    # Lifting a link's drain at the end that does not hold it changes nothing, so try the other.
    for router, neighbor in drain.ends:
        if after.problem.links.drained == before.problem.links.drained:
            request = pb.PreviewRequest(drain_router=router, drain_neighbor=neighbor, undrain=drain.lift)
            after = await agent.call("Preview", request)
    return impact.compare(before, after, drain.unavoidable_for(view))
