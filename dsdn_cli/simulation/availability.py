"""The table of `dsdn simulate --availability`."""

from dsdn_cli.simulation.tables import Report
from dsdn_cli.terminal import DIM, Table, print_table, say


def print_availability(report: Report) -> None:
    rows = [
        [
            name,
            f"{each['share_down']['link']:.1%}",
            f"{each['share_down']['router']:.1%}",
            f"{each['connected']:.2%}",
            *map(_estimate, each["protection"].values()),
        ]
        for name, each in report["scenarios"].items()
    ]
    headings = "failures,links down>,routers down>,pairs connected>,no protection>,link>,link and node>"
    title = "Of the pairs of routers that are still connected, those whose packets arrive"
    print_table(Table(headings.split(","), rows, title))
    say()
    say(f"{report['pairs']:,} pairs at {report['moments']:,} random moments; ± is a 95% interval.", DIM)
    say("Rates of failure are assumed. Routes stay on the healthy shortest paths: no agent acts.", DIM)


def _estimate(figures: Report) -> str:
    if figures["availability"] is None:
        return "-"
    return f"{figures['availability']:.2%} ± {100 * figures['error']:.2f}"
