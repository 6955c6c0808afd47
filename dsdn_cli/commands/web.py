"""`dsdn web`."""

from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import examples, router_option, with_agents
from dsdn_core.errors import InputError

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()


@app.command(epilog=examples("dsdn web", "dsdn web --router Denver --listen 127.0.0.1:8080"))
@with_agents
async def web(
    agents: "Agents",
    router: Annotated[str | None, router_option("--router", "Whose view to draw. Any one will do.")] = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve. Port 0 picks a free one.")
    ] = "127.0.0.1:8350",
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A name that browsers may use, besides localhost. May repeat."),
    ] = None,
) -> None:
    """Serve a live, read-only map of the network, until Ctrl-C."""
    from dsdn_cli import terminal
    from dsdn_cli.web import server
    from dsdn_core import rpc

    try:
        host, port = rpc.split_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    viewpoint = await agents.only(router)
    await viewpoint.any()
    if not rpc.is_local(listen):
        terminal.warn(f"the map has no login: whoever can reach {listen} can read the topology and the load")
    site = server.build_app(agents, viewpoint, [host, *(allow_host or ())])
    await server.serve(site, host, port, lambda url: terminal.say(f"The map is at {url}"))
