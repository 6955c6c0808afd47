"""`dsdn lab`: a network of real dSDN routers on this machine."""

import contextlib
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from dsdn_cli import file_options as files
from dsdn_cli.agent_options import complete_lab
from dsdn_cli.commands.lab_export import export
from dsdn_cli.options import Json, complete_router
from dsdn_cli.terminal import print_json, say, warn
from dsdn_core.errors import InputError
from dsdn_lab.lab.state import NoLabError, find_lab, lab_names

if TYPE_CHECKING:
    from dsdn_topology.formats import ReadOptions

app = typer.Typer()
lab_app = typer.Typer(no_args_is_help=True, help="Run a network of real dSDN routers on this machine.")
app.add_typer(lab_app, name="lab")


class Forwarder(StrEnum):
    ebpf = "ebpf"
    memory = "memory"


class Role(StrEnum):
    primary = "primary"
    fallback = "fallback"


class LinkAction(StrEnum):
    down = "down"
    up = "up"
    drop = "drop"
    delay = "delay"
    loss = "loss"


class Daemon(StrEnum):
    agent = "agent"
    solver = "solver"
    router = "router"


LabName = Annotated[
    str | None,
    typer.Option(
        "--lab", metavar="NAME", help="The lab, if several are running.", autocompletion=complete_lab
    ),
]
RouterName = Annotated[str, typer.Argument(metavar="ROUTER", autocompletion=complete_router)]


