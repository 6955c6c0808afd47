"""`dsdn convert`: any topology, with its demands, as our own YAML."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli import file_options as files
from dsdn_cli.options import examples

if TYPE_CHECKING:
    from dsdn_topology.formats import ReadOptions

app = typer.Typer()


@app.command(
    epilog=examples(
        "dsdn convert abilene",
        "dsdn convert links.csv --demands traffic.csv --metric distance -o network.yaml",
        "vtysh -c 'show isis hostname' -c 'show isis database detail' | dsdn convert /dev/stdin",
    )
)
@files.with_file_options
def convert(
    reading: "ReadOptions",
    topology: files.Topology,
    demands: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Demands to include. May repeat.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", show_default="standard output")
    ] = None,
    gravity: Annotated[
        bool, typer.Option("--gravity", help="If there are no demands, include the gravity model's.")
    ] = False,
    utilisation: files.Utilisation = None,
    scale: files.Scale = 1,
    seed: files.Seed = 1,
) -> None:
    """Write a topology and its demands as dsdn's YAML, with all that was assumed spelt out."""
    from dsdn_topology.formats import to_yaml

    files.check_writable(output, topology, *(demands or ()), reading.positions)
    model_seed = seed if gravity or utilisation else None
    network = files.load_network(
        topology, demands, reading, scale=scale, utilisation=utilisation, seed=model_seed
    )
    if output:
        files.write_text(output, to_yaml(network))
    else:
        sys.stdout.buffer.write(to_yaml(network).encode())
