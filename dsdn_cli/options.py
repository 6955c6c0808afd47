"""The options that every operator's command shares. Light to import, for --help and completion."""

import functools
import gc
import inspect
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Annotated, Any

import typer

from dsdn_cli.agent_options import AgentOptions
from dsdn_core.errors import InputError, OperationError


def complete_router(context: typer.Context, incomplete: str) -> list[str]:
    from dsdn_lab.lab.state import find_lab

    try:
        routers = find_lab(context.params.get("lab")).routers
    except (InputError, OperationError):
        return []
    return [each.name for each in routers if each.name.startswith(incomplete) and each.name.isprintable()]


def router_option(flag: str, text: str) -> Any:
    return typer.Option(flag, metavar="ROUTER", help=text, autocompletion=complete_router)


def router_argument(text: str) -> Any:
    return typer.Argument(help=text, autocompletion=complete_router, show_default=False)


Router = Annotated[str | None, router_option("--router", "Ask only this router.")]
TrafficClass = Annotated[str | None, typer.Option("--class", metavar="CLASS", help="Only this class.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Watch = Annotated[
    bool, typer.Option("--watch", "-w", help="Follow changes until Ctrl-C; with --json, one value a line.")
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show what would move and what would not fit. Change nothing.")
]
ConvergeWait = Annotated[
    float, typer.Option(min=0, metavar="SECONDS", help="Exit 1 if the network has not converged by then.")
]
CONVERGE_S = 30
AsOperator = Annotated[
    Path | None,
    typer.Option(
        "--operator",
        metavar="DIR",
        envvar="DSDN_OPERATOR",
        show_envvar=False,
        help="Sign it with the operator's certificate in this folder. Otherwise the router signs it.",
    ),
]


def examples(*lines: str) -> str:
    """An epilog for --help. The backspace asks Click not to wrap it."""
    return "\n  ".join(["\b\nExamples:", *lines])


def with_agents(command: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """Make a Typer command of a coroutine whose first parameter is `Agents`.

    The command line gets the fields of `AgentOptions` in that parameter's place.
    """

    @functools.wraps(command)
    async def connected(options: AgentOptions, **arguments: Any) -> None:
        from dsdn_cli.agents import connect

        # Spares the collector a pass over gRPC's and protobuf's modules, a tenth of a short command's time.
        gc.freeze()
        async with connect(options) as agents:
            await command(agents, **arguments)

    return with_agent_options(connected)


def with_agent_options(command: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """As `with_agents`, for a command that takes the `AgentOptions` and has work to do before it connects."""
    shared = inspect.signature(AgentOptions).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        import asyncio

        options = AgentOptions(**{name: arguments.pop(name) for name in shared})
        asyncio.run(command(options, **arguments))

    parameters = [*own, *shared.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
