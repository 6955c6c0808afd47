"""`dsdn pki`: certificates for mutual TLS between routers."""

from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from dsdn_core.errors import InputError

app = typer.Typer()
pki = typer.Typer(no_args_is_help=True, help="Make a CA and the routers' certificates.")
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
) -> None:
    """Write ca.crt, router.crt and router.key for each router, or renew them in place."""
    from dsdn_ops import pki

    if out and len(routers) > 1:
        raise InputError("--out holds the files of one router; name only one")
    authority = pki.load_authority(directory)
    for router in routers:
        place = out or directory / "routers" / _directory_name(router)
        pki.issue(authority, router, place, days, host or ())
        print(f"{router!r}: {place}, valid until {pki.expiry(place / 'router.crt'):%Y-%m-%d}")


def _directory_name(router: str) -> str:
    """Distinct for distinct routers, and never a path of its own such as `..`."""
    from dsdn_core.ids import certificate_name

    name = quote(router, safe="", errors="replace")
    return name if name.strip(".") and len(name) <= 200 else certificate_name(router)
