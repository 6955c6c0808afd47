"""`dsdn te off|on`: the red button."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import CONVERGE_S, AsOperator, ConvergeWait, Json, examples, router_option, with_agents

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()
te = typer.Typer(
    name="te",
    help="Put the whole network on shortest paths, and back.",
    no_args_is_help=True,
    epilog=examples("dsdn te off", "dsdn te on"),
)
app.add_typer(te)

Through = Annotated[str | None, router_option("--router", "The router to tell. Any one will do.")]


@te.command(epilog=examples("dsdn te off", "dsdn te off --target unix:/run/dsdn/agent.sock"))
@with_agents
async def off(
    agents: "Agents",
    router: Through = None,
    operator: AsOperator = None,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Put every router on shortest paths. The latest command wins, wherever it was given."""
    await _switch(agents, router, operator, True, wait, json)


@te.command(epilog=examples("dsdn te on"))
@with_agents
async def on(
    agents: "Agents",
    router: Through = None,
    operator: AsOperator = None,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Go back to traffic engineering."""
    await _switch(agents, router, operator, False, wait, json)


async def _switch(
    agents: "Agents", router: str | None, operator: Path | None, off: bool, wait_s: float, as_json: bool
) -> None:
    from dsdn_cli import terminal
    from dsdn_cli.convergence import report
    from dsdn_core.proto.debug_pb2 import SetTeRequest
    from dsdn_ops.converge import converge

    agent = await (await agents.only(router)).any()
    if operator:
        from dsdn_agent.model.trust import TE, TE_OFF
        from dsdn_ops.signed_commands import load_operator

        counter = await load_operator(operator).give(agent, TE, body=TE_OFF if off else b"")
    else:
        counter = (await agent.call("SetTe", SetTeRequest(off=off))).counter
    convergence = await converge(agents, agent, lambda view: view.te_off == off, wait_s)
    if as_json:
        terminal.print_json({"te_off": off, "counter": counter, **convergence._asdict()})
    else:
        report(convergence, "TE is off, and traffic takes shortest paths" if off else "TE is on")
