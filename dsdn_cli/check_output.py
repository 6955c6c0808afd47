"""A report, for people and as JSON."""

from collections.abc import Iterator
from typing import Any

from dsdn_cli.terminal import BAD, DIM, GOOD, WARN, Cell, Styled, Table, styled, table_lines
from dsdn_ops.check.model import STAGES, Report
from dsdn_ops.phrases import count, rate, some

MAX_FINDINGS_A_STAGE = 20

_NAMES = {"fib": "FIB", "mtu": "MTU"}
_NEXT_STEP = {
    "certificate": "dsdn show status",
    "host": "dsdn show events --kind problem",
    "adjacency": "dsdn show neighbors --down",
    "view": "dsdn show status",
    "placement": "dsdn show status",
    "fib": "dsdn show events --kind problem",
    "mtu": "dsdn show neighbors",
}


def to_json(report: Report) -> dict[str, Any]:
    return {
        "ok": report.ok,
        "routers": report.routers,
        "unread": [{"router": router, "cause": cause} for router, cause in report.unread.items()],
        "flooded": report.flooded,
        "findings": [finding._asdict() for finding in report.findings],
        "notes": report.notes,
        "unplaced_bps": report.unplaced_bps,
        "checked": {"prefix_entries": report.prefix_entries, "label_entries": report.label_entries},
    }


def to_lines(report: Report) -> list[str]:
    lines = table_lines(Table(["stage", "router", "what is wrong"], list(_rows(report))))
    blocks = [lines, [styled(note, WARN) for note in report.notes], [_summary(report)]]
    return [line for block in blocks if block for line in ("", *block)][1:]


def _rows(report: Report) -> Iterator[list[Cell]]:
    for router, cause in report.unjudged.items():
        yield [Styled("unread", BAD), router, cause]
    for stage in STAGES:
        name = Styled(_NAMES.get(stage, stage), BAD)
        findings = [each for each in report.findings if each.stage == stage]
        for finding in findings[:MAX_FINDINGS_A_STAGE]:
            yield [name, finding.router, finding.text]
        if (hidden := len(findings) - MAX_FINDINGS_A_STAGE) > 0:
            yield [name, "", Styled(f"and {hidden:,} more, which --json lists", DIM)]


def _summary(report: Report) -> str:
    if report.ok:
        routers = f"{count(len(report.routers), 'router')} in agreement"
        if report.flooded:
            routers = f"no fault is known at any of {len(report.routers) + len(report.flooded):,} routers"
        read = f" of {some(report.routers)}" if report.flooded else ""
        entries = f"{report.prefix_entries:,} prefix entries and {report.label_entries:,} label entries{read}"
        text = f"OK: {routers}; {entries} lead where they should."
        if report.unplaced_bps:
            return styled(f"{text} But {rate(report.unplaced_bps)} of demand does not fit.", WARN)
        return styled(text, GOOD)
    parts = [count(len(report.findings), "fault")] * bool(report.findings)
    parts += [f"{count(len(report.unjudged), 'router')} not read"] * bool(report.unjudged)
    hint = f" Next: {_NEXT_STEP[report.findings[0].stage]}" if report.findings and not report.unjudged else ""
    return styled(f"FAILED: {', '.join(parts)}.{hint}", BAD)
