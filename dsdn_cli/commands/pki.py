"""`dsdn pki`: the certificates with which routers and operators prove who they are."""

from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from dsdn_cli.agent_options import AgentOptions
from dsdn_cli.options import CONVERGE_S, ConvergeWait, Json, examples, router_argument, with_agent_options
from dsdn_core.errors import InputError, OperationError

app = typer.Typer()
pki = typer.Typer(no_args_is_help=True, help="Make a CA, and issue, list and revoke certificates.")
app.add_typer(pki, name="pki")

CaDirectory = Annotated[Path, typer.Option("--dir", help="The CA's directory.")]
Days = Annotated[int, typer.Option(min=1, max=36_500, help="Days until it expires.")]


@pki.command(epilog="Example: dsdn pki init --dir /etc/dsdn/pki")
def init(directory: CaDirectory = Path("pki"), days: Days = 3650) -> None:
    """Make the network's certificate authority. An existing one is never overwritten."""
    from dsdn_ops.pki import create_authority

    create_authority(directory, days)
    print(f"Made a CA in {directory}. Keep ca.key off the routers. Next: dsdn pki issue ROUTER...")


@pki.command(epilog="Example: dsdn pki issue Denver 'New York'")
def issue(
    routers: Annotated[list[str], typer.Argument(help="Each router's `router_id`.")],
    directory: CaDirectory = Path("pki"),
    out: Annotated[
        Path | None,
        typer.Option(help="Where to write one router's files.", show_default="DIR/routers/ROUTER"),
    ] = None,
    days: Days = 365,
    host: Annotated[
        list[str] | None, typer.Option(help="A host name or address at which tools dial it. May repeat.")
    ] = None,
    prefix: Annotated[
        list[str] | None,
        typer.Option(
            help="It may advertise only prefixes within this one. May repeat; `any` lifts the limit.",
            show_default="as before",
        ),
    ] = None,
    new_key: Annotated[bool, typer.Option("--new-key", help="Replace the key too.")] = False,
    operator: Annotated[
        bool, typer.Option("--operator", help="These are people, who sign commands, and not routers.")
    ] = False,
) -> None:
    """Write ca.crt, router.crt and router.key for each router, or renew them in place."""
    from dsdn_ops import pki

    if out and len(routers) > 1:
        raise InputError("--out holds the files of one router; name only one")
    if operator and (host or prefix):
        raise InputError("--host and --prefix are for routers, and not for an --operator")
    authority = pki.load_authority(directory)
    for name in routers:
        place = out or directory / ("operators" if operator else "routers") / _directory_name(name)
        if operator:
            files = pki.issue_operator(authority, name, place, days, new_key)
        else:
            prefixes = [] if prefix == ["any"] else prefix or None
            files = pki.issue(authority, name, place, days, host or (), prefixes, new_key)
        assert files.cert
        print(f"{name!r}: {place}, valid until {pki.expiry(files.cert):%Y-%m-%d}")


@pki.command(epilog="Example: dsdn pki renew --days 3650")
def renew(directory: CaDirectory = Path("pki"), days: Days = 3650) -> None:
    """Extend the CA's own life. Its key stays, so every certificate and revocation stays good."""
    from dsdn_ops.pki import renew_authority

    until = renew_authority(directory, days).certificate.not_valid_after_utc
    print(f"The CA is valid until {until:%Y-%m-%d}. Copy {directory / 'ca.crt'} to every router.")


@pki.command("list", epilog="Example: dsdn pki list --dir /etc/dsdn/pki")
def list_issued(directory: CaDirectory = Path("pki"), json: Json = False) -> None:
    """Show what the CA has issued, when each expires, and what is revoked."""
    from dsdn_cli import issued
    from dsdn_ops.pki import load_authority

    issued.show(load_authority(directory, may_have_expired=True), json)


@pki.command(
    epilog=examples(
        "dsdn pki revoke Denver --dir /etc/dsdn/pki",
        "dsdn pki revoke operator:alice",
        "dsdn pki revoke Denver --superseded",
    )
)
@with_agent_options
async def revoke(
    options: AgentOptions,
    router: Annotated[str, router_argument("The router, or `operator:` and an operator's name.")],
    directory: CaDirectory = Path("pki"),
    superseded: Annotated[
        bool, typer.Option("--superseded", help="Keep its newest certificate, which must be in use.")
    ] = False,
    wait: ConvergeWait = CONVERGE_S,
    json: Json = False,
) -> None:
    """Revoke every certificate of a router, and flood that. The network cuts the router off.

    `dsdn pki issue` lets it back in, with a new key.
    """
    from dsdn_cli import terminal
    from dsdn_cli.agents import connect
    from dsdn_cli.convergence import report
    from dsdn_ops import phrases, pki, signed_commands

    authority = pki.load_authority(directory)
    is_known = any(each.name == router for each in pki.issued(authority))
    # The CA's record does not wait for an agent to answer.
    command = signed_commands.revoke(authority, router) if is_known and not superseded else None
    try:
        async with connect(options) as agents:
            if command is None:
                await signed_commands.require_known(authority, router, agents)
                if superseded:
                    command = await signed_commands.revoke_superseded(authority, router, agents)
                else:
                    command = signed_commands.revoke(authority, router)
            convergence, unsigned = await signed_commands.spread(agents, command, not superseded, wait)
    except OperationError as error:
        if command is None:
            raise
        raise OperationError(
            f"the CA has recorded the revocation, but the network may not have it, so run this again: {error}"
        ) from None
    if json:
        result = {"router": router, "revoked_until_unix": command.counter, "unsigned": unsigned}
        terminal.print_json(result | convergence._asdict())
        return
    report(
        convergence, f"{router}'s earlier certificates are revoked" if superseded else f"{router} is revoked"
    )
    if unsigned:
        terminal.warn(f"these check no signatures, and know nothing of it: {phrases.some(unsigned)}")


def _directory_name(router: str) -> str:
    """Distinct for distinct routers, and never a path of its own such as `..`."""
    from dsdn_core.ids import certificate_name

    name = quote(router, safe="", errors="replace")
    return name if name.strip(".") and len(name) <= 200 else certificate_name(router)
