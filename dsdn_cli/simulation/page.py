"""The report as one HTML file, with no script and no outside asset."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files
from statistics import median
from string import Template

from dsdn_cli.simulation import findings, tables
from dsdn_cli.simulation.plots import cumulative, step_plot
from dsdn_cli.simulation.tables import SYSTEM_NAMES, Report
from dsdn_cli.terminal import Table, cell_text, printable

_MOST_ROWS = 25
_DELAY_NAMES = {
    "failover_ms": "Forwarder takes a bypass",
    "detect_ms": "Router reports a loss of carrier",
    "adjacency_ms": "Adjacency comes up",
    "hop_ms": "Agent relays an NSU (plus the link's delay)",
    "repair_ms": "Headend repairs its paths",
    "compute_ms": "Solver answers",
    "program_ms": "Router is programmed",
    "igp_hop_ms": "IGP relays an update (plus the link's delay)",
    "igp_ms": "IGP runs SPF and programs",
}


def report_page(report: Report) -> str:
    template = Template(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    assumed = [*report["assumed"], *tables.assumptions(report), f"The seed is {report['model']['seed']}."]
    return template.substitute(
        name=_safe(report["network"]["name"]),
        headline=_safe(findings.headline(report)),
        verdict="".join(
            f'<li class="{line.colour or ""}">{_safe(line.text)}</li>' for line in findings.verdict(report)
        ),
        findings="".join(_table(table) for table in findings.tables(report, _MOST_ROWS) if table.rows),
        modelled=_safe(report["modelled"]),
        legend="".join(f'<span class="key {key}">{name}</span>' for key, name in SYSTEM_NAMES.items()),
        plots="".join(_plots(report)),
        ranking=_table(tables.ranking_table(report)),
        convergence=_table(tables.convergence_table(report)),
        impact=_table(tables.bad_seconds_table(report)) + _table(tables.loss_table(report)),
        bypasses=_table(tables.bypass_table(report)),
        delays=_table(_delay_table(report)),
        assumed="".join(f"<li>{_safe(line)}</li>" for line in assumed),
    )


def _safe(text: str) -> str:
    return escape(printable(text))


def _plots(report: Report) -> Iterable[str]:
    events = report["events"]

    def spread(key: str, systems: Iterable[str]) -> dict[str, list[tuple[float, float]]]:
        columns = {name: [event["systems"][name][key] for event in events] for name in systems}
        return {
            name: list(cumulative([v for v in values if v is not None])) for name, values in columns.items()
        }

    converged = spread("convergence_s", ("dsdn", "central", "igp"))
    yield step_plot(converged, "Share of events that have converged*", "time since the event", tables.seconds)
    harm = spread("bad_seconds", SYSTEM_NAMES)
    yield step_plot(
        harm,
        "Share of events that do at most this harm*",
        "bad seconds",
        lambda x: f"{x:f}".rstrip("0").rstrip("."),
    )

    def avoidable(event: Report) -> float:
        return float(event["systems"]["central"]["excess_bad_seconds"])

    worst = events[report["ranking"][0]]
    drawn = [event for event in events if "timeline" in event["systems"]["dsdn"] and event is not worst]
    for event in [worst, *sorted(drawn, key=avoidable)[-1:]]:
        timelines = {name: figures["timeline"] for name, figures in event["systems"].items()}
        lines = {
            name: list(zip(each["seconds"], each["blast_radius"], strict=True))
            for name, each in timelines.items()
        }
        lines["omniscient"].append((event["window_s"], lines["omniscient"][-1][1]))
        yield step_plot(
            lines, f"Blast radius*: {printable(event['name'])}", "time since the event", tables.seconds
        )


def _delay_table(report: Report) -> Table:
    delays = report["model"]["delays"]
    rows = [
        [text, *(tables.assumed(tables.seconds(pick(delays[key]) / 1000)) for pick in (min, median, max))]
        for key, text in _DELAY_NAMES.items()
    ]
    return Table(["step", "least>", "median>", "most>"], rows, "Delays")


def _table(table: Table) -> str:
    if not table.rows:
        return "<p>There is nothing to show here.</p>"
    shown = [n for n in range(len(table.headings)) if any(cell_text(row[n]) for row in table.rows)]

    def row(tag: str, texts: list[str]) -> str:
        align = (' class="number"' if table.headings[n].endswith(">") else "" for n in shown)
        cells = (f"<{tag}{each}>{_safe(texts[n])}</{tag}>" for n, each in zip(shown, align, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    head = row("th", [heading.removesuffix(">") for heading in table.headings])
    body = "".join(row("td", [cell_text(cell) for cell in cells]) for cells in table.rows)
    return f'<div class="scroll"><table><caption>{_safe(table.title)}</caption>{head}{body}</table></div>'
