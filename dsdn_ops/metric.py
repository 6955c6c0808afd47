"""Setting the metric of the links between two routers, and going back to the config's."""

from typing import Any, NamedTuple

from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import impact
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, Agents


class Metric(NamedTuple):
    router: str
    neighbor: str
    # None goes back to the config's.
    value: int | None
    # Only the link that leaves the router by it.
    interface: str | None = None
    one_way: bool = False

    @property
    def subject(self) -> str:
        on = f" ({self.interface})" if self.interface else ""
        return f"{self.router} {'→' if self.one_way else '↔'} {self.neighbor}{on}"

    def links(self, view: views.View) -> list[views.Link]:
        """Each direction that it is for."""
        between = views.links_between(view, self.router, self.neighbor)
        there = [ln for ln in between if ln.source == self.router and self.interface in (None, ln.interface)]
        back = [
            ln for ln in between if ln.target == self.router and self.interface in (None, ln.target_interface)
        ]
        return there if self.one_way else there + back

    def changes(self, view: views.View) -> list[pb.MetricChange]:
        links = self.links(view)
        if not any(link.source == self.router for link in links):
            on = f" on {self.interface!r}" if self.interface else ""
            raise InputError(f"{self.router!r} has no link to {self.neighbor!r}{on}")
        return [_change(link, self.value) for link in links]

    def is_done(self, view: views.View) -> bool:
        return all(_override(link) == self.value for link in self.links(view))


def _override(link: views.Link) -> int | None:
    return link.metric if link.configured_metric else None


def _change(link: views.Link, metric: int | None) -> pb.MetricChange:
    return pb.MetricChange(router=link.source, neighbor=link.target, interface=link.interface, metric=metric)


async def apply(agents: Agents, metric: Metric, view: views.View) -> Agent:
    """Each end holds the metric of its own direction. Neither is told unless both can be."""
    changes, ends = metric.changes(view), {}
    for link in metric.links(view):
        try:
            ends[link.source] = await agents.named(link.source)
            # Setting what it has already shows that the agent knows the call, and lets us make it.
            await ends[link.source].call("SetMetric", _change(link, _override(link)))
        except OperationError as error:
            advice = "" if metric.one_way else ", or give the command at each end with --one-way"
            raise OperationError(f"nothing has changed: {error}{advice}") from None
    for change in changes:
        await ends[change.router].call("SetMetric", change)
    return ends[metric.router]


async def preview(agent: Agent, view: views.View, metric: Metric) -> dict[str, Any]:
    before = await agent.call("Preview", pb.PreviewRequest())
    after = await agent.call("Preview", pb.PreviewRequest(metrics=metric.changes(view)))
    differs = any(link.up and metric.value not in (None, link.metric) for link in metric.links(view))
    if differs and after.problem.links.metrics == before.problem.links.metrics:
        raise OperationError(
            f"the agent of {agent.name!r} is of an earlier release, which cannot try a metric"
        )
    return impact.compare(before, after, ())
