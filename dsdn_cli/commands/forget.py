"""`dsdn forget`."""

from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import AsOperator, ConvergeWait, Json, examples, router_argument, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()


@app.command(epilog=examples("dsdn forget Denver", "dsdn forget Denver Seattle"))
@with_agents
async def forget(
    agents: "Agents",
    router: Annotated[str, router_argument("The router that is gone, or one end of the link.")],
    neighbor: Annotated[str | None, router_argument("Only the dead links to this neighbour.")] = None,
    operator: AsOperator = None,
    wait: ConvergeWait = 10,
    json: Json = False,
) -> None:
    """Drop a retired router or link from every view, so that `check` no longer misses it.

    Only what is down can be forgotten. If it comes back, it is used again.
    """
    from dsdn_cli import terminal
    from dsdn_ops import forget as forgetting
    from dsdn_ops import phrases

    links = await forgetting.forget(agents, router, neighbor, wait, operator)
    if json:
        ends = [
            {"router": link.source, "interface": link.interface, "neighbor": link.target} for link in links
        ]
        terminal.print_json({"router": router, "neighbor": neighbor, "links": ends})
    else:
        subject = f"{router} ↔ {neighbor}" if neighbor else router
        ports = phrases.some([f"{link.source}'s {link.interface}" for link in links])
        terminal.say(f"{subject} is forgotten, which frees {ports}.", terminal.GOOD)
