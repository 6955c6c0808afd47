"""`dsdn demo`: a whole network, a path, a cut and the repair, in one command."""

from typing import Annotated

import typer

from dsdn_cli.commands.lab import Forwarder

app = typer.Typer()


@app.command(epilog="Example: sudo dsdn demo")
def demo(
    forwarder: Annotated[
        Forwarder | None, typer.Option(help="ebpf needs root.", show_default="ebpf as root, else memory")
    ] = None,
) -> None:
    """Bring up Abilene, send traffic, cut a link, show the repair, and clean up."""
    from dsdn_cli import demo
    from dsdn_lab.lab import teardown

    teardown.run(demo.run(forwarder.value if forwarder else None))
