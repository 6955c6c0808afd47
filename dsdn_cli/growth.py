"""What `dsdn solve --growth` prints."""

import math
from dataclasses import asdict
from typing import Any

from dsdn_cli.terminal import BAD, DIM, WARN, Cell, Styled, Table, print_table, say
from dsdn_ops import phrases
from dsdn_topology.what_if import Growth, GrowthReport


def growth_json(report: GrowthReport) -> dict[str, Any]:
    rest = {"shortest": asdict(report.shortest), "failures": report.failures, "cutting": report.cutting}
    return asdict(report.placed) | rest


def factor(value: float | None) -> str:
    """Rounded down, so that what is shown fits."""
    if not value:
        return "-" if value is None else "×0"
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"×{math.floor(value / step * (1 + 1e-5)) * step:,.12g}"


def print_growth(report: GrowthReport, algorithm: str) -> None:
    def row(name: str, growth: Growth) -> list[Cell]:
        cells = (
            Styled(factor(each), BAD if (each or 0) < 1 else None) for each in (growth.healthy, growth.worst)
        )
        return [name, *cells, growth.worst_failure or ""]

    rows = [row(algorithm, report.placed)] * (algorithm != "shortest") + [
        row("shortest paths", report.shortest)
    ]
    failures = phrases.count(report.failures, "single failure")
    title = f"How far all demand can grow: as it is, and under the worst of {failures}"
    say()
    print_table(Table(["routing", "as it is>", "at worst>", "worst failure"], rows, title))
    if report.cutting:
        count = phrases.count(len(report.cutting), "failure")
        say(f"Traffic of any size is cut off by {count}: {phrases.some(report.cutting)}", WARN)
    say("Traffic with no path, and a dead router's own, is left out of these figures.", DIM)
