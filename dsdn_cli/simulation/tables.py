"""The tables that compare the systems while they converge. The terminal and the page show the same ones."""

from collections.abc import Mapping
from typing import Any

from dsdn_cli.terminal import DIM, Table, print_table, say
from dsdn_ops import phrases

Report = Mapping[str, Any]

_TIMES = ("t_prop_s", "t_comp_s", "t_prog_s", "convergence_s")
# Beside each figure that comes from an assumption, and not from the user's files.
ASSUMED = "*"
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


def assumed(text: str) -> str:
    return text if text in ("", "-") else text + ASSUMED


def _volume(bits: float) -> str:
    return phrases.rate(bits).removesuffix("/s") if bits else "0"


def convergence_table(report: Report) -> Table:
    rows = []
    for name in ("dsdn", "central", "igp"):
        spreads = [report["systems"][name][key] or {} for key in _TIMES]
        times = [*(spread.get("mean") for spread in spreads), spreads[-1].get("max")]
        rows.append([SYSTEM_NAMES[name], *(assumed(seconds(time)) for time in times)])
    headings = ["system", "hears>", "computes>", "programs>", "converged>", "at worst>"]
    return Table(headings, rows, "Convergence, as the mean over events: modelled, from assumed delays")


def bad_seconds_table(report: Report) -> Table:
    def row(name: str, figures: list[Report]) -> list[str]:
        *rivals, best = figures
        added = ("+" + figure(each["excess_bad_seconds"]) for each in rivals)
        return [name, *map(assumed, (figure(best["bad_seconds"]), *added))]

    systems = list(report["systems"].values())
    rows = [row(name, [each["classes"][name] for each in systems]) for name in report["network"]["classes"]]
    if len(rows) != 1:
        rows.append(row("all", systems))
    headings = ["class", "omniscient>", "dSDN>", "central SDN>", "IGP>"]
    return Table(headings, rows, "Bad seconds over all events: the unavoidable, and what each system adds")


def loss_table(report: Report) -> Table:
    def cell(figures: Report) -> str:
        return assumed(f"{_volume(figures['lost_bits'])}, {percent(figures['blast_radius'])}")

    systems = report["systems"].values()
    rows = [
        [name, *(cell(each["classes"][name]) for each in systems)] for name in report["network"]["classes"]
    ]
    headings = ["class", *(f"{name}>" for name in SYSTEM_NAMES.values())]
    return Table(headings, rows, "Traffic lost over all events, and the worst blast radius")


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
    return Table(headings, rows, "Bypass strategies, before any agent has acted")


def ranking_table(report: Report) -> Table:
    rows = []
    for event in (report["events"][index] for index in report["ranking"]):
        dsdn = event["systems"]["dsdn"]
        if dsdn["bad_seconds"] or dsdn["lost_bits"]:
            rivals = (
                assumed(figure(event["systems"][name]["bad_seconds"])) for name in ("dsdn", "central", "igp")
            )
            when = f"{event['at_s']:,.1f} s" if report["events"][-1]["at_s"] else ""
            rows.append(
                [when, event["name"], *rivals, percent(dsdn["blast_radius"]), percent(dsdn["lasting_loss"])]
            )
    headings = ["at>", "event", "dSDN>", "central SDN>", "IGP>", "blast radius>", "lasting loss>"]
    return Table(headings, rows, "The events that hurt most under dSDN, in bad seconds")


def assumptions(report: Report) -> list[str]:
    """Of the model. Those made in reading the files are in the report's `assumed`."""
    model, delays = report["model"], report["model"]["delays"]
    ratios, solver = (
        delays["central"],
        f"the solver at {model['solver']}" if model["solver"] else model["algorithm"],
    )
    protection = (
        f"{model['bypass']} bypasses, and backup paths at the first router" if model["bypass"] else "none"
    )
    return [
        f"Delays are from {model['delays_from']} (--delays); a failure stands {delays['horizon_s']:g} s.",
        f"Central SDN is assumed to take {ratios['propagate']:g} times dSDN's default time to hear, "
        f"{ratios['compute']:g} times to compute and {ratios['program']:g} times to program.",
        f"TE is {solver}, with {model['headroom']:.0%} headroom.",
        f"dSDN, central SDN and the IGP have the same fast reroute: {protection}.",
    ]


def print_comparison(report: Report) -> None:
    for make in (convergence_table, bad_seconds_table, bypass_table):
        if (table := make(report)).rows:
            say()
            print_table(table)
    say()
    say(f"{ASSUMED} marks a figure that is assumed, or that rests on assumed delays.", DIM)
    for line in assumptions(report):
        say(line, DIM)
