"""What a simulation found out about the user's network: what breaks, where, and how badly."""

from dsdn_cli.simulation.tables import ASSUMED, SYSTEM_NAMES, Report, assumed, percent
from dsdn_cli.spreadsheet import as_csv
from dsdn_cli.terminal import BAD, GOOD, WARN, Cell, Styled, Table, print_table, say
from dsdn_ops import phrases

_SHOWN = 8
_ROUNDING = 1e-6


def headline(report: Report) -> str:
    network = report["network"]
    counts = ", ".join(
        phrases.count(network[key], key.removesuffix("s")) for key in ("routers", "links", "flows")
    )
    return (
        f"{counts}, {_rate(report, network['demand_bps'])}; {phrases.count(len(report['events']), 'event')}"
    )


def verdict(report: Report) -> list[Styled]:
    events, harmful = report["events"], _harmful(report, "dsdn")
    lines = [
        Styled(
            f"With no failure at all, {SYSTEM_NAMES[name]} loses {percent(figures['loss'])} of the traffic.",
            WARN,
        )
        for name, figures in report["baseline"].items()
        if figures["loss"]
    ]
    if harmful:
        worst, cutting = harmful[0], sum(_cuts(report, event) for event in harmful)
        dsdn = worst["systems"]["dsdn"]
        lines += [
            Styled(
                f"Traffic stays lost after {len(harmful):,} of {phrases.count(len(events), 'event')}: "
                f"{cutting:,} for lack of a path, and {len(harmful) - cutting:,} for lack of capacity.",
                BAD,
            ),
            Styled(
                f"The worst is when {worst['name']}: {_rate(report, dsdn['lasting_loss_bps'])} is lost, "
                f"{percent(dsdn['lasting_loss'])} of the traffic.",
                BAD,
            ),
        ]
    else:
        more = "more " * bool(report["baseline"]["dsdn"]["loss"])
        lines.append(Styled(f"Once routes have converged, no event loses any {more}transit traffic.", GOOD))
    fullest = max(report["links"], key=lambda link: link["dsdn"]["worst"])
    if (dsdn := fullest["dsdn"])["worst"]:
        load, when = _load(report, fullest, dsdn["worst"]), dsdn["worst_event"] or "nothing has failed"
        text = f"The fullest link is {_name(fullest)}, which is offered {load.text} when {when}."
        lines.append(Styled(text, load.colour or GOOD))
    on_igp, harms = max(report["links"], key=lambda link: link["igp"]["worst"]), _harmful(report, "igp")
    lines.append(
        Styled(
            f"On the IGP's shortest paths, traffic stays lost after {len(harms) or 'none'} of them, "
            f"and the fullest link is offered {_load(report, on_igp, on_igp['igp']['worst']).text}."
        )
    )
    return lines + _policy_verdict(report) + [Styled(text, WARN) for text in _caveats(report)]


def _policy_verdict(report: Report) -> list[Styled]:
    if "unmet_policies" not in report:
        return []
    lines = []
    if names := [each["name"] for each in report["unmet_policies"]]:
        lines.append(
            Styled(f"Even with no failure, some flows cannot keep to {phrases.some(names, 3)}.", WARN)
        )
    if count := sum(bool(_broken(report, event)) for event in report["events"]):
        return [*lines, Styled(f"A policy breaks after {phrases.count(count, 'event')}.", WARN)]
    return [*lines, Styled("No event breaks a policy.", GOOD)]


def _broken(report: Report, event: Report) -> list[Report]:
    """The policies that relax or drop more flows after the event than with no failure."""
    healthy = {each["name"]: each for each in report["unmet_policies"]}
    return [
        each
        for each in event["unmet_policies"]
        if any(each[key] > healthy.get(each["name"], {}).get(key, 0) for key in ("relaxed", "dropped"))
    ]


def _caveats(report: Report) -> list[str]:
    """What would mislead a reader who did not know it."""
    notes = []
    if report["network"]["demands_are_assumed"]:
        notes.append(f"The demands are a model's, so all loads and losses are assumed{ASSUMED} (--demands).")
    if count := sum(link["capacity_is_assumed"] for link in report["links"]):
        notes.append(
            f"The capacity of {phrases.count(count, 'directed link')} is assumed{ASSUMED} (--capacity)."
        )
    if cut_short := sum(event["systems"]["dsdn"]["convergence_s"] is None for event in report["events"]):
        notes.append(f"The next event came before dSDN had converged {phrases.count(cut_short, 'time')}.")
    return notes


def _harmful(report: Report, system: str) -> list[Report]:
    """The events after which more is lost than with no failure, the worst first."""

    def lost(event: Report) -> float:
        return float(event["systems"][system]["lasting_loss_bps"])

    before = report["baseline"][system]["loss"] * report["network"]["demand_bps"]
    limit = before * (1 + 10 * _ROUNDING) + 1
    found = [event for event in report["events"] if lost(event) > limit or _cuts(report, event)]
    return sorted(found, key=lost, reverse=True)


