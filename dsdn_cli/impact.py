"""What a change would do, as tables and a summary."""

from collections.abc import Iterator
from typing import Any

from dsdn_cli.show.tables import load_cell, policy_state
from dsdn_cli.terminal import (
    BAD,
    GOOD,
    WARN,
    Cell,
    Styled,
    Table,
    print_json,
    print_lines,
    styled,
    table_lines,
)
from dsdn_ops import phrases
from dsdn_ops.phrases import percent, rate

ROWS_IN_A_TABLE = 10


def print_dry_run(request: dict[str, Any], effect: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(request | effect)
    else:
        print_lines([*to_lines(effect), "This was a dry run: nothing has changed."])


def to_lines(impact: dict[str, Any]) -> list[str]:
    lines: list[str] = []
    for table in _tables(impact):
        if table.rows:
            hidden = len(table.rows) - ROWS_IN_A_TABLE
            lines += table_lines(table._replace(rows=table.rows[:ROWS_IN_A_TABLE]))
            lines += [f"and {hidden:,} more, which --json lists", ""] if hidden > 0 else [""]
    return [*lines, *_summary(impact)]


def _tables(impact: dict[str, Any]) -> Iterator[Table]:
    def flow(row: dict[str, Any]) -> list[Cell]:
        return [row["source"], row["target"], row["class"]]

    moves = [
        [*flow(row), rate(row["moved_bps"]), _via(row["from"]), _via(row["to"])] for row in impact["moves"]
    ]
    yield Table(["source", "destination", "class", "moves>", "now via", "then via"], moves, "Would move")
    unplaced = [
        [
            *flow(row),
            rate(row["demand_bps"]),
            rate(row["unplaced_before_bps"]),
            Styled(rate(row["unplaced_bps"]), BAD),
        ]
        for row in impact["unplaced"]
    ]
    headings = ["source", "destination", "class", "demand>", "short now>", "short after>"]
    yield Table(headings, unplaced, "Would not fit")
    links = [
        [row["source"], row["target"], load_cell(row["before"]), load_cell(row["after"])]
        for row in impact["links"]
        if row["after"] > row["before"]
    ]
    yield Table(["from", "to", "load now>", "load after>"], links, "Would carry more")
    policies = [
        [
            *flow(row),
            row["policy"],
            row["before"] or "",
            policy_state(row["after"]),
            row["reason"] or phrases.route(row["path"]),
        ]
        for row in impact["policies"]
    ]
    yield Table(
        ["source", "destination", "class", "policy", "now", "then", "path, or why not"],
        policies,
        "Under a policy",
    )


def _via(routers: list[str]) -> str:
    return phrases.route(routers[1:-1]) or ("(direct)" if routers else "(no path)")


def _summary(impact: dict[str, Any]) -> Iterator[str]:
    unplaced, busiest = impact["unplaced_bps"], impact["max_utilisation"]
    if not impact["demand_bps"]:
        yield "There is no demand, so no traffic would move."
    else:
        yield (
            f"{rate(impact['moved_bps'])} of {rate(impact['demand_bps'])} would move. "
            f"The busiest link would go from {percent(busiest['before'])} to {percent(busiest['after'])}."
        )
        if unplaced["after"]:
            yield styled(
                f"{rate(unplaced['after'])} would not fit, against {rate(unplaced['before'])} now.", BAD
            )
        else:
            yield styled("All demand would fit.", GOOD)
    if broken := sum(row["after"] != "met" for row in impact["policies"]):
        yield styled(f"{phrases.count(broken, 'flow')} would be relaxed or dropped under a policy.", BAD)
    if impact["policies_cut"]:
        yield styled("The network is too large for every flow to be held against its policy.", WARN)
    if pairs := [f"{pair['source']} → {pair['target']}" for pair in impact["no_way_round"]]:
        yield styled(
            f"These have no way round, and would still cross what is drained: {phrases.some(pairs)}", BAD
        )
