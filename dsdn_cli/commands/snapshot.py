"""`dsdn snapshot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dsdn_cli.options import Json, Router, examples, with_agents
from dsdn_core.errors import InputError, OperationError

if TYPE_CHECKING:
    from dsdn_ops.agents import Agents

app = typer.Typer()


@app.command(
    epilog=examples("dsdn snapshot", "dsdn snapshot outage.zip --router Denver && dsdn solve outage.zip")
)
@with_agents
async def snapshot(
    agents: "Agents",
    file: Annotated[Path | None, typer.Argument(help="The default is dsdn-snapshot-TIME.zip.")] = None,
    router: Router = None,
    json: Json = False,
) -> None:
    """Save a support bundle: each router's tables, events and config, with no secrets.

    `dsdn solve` reads it, and gives the placement that the router had.
    """
    from datetime import UTC, datetime

    from dsdn_cli import terminal
    from dsdn_ops import phrases
    from dsdn_ops.snapshot import encode_bundle, is_snapshot

    now = datetime.now(UTC)
    file = file or Path(f"dsdn-snapshot-{now:%Y%m%dT%H%M%SZ}.zip")
    if file.exists() and not (file.is_file() and (is_snapshot(file) or not file.stat().st_size)):
        raise InputError(f"{file}: it exists and is not a snapshot; choose another name")
    answers = await (await agents.only(router)).ask("GetSnapshot")
    answers.require_one()
    _save(file, encode_bundle(list(answers.replies.values()), answers.unread, now))
    for name, cause in answers.unread.items():
        terminal.warn(f"{name} is left out: {cause}")
    if json:
        digests = {name: each.placement_digest for name, each in answers.replies.items()}
        terminal.print_json({"file": str(file), "placement_digests": digests, "unread": answers.unread})
    else:
        terminal.say(f"Saved {phrases.count(len(answers.replies), 'router')} in {file}")


def _save(file: Path, content: bytes) -> None:
    """By a rename, so that a full disk does not take an older snapshot with it."""
    draft = file.with_name(f".{file.name}.part")
    try:
        draft.write_bytes(content)
        draft.replace(file)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise OperationError(f"{file}: {error.strerror}") from None
