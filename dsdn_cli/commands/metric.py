"""`dsdn metric set|unset`."""

from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import CONVERGE_S, ConvergeWait, DryRun, Json, examples, router_argument, with_agents
from dsdn_core.limits import MAX_METRIC

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents
    from dsdn_ops.metric import Metric

app = typer.Typer()
metric = typer.Typer(
    name="metric",
    help="Override a link's metric, and go back to the config's.",
    no_args_is_help=True,
    epilog=examples("dsdn metric set Denver Seattle 100 --dry-run", "dsdn metric unset Denver Seattle"),
)
app.add_typer(metric)

Router = Annotated[str, router_argument("One end.")]
Neighbor = Annotated[str, router_argument("The other end.")]
Interface = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Of parallel links, only the one on this interface of ROUTER."),
]
OneWay = Annotated[bool, typer.Option("--one-way", help="Only from ROUTER to NEIGHBOR.")]


@metric.command(
    "set", epilog=examples("dsdn metric set Denver Seattle 100", "dsdn metric set A B 5 --one-way")
)
@with_agents
async def set_metric(
    agents: "Agents",
    router: Router,
    neighbor: Neighbor,
    value: Annotated[int, typer.Argument(metavar="METRIC", min=1, max=MAX_METRIC, show_default=False)],
    interface: Interface = None,
    one_way: OneWay = False,
    dry_run: DryRun = False,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Set the metric of the links between two routers, both ways. It survives a restart."""
    from dsdn_ops.metric import Metric

    await _run(agents, Metric(router, neighbor, value, interface, one_way), dry_run, wait, json)


@metric.command(epilog=examples("dsdn metric unset Denver Seattle"))
@with_agents
async def unset(
    agents: "Agents",
    router: Router,
    neighbor: Neighbor,
    interface: Interface = None,
    one_way: OneWay = False,
    dry_run: DryRun = False,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Go back to the metric in each router's config."""
    from dsdn_ops.metric import Metric

    await _run(agents, Metric(router, neighbor, None, interface, one_way), dry_run, wait, json)


async def _run(agents: "Agents", change: "Metric", dry_run: bool, wait_s: float, as_json: bool) -> None:
    from dsdn_cli import terminal
    from dsdn_cli.convergence import report
    from dsdn_cli.impact import print_dry_run
    from dsdn_ops.converge import converge
    from dsdn_ops.drain import survey
    from dsdn_ops.metric import apply, preview

    agent, view = await survey(agents, change.router, change.neighbor)
    request = {
        "router": change.router,
        "neighbor": change.neighbor,
        "metric": change.value,
        "dry_run": dry_run,
    }
    if dry_run:
        print_dry_run(request, await preview(agent, view, change), as_json)
        return
    convergence = await converge(agents, await apply(agents, change, view), change.is_done, wait_s)
    if as_json:
        terminal.print_json(request | convergence._asdict())
    else:
        state = f"metric {change.value}" if change.value else "its configured metric"
        report(convergence, f"{change.subject} has {state}")