def _cuts(report: Report, event: Report) -> bool:
    return bool(event["cut_off_bps"] > report["network"]["cut_off_bps"])


def _rate(report: Report, bps: float) -> str:
    if bps < 1:
        return "0"
    return phrases.rate(bps) + ASSUMED * bool(report["network"]["demands_are_assumed"])


def _name(link: Report) -> str:
    return phrases.route([link["source"], link["target"]])


def _load(report: Report, link: Report, utilisation: float) -> Styled:
    is_assumed = link["capacity_is_assumed"] or report["network"]["demands_are_assumed"]
    text = f"{utilisation:,.1%}" if utilisation < 1.01 else f"{utilisation:,.0%}"
    return Styled(text + ASSUMED * is_assumed, BAD if utilisation > 1 + _ROUNDING else None)


def _more(title: str, count: int, most: int) -> str:
    return f"{title} (the worst {most} of {count:,})" if count > most else title


def _breaks_table(report: Report, most: int) -> Table:
    harmful, rows = _harmful(report, "dsdn"), list[list[Cell]]()
    for event in harmful[:most]:
        dsdn, igp = event["systems"]["dsdn"], event["systems"]["igp"]
        link, is_full = report["links"][dsdn["fullest_link"]], dsdn["max_utilisation"] > 1 + _ROUNDING
        places = [f"cuts off {phrases.some(event['cut_off_routers'], 3)}"] * bool(event["cut_off_routers"])
        places += [f"{_name(link)} at {_load(report, link, dsdn['max_utilisation']).text}"] * is_full
        rows.append(
            [
                f"{event['at_s']:,.1f} s" if report["events"][-1]["at_s"] else "",
                event["name"],
                _rate(report, dsdn["lasting_loss_bps"]),
                percent(dsdn["lasting_loss"]) + ASSUMED * report["network"]["demands_are_assumed"],
                _rate(report, igp["lasting_loss_bps"]),
                "; ".join(places) or "no path that the routers may use",
            ]
        )
    headings = ["at>", "event", "lost>", "of all>", "on the IGP>", "where"]
    return Table(headings, rows, _more("What stays lost", len(harmful), most))


def _links_table(report: Report, most: int) -> Table:
    links = sorted(
        (link for link in report["links"] if link["dsdn"]["worst"]), key=lambda link: -link["dsdn"]["worst"]
    )
    rows: list[list[Cell]] = [
        [
            _name(link),
            phrases.rate(link["capacity_bps"]) + ASSUMED * link["capacity_is_assumed"],
            *(_load(report, link, link["dsdn"][key]) for key in ("healthy", "worst")),
            link["dsdn"]["worst_event"] or "nothing has failed",
            assumed(_load(report, link, link["dsdn"]["peak"]).text.removesuffix(ASSUMED)),
            _load(report, link, link["igp"]["worst"]),
        ]
        for link in links[:most]
    ]
    headings = ["link", "capacity>", "healthy>", "worst>", "when", "while converging>", "IGP's worst>"]
    return Table(headings, rows, _more("Each link's worst load", len(links), most))


def _own_table(report: Report, most: int) -> Table:
    events = [event for event in report["events"] if event["own_traffic_bps"] and event["kind"] == "router"]
    events.sort(key=lambda event: -event["own_traffic_bps"])
    rows = [[event["name"], _rate(report, event["own_traffic_bps"])] for event in events[:most]]
    title = "A dead router's own traffic, which no routing can save and no other figure counts"
    return Table(["event", "own traffic>"], rows, _more(title, len(events), most))


def _policies_table(report: Report, most: int) -> Table:
    events = report["events"] if "unmet_policies" in report else []
    broken = [(event, each) for event in events for each in _broken(report, event)]
    broken.sort(key=lambda pair: (-pair[1]["dropped"], -pair[1]["relaxed"]))
    rows = [
        [event["name"], each["name"], f"{each['relaxed']:,}", f"{each['dropped']:,}"]
        for event, each in broken[:most]
    ]
    headings = ["event", "policy", "flows relaxed>", "flows dropped>"]
    return Table(headings, rows, _more("Policies that break", len(broken), most))


def tables(report: Report, most: int) -> list[Table]:
    return [
        _breaks_table(report, most),
        _policies_table(report, most),
        _links_table(report, most),
        _own_table(report, most // 2),
    ]


def links_csv(report: Report) -> str:
    rows = [
        {key: value for key, value in link.items() if key not in SYSTEM_NAMES}
        | {f"{system}_{key}": value for system in ("dsdn", "igp") for key, value in link[system].items()}
        for link in report["links"]
    ]
    return as_csv(rows, rows[0])


def print_findings(report: Report) -> None:
    say(f"{report['network']['name']}: {headline(report)}")
    for line in verdict(report):
        say(*line)
    for table in tables(report, _SHOWN):
        if table.rows:
            say()
            print_table(table)
