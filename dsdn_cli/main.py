"""The `dsdn` command: finds the module of a subcommand, and turns errors into exit statuses."""

import importlib
import io
import os
import signal
import sys

import typer

from dsdn_core.errors import InputError, OperationError

# Each module has a Typer `app`. Only the one that is asked for is imported, for a quick start.
COMMAND_MODULES = {
    "demo": "demo",
    "lab": "lab",
    "show": "show",
    "check": "check",
    "trace": "trace",
    "ping": "ping",
    "drain": "drain",
    "undrain": "drain",
    "metric": "metric",
    "forget": "forget",
    "te": "te",
    "policy": "policy",
    "snapshot": "snapshot",
    "web": "web",
    "solve": "solve",
    "simulate": "simulate",
    "convert": "convert",
    "agent": "agent",
    "config": "agent",
    "solver": "solver",
    "router": "router",
    "pki": "pki",
    "preflight": "preflight",
    "bench": "bench",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dsdn {version('dsdn')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(False, "--version", callback=_print_version, help="Print the version."),
) -> None:
    """A decentralized SDN controller for wide-area networks. Start with: dsdn demo"""


def build_app(command: str | None = None) -> typer.Typer:
    app = typer.Typer(
        name="dsdn",
        callback=_root,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    modules = [COMMAND_MODULES[command]] if command in COMMAND_MODULES else COMMAND_MODULES.values()
    for module in dict.fromkeys(modules):
        app.add_typer(importlib.import_module(f"dsdn_cli.commands.{module}").app)
    return app


def main() -> None:
    # gRPC's own logs repeat, less clearly, what we report.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the locale cannot show is no reason to fail.
            stream.reconfigure(errors="backslashreplace")
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="dsdn")
    except (InputError, OperationError) as error:
        print(f"dsdn: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
