"""`dsdn check`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsdn_cli.options import Json, Watch, examples, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()


@app.command(epilog=examples("dsdn check", "dsdn check --target r1:9352 --target r2:9352 --ca ca.pem --json"))
@with_agents
async def check(
    agents: "Agents",
    wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long to retry while the network is changing.")
    ] = 5,
    json: Json = False,
    watch: Watch = False,
) -> None:
    """Check that all routers agree, and that every route leads where it should.

    One agent is enough: the other routers are judged by the health that they flood.
    Names the router at fault, the cause and the remedy. Exits 1 if there is one.
    """
    from dsdn_cli import check_output as output
    from dsdn_cli import terminal
    from dsdn_cli.watch import poll
    from dsdn_ops.check import reading

    async def checked() -> Any:
        report = await reading.check(agents, wait)
        return output.to_json(report) if json else output.to_lines(report)

    if watch:
        await poll(checked, json)
    report = await reading.check(agents, wait)
    if json:
        terminal.print_json(output.to_json(report))
    else:
        terminal.print_lines(output.to_lines(report))
    raise typer.Exit(0 if report.ok else 1)
