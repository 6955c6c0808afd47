"""What `dsdn pki list` shows."""

import time
from typing import Any

from dsdn_cli import terminal
from dsdn_cli.terminal import BAD, GOOD, Cell, Styled, Table
from dsdn_ops import phrases, pki

_COLOURS = {"valid": GOOD, "revoked": BAD, "expired": BAD}


def show(authority: pki.Authority, as_json: bool) -> None:
    ca_expires = _utc(authority.certificate.not_valid_after_utc.timestamp())
    rows = _rows(authority)
    if as_json:
        terminal.print_json({"ca_expires": ca_expires, "certificates": rows})
        return
    cells: list[list[Cell]] = [
        [
            row["name"],
            Styled(row["state"], _COLOURS[row["state"]]) if row["state"] in _COLOURS else row["state"],
            row["expires"][:10],
            row["serial"][:8],
            phrases.some(row["prefixes"]),
        ]
        for row in rows
    ]
    if cells:
        terminal.print_table(Table(["name", "state", "expires", "serial", "limited to"], cells))
    terminal.say(f"The CA expires on {ca_expires[:10]}{'' if cells else ', and has issued nothing'}.")


def _rows(authority: pki.Authority) -> list[dict[str, Any]]:
    ledger, issued = authority.ledger, pki.issued(authority)
    newest = {each.name: each for each in issued}
    rows: list[dict[str, Any]] = []
    for each in issued:
        if each.not_before <= ledger.revoked_until(each.name):
            state = "revoked"
        elif each.not_after < time.time():
            state = "expired"
        else:
            state = "valid" if each is newest[each.name] else "superseded"
        row = {"name": each.name, "state": state, "expires": _utc(each.not_after)}
        rows.append(row | {"serial": each.serial, "prefixes": each.prefixes})
    # The first release kept no record of these.
    for name in sorted({each.name for each in ledger.entries} - newest.keys()):
        rows.append({"name": name, "state": "revoked", "expires": "", "serial": "", "prefixes": []})
    return rows


def _utc(unix: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(unix))
