"""`dsdn lab export`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast, get_args

import typer

from dsdn_cli import file_options as files
from dsdn_cli.terminal import say, warn
from dsdn_core.errors import InputError

if TYPE_CHECKING:
    from dsdn_agent.platform.profile import PlatformName
    from dsdn_topology.formats import ReadOptions


@files.with_file_options
def export(
    reading: "ReadOptions",
    topology: files.Topology,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder.", show_default="the lab's name")
    ] = None,
    platform: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[ROUTER=]KIND",
            help="linux (with FRR), eos or srlinux, for all routers or for one. May repeat.",
            show_default="linux",
        ),
    ] = None,
    demands: Annotated[Path | None, typer.Option(metavar="FILE", help="Configured demand.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Override a key of every agent's config. May repeat."
        ),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option("--lab", metavar="NAME", help="The lab's name.", show_default="the network's"),
    ] = None,
) -> None:
    """Write a containerlab lab, with configs and certificates.

    \b
    Examples:
      dsdn lab export abilene
      dsdn lab export net.yaml --platform Denver=eos --out mixed
    """
    import dataclasses

    from dsdn_lab import export
    from dsdn_lab.export.layout import lay_out
    from dsdn_lab.lab import plan
    from dsdn_topology.formats import read_network

    network = plan.prepare(read_network(topology, demands, reading))
    if demands is None:
        network = dataclasses.replace(network, demands=None)
    lab_name = plan.lab_name(network, plan.LabOptions(name))
    layout = lay_out(lab_name, network, _platforms(platform or [], network.names))
    path = export.export(layout, out or Path(lab_name), settings or ())
    for note in network.notes:
        warn(note)
    if drained := [router.name for router in network.routers if router.drained]:
        warn(f"routers start undrained; once the lab runs, use `dsdn drain` on {', '.join(drained)}")
    if layout.has_vendors:
        warn("EOS and SR Linux nodes follow public documents and have not been run; all traffic is one class")
    say(f"Wrote {path}. With the Dockerfile's images built:")
    say(f"  sudo containerlab deploy --topo {shlex.quote(str(path))}")
    say(f"  docker exec clab-{lab_name}-{layout.nodes[0].name}-agent dsdn check")


def _platforms(choices: list[str], routers: tuple[str, ...]) -> "list[PlatformName]":
    from dsdn_agent.platform.profile import PlatformName
    from dsdn_core.text import suggest

    chosen = {}
    for choice in choices:
        router, _, kind = choice.rpartition("=")
        kind = kind.strip().lower()
        if kind not in get_args(PlatformName):
            raise InputError(f"--platform {choice!r}: the kinds are {', '.join(get_args(PlatformName))}")
        if router and router not in routers:
            raise InputError(f"--platform: there is no router {router!r}{suggest(router, routers)}")
        chosen[router] = cast(PlatformName, kind)
    return [chosen.get(router, chosen.get("", "linux")) for router in routers]
