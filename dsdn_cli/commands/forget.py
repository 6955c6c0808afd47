"""`dsdn forget`."""

from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import ConvergeWait, Json, examples, router_argument, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()


@app.command(
    epilog=examples("dsdn forget Denver", "dsdn forget Denver Seattle", "dsdn forget Denver --port eth3")
)
@with_agents
async def forget(
    agents: "Agents",
    router: Annotated[str, router_argument("The router that is gone, or one end of the link.")],
    neighbor: Annotated[str | None, router_argument("Only the dead links to this neighbour.")] = None,
    port: Annotated[
        str | None,
        typer.Option(metavar="INTERFACE", help="Only this edge port, retired or changed on purpose."),
    ] = None,
    wait: ConvergeWait = 10,
    json: Json = False,
) -> None:
    """Drop a retired router, link or edge port, so that `check` no longer misses it.

    Only what is down can be forgotten. If it comes back, it is used again. An edge port
    with another address or MTU is taken as it is now.
    """
    from dsdn_cli import terminal
    from dsdn_core.errors import InputError
    from dsdn_ops import forget as forgetting
    from dsdn_ops import phrases

    if port is not None:
        if neighbor is not None:
            raise InputError("give a neighbour or --port, not both")
        await forgetting.forget_port(agents, router, port, wait)
        if json:
            terminal.print_json({"router": router, "neighbor": None, "port": port, "links": []})
        else:
            terminal.say(f"{router}'s {port} is taken as it is now.", terminal.GOOD)
        return
    links = await forgetting.forget(agents, router, neighbor, wait)
    if json:
        ends = [
            {"router": link.source, "interface": link.interface, "neighbor": link.target} for link in links
        ]
        terminal.print_json({"router": router, "neighbor": neighbor, "links": ends})
    else:
        subject = f"{router} ↔ {neighbor}" if neighbor else router
        ports = phrases.some([f"{link.source}'s {link.interface}" for link in links])
        terminal.say(f"{subject} is forgotten, which frees {ports}.", terminal.GOOD)
