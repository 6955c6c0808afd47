"""Runs a benchmark and prints its figures."""

from collections.abc import Coroutine, Sequence
from typing import TYPE_CHECKING, Any

import typer

from dsdn_cli.terminal import BAD, GOOD, Cell, Styled, Table, print_json, print_table

if TYPE_CHECKING:
    from dsdn_lab.bench.figures import Figure


def announce(step: str) -> None:
    typer.echo(f"{step}...", err=True)


def report(
    name: str, peer: str, run: Coroutine[Any, Any, list["Figure"]], as_json: bool, second_peer: str = ""
) -> None:
    from dsdn_lab.lab import teardown

    figures = [figure for figure in teardown.run(run) if figure.samples]
    if as_json:
        peers = {"peer": peer} | ({"second_peer": second_peer} if second_peer else {})
        print_json({"benchmark": name, **peers, "figures": {each.key: each.as_json() for each in figures}})
        return
    sides = ["dSDN", peer, *([second_peer] if second_peer else [])]
    headings = ["measure", *(each for side in sides for each in (f"{side}>", "worst>")), "goal>", ""]
    print_table(Table(headings, [_row(figure, len(sides)) for figure in figures]))


def _row(figure: "Figure", sides: int) -> list[Cell]:
    def amount(value: float | None) -> str:
        if value is None:
            return ""
        number = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{number}{'' if figure.unit in ('%', '') else ' '}{figure.unit}"

    def side(samples: Sequence[float]) -> list[str]:
        return [amount(figure.median(samples)), amount(figure.worst(samples)) if len(samples) > 1 else ""]

    goal = f"≥ {amount(figure.at_least)}" if figure.at_least else ""
    if figure.at_most is not None:
        goal = f"≤ {amount(figure.at_most)}"
    verdict = (Styled("met", GOOD) if figure.met else Styled("missed", BAD)) if goal else ""
    samples = (figure.samples, figure.peer_samples, figure.second_peer_samples)[:sides]
    return [figure.text, *(cell for some in samples for cell in side(some)), goal, verdict]
