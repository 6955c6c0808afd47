"""The options that say which agents to ask. Light to import, for --help and completion."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer


def complete_lab() -> list[str]:
    from dsdn_lab.lab.state import lab_names

    return lab_names()


def _tls_file(name: str, text: str) -> Any:
    return typer.Option(metavar="FILE", envvar=f"DSDN_{name}", show_envvar=False, help=text)


@dataclasses.dataclass(frozen=True)
class AgentOptions:
    lab: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The lab, if several are running.",
            autocompletion=complete_lab,
        ),
    ] = None
    target: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS",
            envvar="DSDN_TARGET",
            show_envvar=False,
            help="An agent, as HOST:PORT or unix:PATH. May repeat. "
            "The default is the running lab, else this machine's agent.",
        ),
    ] = None
    ca: Annotated[Path | None, _tls_file("CA", "Use TLS, and trust this CA.")] = None
    cert: Annotated[Path | None, _tls_file("CERT", "Your certificate.")] = None
    key: Annotated[Path | None, _tls_file("KEY", "Its key.")] = None
    server_name: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The name in the agent's certificate, if that is not its address.",
        ),
    ] = None
