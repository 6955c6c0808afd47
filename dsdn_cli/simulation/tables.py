"""The report's tables. The terminal and the page show the same ones."""

from collections.abc import Mapping
from typing import Any

from dsdn_cli.terminal import DIM, WARN, Table, print_table, say
from dsdn_ops import phrases

Report = Mapping[str, Any]

_TIMES = ("t_prop_s", "t_comp_s", "t_prog_s", "convergence_s")
SYSTEM_NAMES = {"dsdn": "dSDN", "central": "central SDN", "igp": "IGP", "omniscient": "omniscient"}


def seconds(value: float | None) -> str:
    if value is None:
        return "-"
    return (
        f"{value * 1000:.3g} ms"
        if 0 < value < 0.9995
        else f"{value:,.0f} s"
        if value >= 100
        else f"{value:.3g} s"
    )


def figure(value: float) -> str:
    if 0 < value < 0.0001:
        return "<0.0001"
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}" if value < 0.1 else f"{value:.3g}"


def percent(fraction: float) -> str:
    return (
        "0"
        if not fraction
        else "<0.01%"
        if fraction < 0.0001
        else f"{fraction:.2%}"
        if fraction < 0.1
        else f"{fraction:.1%}"
    )


def _volume(bits: float) -> str:
    return phrases.rate(bits).removesuffix("/s") if bits else "0"


def headline(report: Report) -> str:
    network = report["network"]
    counts = ", ".join(
        phrases.count(network[key], key.removesuffix("s")) for key in ("routers", "links", "flows")
    )
    return f"{counts}, {phrases.rate(network['demand_bps'])}; {phrases.count(len(report['events']), 'event')}"


def caveats(report: Report) -> list[str]:
    """What would mislead a reader who did not know it."""
    notes = [
        f"With no failure at all, {SYSTEM_NAMES[name]} loses {percent(figures['loss'])} of the traffic."
        for name, figures in report["baseline"].items()
        if figures["loss"]
    ]
    if cut_short := sum(event["systems"]["dsdn"]["convergence_s"] is None for event in report["events"]):
        notes.append(f"The next event came before dSDN had converged {phrases.count(cut_short, 'time')}.")
    return notes


def convergence_table(report: Report) -> Table:
    rows = []
    for name in ("dsdn", "central", "igp"):
        spreads = [report["systems"][name][key] or {} for key in _TIMES]
        means = [seconds(spread.get("mean")) for spread in spreads]
        rows.append([SYSTEM_NAMES[name], *means, seconds(spreads[-1].get("max"))])
    rows.append(["central/dSDN", *(_times(report["central_over_dsdn"][key]) for key in _TIMES), ""])
    headings = ["system", "T_prop>", "T_comp>", "T_prog>", "converged>", "at worst>"]
    return Table(headings, rows, "Convergence: the mean over events (modelled)")


def _times(ratio: float | None) -> str:
    return "-" if ratio is None else f"×{figure(ratio)}"


def bad_seconds_table(report: Report) -> Table:
    def row(name: str, figures: list[Report], ratio: float | None) -> list[str]:
        *rivals, best = figures
        added = ("+" + figure(each["excess_bad_seconds"]) for each in rivals)
        return [name, figure(best["bad_seconds"]), *added, _times(ratio)]

    systems, ratios = list(report["systems"].values()), report["central_over_dsdn"]
    rows = [
        row(name, [each["classes"][name] for each in systems], ratio)
        for name, ratio in ratios["classes"].items()
    ]
    if len(rows) != 1:
        rows.append(row("all", systems, ratios["excess_bad_seconds"]))
    headings = ["class", "omniscient>", "dSDN>", "central SDN>", "IGP>", "central/dSDN>"]
    return Table(
        headings, rows, "Bad seconds over all events: the unavoidable, and what each system adds (modelled)"
    )


def loss_table(report: Report) -> Table:
    def cell(figures: Report) -> str:
        return f"{_volume(figures['lost_bits'])}, {percent(figures['blast_radius'])}"

    systems = report["systems"].values()
    rows = [
        [name, *(cell(each["classes"][name]) for each in systems)] for name in report["network"]["classes"]
    ]
    headings = ["class", *(f"{name}>" for name in SYSTEM_NAMES.values())]
    return Table(headings, rows, "Traffic lost over all events, and the worst blast radius (modelled)")


def bypass_table(report: Report) -> Table:
    highest = next(iter(report["network"]["classes"]), None)
    rows = [
        [
            strategy,
            percent(figures["blast_radius"]["mean"]),
            percent(figures["blast_radius"]["max"]),
            percent(figures["classes"][highest]["blast_radius"]["mean"]) if highest else "",
            percent(figures["loss"]["mean"]),
            f"×{figures['latency_inflation']['median']:.2f}" if figures["latency_inflation"] else "-",
        ]
        for strategy, figures in report["bypasses"].items()
    ]
    headings = ["strategy", "mean blast radius>", "worst>", "top class>", "mean loss>", "latency>"]
    return Table(headings, rows, "Bypass strategies, before any agent has acted (modelled)")


def ranking_table(report: Report) -> Table:
    rows = []
    for event in (report["events"][index] for index in report["ranking"]):
        dsdn = event["systems"]["dsdn"]
        if dsdn["bad_seconds"] or dsdn["lost_bits"]:
            rivals = (figure(event["systems"][name]["bad_seconds"]) for name in ("dsdn", "central", "igp"))
            when = f"{event['at_s']:,.1f} s" if report["events"][-1]["at_s"] else ""
            rows.append(
                [when, event["name"], *rivals, percent(dsdn["blast_radius"]), percent(dsdn["lasting_loss"])]
            )
    headings = ["at>", "event", "dSDN>", "central SDN>", "IGP>", "blast radius>", "lasting loss>"]
    return Table(headings, rows, "The events that hurt most under dSDN, in bad seconds (modelled)")


def print_report(report: Report) -> None:
    say(f"{report['network']['name']}: {headline(report)}")
    for caveat in caveats(report):
        say(caveat, WARN)
    for make in (convergence_table, bad_seconds_table, loss_table, bypass_table, ranking_table):
        if (table := make(report)).rows:
            say()
            print_table(table)
    say()
    say(
        f"Delays are from {report['model']['delays_from']} (--delays); central SDN's are multiples.",
        DIM,
    )
    say("Paths and bypasses are computed by the code that routers run.", DIM)
