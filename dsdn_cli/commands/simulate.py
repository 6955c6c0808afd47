"""`dsdn simulate`: what failures do to a network under dSDN, and under its rivals."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsdn_cli import file_options as files
from dsdn_cli.options import Json, examples
from dsdn_cli.terminal import warn
from dsdn_core.errors import InputError
from dsdn_core.text import fold, quote, suggest

if TYPE_CHECKING:
    from dsdn_sim.simulator.events import Event
    from dsdn_topology.formats import ReadOptions
    from dsdn_topology.network import Network

app = typer.Typer()

_KINDS = {"links": "link", "routers": "router", "risk-groups": "risk-group"}
# A router's failure takes about twice as long to simulate as a link's, and they are as many.
_MOST_ROUTERS_BY_DEFAULT = 100


def _what(metavar: str, text: str, **settings: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="What happens", **settings)


@app.command(
    epilog=examples(
        "dsdn simulate geant2012 --html report.html",
        "dsdn simulate links.csv --demands traffic.csv --failures links",
        "dsdn simulate abilene --churn 50 --interval 5",
        "dsdn simulate geant2012 --availability 2000",
        "dsdn simulate abilene --scenario outage.yaml --delays events.json",
    )
)
@files.with_file_options
def simulate(
    reading: "ReadOptions",
    topology: files.Topology,
    demands: files.DemandFile = None,
    scale: files.Scale = 1,
    utilisation: files.Utilisation = None,
    seed: files.Seed = 1,
    policies: files.PolicyFile = None,
    failures: Annotated[
        str | None, _what("KINDS", "Fail each of these alone: links, routers, risk-groups, or all.")
    ] = None,
    churn: Annotated[
        int | None, _what("N", "Play N random faults and their repairs.", min=1, max=5000)
    ] = None,
    interval: Annotated[
        float | None,
        _what(
            "SECONDS",
            "The mean time between churn's faults.",
            min=0.001,
            max=10**4,
            callback=files.finite,
            show_default="60",
        ),
    ] = None,
    scenario: Annotated[Path | None, _what("FILE", "Play the events of this file.")] = None,
    availability: Annotated[
        int | None,
        _what("N", "At N moments of random failures, count what each protection saves.", min=2, max=10**6),
    ] = None,
    delays: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A delay model, or a lab's `dsdn show events --json`.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Set a key of every agent's config. May repeat."),
    ] = None,
    bypasses: Annotated[bool, typer.Option(help="Whether forwarders have bypasses and backups.")] = True,
    jobs: Annotated[int, typer.Option(min=0, max=256, metavar="N", help="Processes; 0 is one a core.")] = 0,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report with plots.")] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each link's worst load as a table.")
    ] = None,
    solver: files.SolverAddress = None,
    paths: Annotated[
        bool, typer.Option("--paths", help="In the JSON, list the paths after each event.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Find what each failure breaks and overloads, under dSDN, an IGP and a central controller."""
    if sum(each is not None for each in (failures, churn, scenario, availability)) > 1:
        raise InputError("give only one of --failures, --churn, --scenario and --availability")
    if availability:
        others = {
            "--demands": demands,
            "--utilisation": utilisation,
            "--delays": delays,
            "--html": html,
            "--csv": csv,
            "--solver": solver,
            "--policies": policies,
        }
        _refuse_with_availability(others | {"--paths": paths, "--no-bypasses": not bypasses})
    if interval and not churn:
        raise InputError("--interval cannot apply: it needs --churn")
    if paths and not as_json:
        raise InputError("--paths cannot apply: it needs --json")
    for output in html, csv:
        files.check_writable(
            output, topology, *(demands or ()), reading.positions, scenario, delays, policies
        )
    settings = [*(settings or ()), *([f"te.solver={solver}"] if solver else [])]
    rules = files.load_rules(policies)
    network = files.load_network(
        topology,
        demands,
        reading,
        scale=scale,
        utilisation=utilisation,
        seed=None if availability else seed,
        mixed=True,
    )

    if availability:
        _report_availability(network, settings, availability, seed, as_json)
        return

    from dsdn_sim.simulator import events

    if scenario:
        from dsdn_sim.simulator.scenario import read_scenario

        runs = [read_scenario(scenario, network)]
    elif churn:
        runs = [events.churn(network, churn, interval or 60, seed)]
    else:
        runs = events.single_failures(network, _kinds(failures, network))
    if not any(runs):
        raise InputError(f"{topology}: there is nothing to fail: it has no {failures or 'two-way links'}")

    from dsdn_sim.simulator.delays import Delays, read_delays

    model = read_delays(delays, network) if delays else Delays()

    from dsdn_cli.simulation import findings, page, tables
    from dsdn_sim.simulator.batch import play_all
    from dsdn_sim.simulator.report import build_report
    from dsdn_sim.simulator.run import Setup, Simulator

    simulator = Simulator(Setup(network, model, seed, tuple(settings), bypasses, paths, rules))
    for note in simulator.fleet.notes:
        warn(note)
    outcomes = _with_progress(play_all(simulator, runs, jobs), runs)
    report = build_report(simulator, outcomes, delays.name if delays else "the defaults")
    if as_json:
        print(json.dumps(report))
    else:
        findings.print_findings(report)
        tables.print_comparison(report)
    if html:
        files.write_text(html, page.report_page(report))
    if csv:
        files.write_text(csv, findings.links_csv(report))


def _refuse_with_availability(flags: Mapping[str, object]) -> None:
    if given := [name for name, value in flags.items() if value]:
        raise InputError(f"{given[0]} cannot apply: --availability counts pairs of routers, in one table")


def _report_availability(
    network: "Network", settings: list[str], moments: int, seed: int, as_json: bool
) -> None:
    from dsdn_cli.simulation.availability import print_availability
    from dsdn_sim.simulator.availability import availability
    from dsdn_sim.simulator.fleet import Fleet

    fleet = Fleet(network, settings)
    if not fleet.reverse:
        raise InputError("there is nothing to fail: the network has no two-way links")
    for note in fleet.notes:
        warn(note)
    report = availability(fleet, moments, seed)
    if as_json:
        print(json.dumps(report))
    else:
        print_availability(report)


def _kinds(failures: str | None, network: "Network") -> set[str]:
    if failures is None and len(network.routers) > _MOST_ROUTERS_BY_DEFAULT:
        warn(
            f"with over {_MOST_ROUTERS_BY_DEFAULT} routers, only links and risk groups fail (--failures all)"
        )
        failures = "links,risk-groups"
    kinds = set()
    for word in (failures or "all").split(","):
        name = fold(word).replace("_", "-").removesuffix("s") + "s"
        if name != "alls" and name not in _KINDS:
            raise InputError(f"--failures: unknown kind {quote(word)}{suggest(word, [*_KINDS, 'all'])}")
        kinds |= {_KINDS[name]} if name in _KINDS else set(_KINDS.values())
    return kinds


def _with_progress(outcomes: Iterable[Any], runs: "Sequence[Sequence[Event]]") -> list[Any]:
    if not sys.stderr.isatty():
        return list(outcomes)
    from rich.console import Console
    from rich.progress import track

    total = sum(len({event.at_s for event in events}) for events in runs)
    return list(track(outcomes, "Simulating", total, console=Console(stderr=True), transient=True))
