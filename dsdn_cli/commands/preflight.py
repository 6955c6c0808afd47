"""`dsdn preflight`."""

import json
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsdn_cli.options import Json
from dsdn_cli.terminal import BAD, DIM, GOOD, WARN, Styled, Table, print_json, print_table, say
from dsdn_core.errors import InputError

if TYPE_CHECKING:
    from dsdn_agent.config import AgentConfig
    from dsdn_agent.preflight.report import Finding

app = typer.Typer()

_COLOURS = {"ok": GOOD, "warning": WARN, "missing": BAD, "skipped": DIM}


class PlatformName(StrEnum):
    linux = "linux"
    eos = "eos"
    srlinux = "srlinux"


Address = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="HOST:PORT or unix:PATH.", show_default="the platform's")
]


@app.command()
def preflight(
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="The agent's YAML config.")] = None,
    platform: Annotated[
        PlatformName | None, typer.Option(help="Without a config.", show_default="linux")
    ] = None,
    gnmi: Address = None,
    gribi: Address = None,
    username: Annotated[
        str | None, typer.Option(metavar="NAME", help="The password comes from DSDN_PASSWORD.")
    ] = None,
    force: Annotated[
        bool,
        typer.Option("--force", help="Write trial entries even if a gRIBI client has programmed the router."),
    ] = False,
    host: Annotated[
        bool,
        typer.Option(
            "--host", help="Check only this Linux host, as is done until `dsdn router` has started."
        ),
    ] = False,
    router_config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="That of `dsdn router`.", show_default="router.yaml beside --config"
        ),
    ] = None,
    counter_wait: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            min=0,
            max=600,
            help="The longest to watch a vendor's counters for two changes.",
        ),
    ] = 65,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a report with no login or address, for a bug report."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Ask a router what it supports, try harmless entries, remove them, and say what to configure.

    On Linux, also say what the host lacks: kernel, sysctls, ports, firewall, clock and certificates.

    \b
    Examples:
      dsdn preflight --config /etc/dsdn/agent.yaml
      DSDN_PASSWORD=admin dsdn preflight --platform eos --save report.json
    """
    import asyncio

    from dsdn_agent import preflight
    from dsdn_agent.preflight.report import Report
    from dsdn_agent.preflight.saved import bug_report

    flags = {"platform": platform, "gnmi": gnmi, "gribi": gribi, "username": username}
    settings = _settings(config, {key: str(value) for key, value in flags.items() if value})
    findings, asks_router = _check_host(settings, config, router_config, host)
    report = (
        asyncio.run(preflight.preflight(settings, force, counter_wait)) if asks_router else Report(settings)
    )
    findings += report.findings
    ok = all(each.result != "missing" for each in findings)
    if as_json:
        checks = [each._asdict() for each in findings]
        print_json(
            {"platform": settings.router.platform, "ok": ok, "checks": checks, "config": report.settings}
        )
    else:
        _show(findings, report.settings if asks_router else None)
    if save:
        _save(bug_report(settings, report, findings), save)
    raise typer.Exit(0 if ok else 1)


def _check_host(
    settings: "AgentConfig", config: Path | None, router_config: Path | None, only_host: bool
) -> "tuple[list[Finding], bool]":
    if settings.router.platform == "linux" and sys.platform == "linux":
        from dsdn_ops.host import check_host

        return check_host(settings, config, router_config, only_host)
    if only_host:
        raise InputError("--host is for a Linux host that is to run `dsdn router`")
    return [], True


def _settings(path: Path | None, flags: dict[str, str]) -> "AgentConfig":
    from dsdn_agent.config import AgentConfig
    from dsdn_core.config import load_config, validate_config

    if path and flags:
        raise InputError(
            f"--{next(iter(flags))} cannot go with --config, whose `router` says how to reach it"
        )
    if path:
        return load_config(path, AgentConfig)
    router = flags | {"password": os.environ.get("DSDN_PASSWORD") or None}
    values = {"router_id": "preflight", "insecure": True, "router": router}
    return validate_config(values, AgentConfig, name="the command line")


def _save(report: dict[str, Any], path: Path) -> None:
    try:
        path.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _show(findings: "list[Finding]", settings: dict[str, Any] | None) -> None:
    """`settings` is None if no router was asked."""
    import yaml

    rows = [(each.check, Styled(each.result, _COLOURS[each.result]), each.detail) for each in findings]
    print_table(Table(("check", "result", "detail"), rows))
    for each in findings:
        if each.router_fix or each.agent_fix:
            say()
        if each.router_fix:
            _show_fix(f"For {each.check}, on the router:", each.router_fix)
        if each.agent_fix:
            opening = "or" if each.router_fix else f"For {each.check},"
            _show_fix(f"{opening} in the agent's config:", each.agent_fix)
    if settings and any(each.check == "interfaces" and each.result != "missing" for each in findings):
        say()
        _show_fix(
            "The profile that follows, for the agent's config:", yaml.safe_dump(settings, sort_keys=False)
        )
    say()
    results = [each.result for each in findings]
    if "missing" in results:
        say(f"The router is not ready: {results.count('missing')} of {len(results)} checks failed.", BAD)
    elif settings is None:
        say("Nothing is missing on this host. Once `dsdn router` runs, preflight tries it too.", GOOD)
    elif "skipped" in results:
        say("Nothing is missing so far, but no entry was tried.", WARN)
    else:
        say("The router has all that the agent needs. No packet was sent through it.", GOOD)


def _show_fix(heading: str, lines: str) -> None:
    say(heading)
    for line in lines.splitlines():
        say(f"    {line}")
