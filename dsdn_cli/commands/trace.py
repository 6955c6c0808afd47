"""`dsdn trace`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsdn_cli.options import Json, TrafficClass, Watch, examples, router_argument, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()


@app.command(epilog=examples("dsdn trace Seattle Atlanta", "dsdn trace Seattle 10.0.3.2 --class realtime -w"))
@with_agents
async def trace(
    agents: "Agents",
    source: Annotated[str, router_argument("The router where the traffic enters.")],
    destination: Annotated[str, router_argument("A router, site:NAME, or an IP address.")],
    traffic_class: TrafficClass = None,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """Show each path between two routers: its labels, share and bottleneck, and why it was chosen.

    Sends no packet. Exits 1 if there is no path.
    """
    from dsdn_cli import terminal
    from dsdn_cli.trace import to_lines
    from dsdn_cli.watch import poll
    from dsdn_ops import trace as tracing

    async def traced() -> Any:
        result = await tracing.trace(agents, source, destination, traffic_class)
        return result if json else to_lines(result)

    if watch:
        await poll(traced, json)
    result = await tracing.trace(agents, source, destination, traffic_class)
    if json:
        terminal.print_json(result)
    else:
        terminal.print_lines(to_lines(result))
    raise typer.Exit(0 if tracing.has_path(result) else 1)
