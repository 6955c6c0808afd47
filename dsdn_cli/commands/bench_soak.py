"""`dsdn bench soak`."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsdn_cli.options import Json, examples
from dsdn_cli.terminal import BAD, GOOD, Cell, Table, print_json, print_table, say
from dsdn_core.errors import InputError, OperationError
from dsdn_core.text import printable, quote, suggest

if TYPE_CHECKING:
    from dsdn_lab.soak.rounds import Round

EXAMPLES = examples(
    "sudo dsdn bench soak --seed 1 --seed 2 --rounds 100", "sudo dsdn bench soak --fault mac-changed"
)


def soak(
    seeds: Annotated[
        list[int] | None,
        typer.Option("--seed", help="May repeat: each gets a lab, at once.", show_default="1"),
    ] = None,
    count: Annotated[int, typer.Option("--rounds", min=1, max=10_000, help="For each seed.")] = 50,
    faults: Annotated[
        list[str] | None, typer.Option("--fault", metavar="NAME", help="Draw only this one; may repeat.")
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="In every agent's config.")
    ] = None,
    logs: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the daemons' logs of each round that fails.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Break a lab as hosts and operators do, and hold `dsdn check` against pings. Needs root."""
    from dsdn_lab.lab import namespaces, teardown
    from dsdn_lab.soak import rounds
    from dsdn_lab.soak.faults import FAULTS

    for name in set(faults or ()) - FAULTS.keys():
        raise InputError(f"there is no fault {quote(name)}{suggest(name, list(FAULTS))}")
    if not namespaces.can_create():
        raise OperationError("the soak sends real packets between namespaces, which needs root")
    done: list[Round] = []

    async def run_seed(seed: int) -> None:
        async with contextlib.aclosing(
            rounds.run(seed, count, faults or list(FAULTS), settings or (), logs)
        ) as each:
            async for finished in each:
                done.append(finished)
                typer.echo(printable(_line(finished)), err=True)

    async def run_all() -> None:
        # When one fails, `asyncio.run` cancels the others, which take their labs down.
        await asyncio.gather(*map(run_seed, dict.fromkeys(seeds or [1])))

    teardown.run(run_all())
    failed = [each for each in done if each.violation]
    if as_json:
        print_json({"benchmark": "soak", "ok": not failed, "rounds": list(map(_as_json, done))})
    else:
        _show(done, failed)
    raise typer.Exit(1 if failed else 0)


def _line(each: "Round") -> str:
    detail = (each.violation or each.during).detail
    return (
        f"seed {each.seed} round {each.number}: {each.fault} at {each.router} towards {each.neighbor}: "
        f"{each.during.outcome}, then {each.after.outcome}{detail and f' ({detail})'}"
    )


def _as_json(each: "Round") -> dict[str, Any]:
    return each._asdict() | {"during": each.during._asdict(), "after": each.after._asdict()}


def _show(done: "list[Round]", failed: "list[Round]") -> None:
    by_fault = defaultdict(list)
    for each in done:
        by_fault[each.fault].append(each)
    rows: list[list[Cell]] = []
    for name, found in sorted(by_fault.items()):
        outcomes = Counter("wrong" if each.violation else each.during.outcome for each in found)
        losses = [each.during.lost_s for each in found if each.during.outcome in ("healthy", "carried")]
        counts = [str(outcomes[outcome] or "") for outcome in ("healthy", "carried", "named", "wrong")]
        rows.append([name, *counts, f"{max(losses):.1f} s" if losses else ""])
    print_table(Table(["fault", "healed>", "carried>", "named>", "wrong>", "longest loss>"], rows))
    say()
    for each in failed:
        say(_line(each), BAD)
    say(f"{len(done) - len(failed)} of {len(done)} rounds were right.", BAD if failed else GOOD)
