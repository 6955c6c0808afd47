"""`dsdn drain` and `dsdn undrain`."""

from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import CONVERGE_S, ConvergeWait, DryRun, Json, examples, router_argument, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()

Router = Annotated[str, router_argument("The router.")]
Neighbor = Annotated[str | None, router_argument("Only the links to this neighbour, both ways.")]


@app.command(epilog=examples("dsdn drain Denver --dry-run", "dsdn drain Denver 'Kansas City'"))
@with_agents
async def drain(
    agents: "Agents",
    router: Router,
    neighbor: Neighbor = None,
    dry_run: DryRun = False,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Move traffic off a router or a link, and wait until the network has done so.

    A drained router still sends and receives its own traffic. A drain survives a restart.
    """
    from dsdn_cli.drain import run
    from dsdn_ops.drain import Drain

    await run(agents, Drain(router, neighbor, lift=False), dry_run, wait, json)


@app.command(epilog=examples("dsdn undrain Denver", "dsdn undrain Denver 'Kansas City' --dry-run"))
@with_agents
async def undrain(
    agents: "Agents",
    router: Router,
    neighbor: Neighbor = None,
    dry_run: DryRun = False,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Let a drained router or link carry traffic again."""
    from dsdn_cli.drain import run
    from dsdn_ops.drain import Drain

    await run(agents, Drain(router, neighbor, lift=True), dry_run, wait, json)
