"""`dsdn ping`."""

from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import Json, TrafficClass, examples, router_argument, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()


@app.command(
    epilog=examples("dsdn ping Seattle Atlanta", "dsdn ping Seattle 10.0.3.2 --class realtime -c 20")
)
@with_agents
async def ping(
    agents: "Agents",
    source: Annotated[str, router_argument("The router that sends the probes.")],
    destination: Annotated[str, router_argument("A router, site:NAME, or an IP address.")],
    traffic_class: TrafficClass = None,
    count: Annotated[int, typer.Option("--count", "-c", min=1, max=20, help="Probes for each hop.")] = 3,
    json: Json = False,
) -> None:
    """Send real probes down each path between two routers, and name the hop where they die.

    Also sends echoes through both routers' kernels. Exits 1 if any is lost.
    """
    from dsdn_cli import terminal
    from dsdn_cli.ping import to_lines
    from dsdn_ops import ping as pinging

    result = await pinging.ping(agents, source, destination, traffic_class, count)
    if json:
        terminal.print_json(result)
    else:
        terminal.print_lines(to_lines(result))
    raise typer.Exit(0 if result["ok"] else 1)