@lab_app.command(epilog="Example: dsdn lab up abilene --set hello.interval_ms=50")
@files.with_file_options
def up(
    reading: "ReadOptions",
    topology: files.Topology,
    forwarder: Annotated[
        Forwarder | None, typer.Option(help="ebpf needs root.", show_default="ebpf as root, else memory")
    ] = None,
    demands: Annotated[Path | None, typer.Option(help="Configured demand. No traffic is sent.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Override a key of every agent's config. May repeat."
        ),
    ] = None,
    shrink: Annotated[
        float,
        typer.Option(
            min=1,
            callback=files.finite,
            metavar="N",
            help="Divide every capacity and demand, so that links can fill.",
        ),
    ] = 1,
    delays: Annotated[bool, typer.Option("--delays", help="Give each link the topology's delay.")] = False,
    policies: Annotated[Path | None, typer.Option(metavar="FILE", help="Apply these policies.")] = None,
    frr: Annotated[bool, typer.Option("--frr", help="Also run FRR's IS-IS on every router.")] = False,
    role: Annotated[Role, typer.Option(help="Whether dSDN's routes win over FRR's.")] = Role.primary,
    name: Annotated[
        str | None,
        typer.Option("--lab", "--name", metavar="NAME", help="The lab's name.", show_default="the network's"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Start a lab, and return when the network has converged."""
    from dsdn_cli import lab_view
    from dsdn_lab.lab import plan, startup, teardown
    from dsdn_topology.formats import read_network

    network = plan.prepare(plan.scaled(read_network(topology, demands, reading), 1 / shrink))
    for note in network.notes:
        warn(note)
    chosen = lab_view.choose_forwarder(forwarder.value if forwarder else None)
    options = plan.LabOptions(
        name,
        chosen,
        settings or (),
        frr,
        role.value,
        demands is not None,
        delays=delays,
        policies=files.load_rules(policies),
    )
    with lab_view.progress() as report:
        lab = teardown.run(startup.up(network, options, report))
    lab_view.show_status(lab, as_json)
    if not as_json:
        say()
        say("Converged. Next: dsdn show paths, dsdn lab traffic, dsdn web, dsdn lab down")


@lab_app.command(epilog="Example: dsdn lab status --json")
def status(name: LabName = None, as_json: Json = False) -> None:
    """List the lab's routers, their hosts and processes, and the links that have a fault or a delay."""
    from dsdn_cli import lab_view

    lab_view.show_status(find_lab(name), as_json)


@lab_app.command("exec", epilog="Example: dsdn lab exec Seattle --host -- ping -c 3 10.0.1.2")
def execute(
    router: RouterName,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    host: Annotated[bool, typer.Option("--host", help="On the host behind the router.")] = False,
    name: LabName = None,
) -> None:
    """Run a command in a router's network namespace."""
    from dsdn_lab.lab import shell

    lab = find_lab(name)
    try:
        shell.become(lab, lab.router(router), host, command)
    except OSError as error:
        warn(f"{command[0]}: {error.strerror}")
        # As a shell would.
        raise typer.Exit(127 if isinstance(error, FileNotFoundError) else 126) from None


@lab_app.command(
    epilog="Example: dsdn lab link Denver 'Kansas City' delay 20",
    # So that a negative amount is refused as an amount, and not as an option.
    context_settings={"ignore_unknown_options": True},
)
def link(
    one: Annotated[str, typer.Argument(metavar="A", autocompletion=complete_router)],
    other: Annotated[str, typer.Argument(metavar="B", autocompletion=complete_router)],
    action: Annotated[LinkAction, typer.Argument(help="drop keeps the carrier and loses every packet.")],
    amount: Annotated[
        str | None, typer.Argument(metavar="[MS|PERCENT]", help="The delay or the loss, each way.")
    ] = None,
    one_way: Annotated[bool, typer.Option("--one-way", help="Drop, delay or lose only from A to B.")] = False,
    labelled: Annotated[
        bool, typer.Option("--labelled", help="Drop only MPLS, so that hellos pass.")
    ] = False,
    name: LabName = None,
) -> None:
    """Cut, silence, delay or restore every link between two routers, or have it lose packets."""
    import asyncio

    from dsdn_lab.lab import links, wires

    if labelled and action != LinkAction.drop:
        raise InputError("--labelled goes only with `drop`")
    if one_way and action in (LinkAction.down, LinkAction.up):
        raise InputError("--one-way goes only with `drop`, `delay` and `loss`")
    if action is LinkAction.delay:
        values = {"delay_ms": _amount(action, amount, "ms", wires.MAX_DELAY_MS)}
    elif action is LinkAction.loss:
        values = {"loss_percent": _amount(action, amount, "%", 100)}
    elif amount is not None:
        raise InputError(f"`{action}` takes nothing after it, but got {amount!r}")
    lab = find_lab(name)
    between = lab.links_between(one, other)
    if action is LinkAction.delay or action is LinkAction.loss:
        ends = [end for each in between for end in each.ends if end.router == one or not one_way]
        asyncio.run(wires.change(lab, ends, **values))
    else:
        wanted = cast(links.LinkState, action.value)
        asyncio.run(links.set_state(lab, between, wanted, one if one_way else None, labelled))


def _amount(action: LinkAction, text: str | None, unit: str, most: int) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= (number := float((text or "").lower().removesuffix(unit))) <= most:
            return number
    got = "" if text is None else f", but got {text!r}"
    raise InputError(f"`{action}` takes a number from 0 to {most} ({unit}){got}")


@lab_app.command(epilog="Example: dsdn lab stop Denver agent")
def stop(router: RouterName, daemon: Daemon, name: LabName = None) -> None:
    """Kill one of a router's processes with SIGKILL. It stays stopped."""
    from dsdn_lab.lab import processes

    processes.stop(find_lab(name).router(router), daemon.value)


@lab_app.command(epilog="Example: dsdn lab start Denver agent")
def start(router: RouterName, daemon: Daemon, name: LabName = None) -> None:
    """Start a stopped process, and return when it serves."""
    import asyncio

    from dsdn_lab.lab import links, processes

    lab = find_lab(name)
    asyncio.run(processes.start(lab, lab.router(router), daemon.value))
    if lab.forwarder == "memory" and daemon == Daemon.router:
        asyncio.run(links.replay_faults(lab, router))


@lab_app.command(epilog="Example: dsdn lab traffic --demands matrix.csv --seconds 20")
@files.with_file_options
def traffic(
    reading: "ReadOptions",
    demands: Annotated[
        Path | None, typer.Option(help="The matrix.", show_default="the lab's demands, or a gravity model")
    ] = None,
    scale: Annotated[
        float | None,
        typer.Option(help="Multiply the matrix.", show_default="down to what one machine can send"),
    ] = None,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, callback=files.finite)] = 10,
    name: LabName = None,
    as_json: Json = False,
) -> None:
    """Play a traffic matrix from the hosts, and report what was delivered."""
    from dsdn_cli import lab_view
    from dsdn_lab.lab import matrix, teardown

    lab = find_lab(name)
    report = teardown.run(matrix.play(lab, demands, reading, scale, seconds))
    if as_json:
        print_json(report)
    else:
        lab_view.show_traffic(report)


@lab_app.command(epilog="Example: dsdn lab down")
def down(
    name: LabName = None,
    every: Annotated[bool, typer.Option("--all", help="Every lab of this user.")] = False,
) -> None:
    """Stop the lab and remove all that it made."""
    from dsdn_lab.lab import teardown

    try:
        labs = [find_lab(each) for each in lab_names()] if every else [find_lab(name)]
    except NoLabError:
        if lab_names():
            raise
        labs = []
    for lab in labs:
        teardown.down(lab)
        say(f"The lab {lab.name} is down.")
    if not labs:
        say("No lab is running.")


lab_app.command()(export)
