"""`dsdn bench`: dSDN beside a peer, on this machine, in one run."""

from enum import StrEnum
from typing import Annotated

import typer

from dsdn_cli.bench_view import announce, report
from dsdn_cli.commands.bench_scale import scale
from dsdn_cli.commands.bench_soak import EXAMPLES as SOAK_EXAMPLES
from dsdn_cli.commands.bench_soak import soak
from dsdn_cli.commands.bench_solver import solver
from dsdn_core.errors import OperationError

app = typer.Typer()
bench = typer.Typer(no_args_is_help=True, help="Measure dSDN beside a peer, on this machine.")
app.add_typer(bench, name="bench")

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, with every trial.")]
WithFrr = Annotated[bool, typer.Option("--frr/--no-frr", help="Measure FRR's IS-IS too.")]
Trials = Annotated[int, typer.Option(min=1, max=1000)]


class FailoverRow(StrEnum):
    carrier = "carrier"
    headless = "headless"
    silent = "silent"
    router_headless = "router_headless"
    router_silent = "router_silent"
    router = "router"
    two_links = "two_links"
    new_paths = "new_paths"
    revoked = "revoked"
    false_alarms = "false_alarms"
    probes_cpu = "probes_cpu"


class BfdInterval(StrEnum):
    slow = "50"
    fast = "10"


@bench.command(epilog="Example: sudo dsdn bench convergence --trials 3 --no-large")
def convergence(
    trials: Trials = 10,
    idle_seconds: Annotated[
        float, typer.Option(min=1, max=3600, help="How long to watch idle routers.")
    ] = 20,
    large: Annotated[bool, typer.Option(help="Also start Geant2012: 120 processes.")] = True,
    frr: WithFrr = True,
    as_json: AsJson = False,
) -> None:
    """Start-up, reprogramming after a change, and idle CPU and memory, on Abilene. Needs root."""
    from dsdn_lab.bench import convergence

    _require_lab(frr)
    report("convergence", "FRR", convergence.run(trials, idle_seconds, large, frr, announce), as_json)


@bench.command(epilog="Example: sudo dsdn bench failover --row silent --trials 3 --bfd-ms 10")
def failover(
    trials: Annotated[
        int | None, typer.Option(min=1, max=1000, show_default="every link for carrier loss, else 10")
    ] = None,
    busy_seconds: Annotated[
        float, typer.Option(min=0, max=3600, help="How long to look for false alarms.")
    ] = 30,
    rows: Annotated[
        list[FailoverRow] | None,
        typer.Option("--row", help="Measure only this. May repeat.", show_default="all"),
    ] = None,
    delays: Annotated[bool, typer.Option("--delays", help="Give the links their real delays.")] = False,
    frr: WithFrr = True,
    bfd_ms: Annotated[
        BfdInterval | None, typer.Option(help="Run FRR with only this interval of BFD.", show_default="both")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Traffic lost when links and routers of Abilene fail and come back. Needs root."""
    from dsdn_lab.bench import failover

    _require_lab(frr)
    intervals = [int(each) for each in BfdInterval if frr and bfd_ms in (None, each)]
    options = failover.Options(rows or list(FailoverRow), trials, busy_seconds, intervals, delays)
    report("failover", "FRR", failover.run(options, announce), as_json, second_peer="FRR, 10 ms")


@bench.command(epilog="Example: sudo dsdn bench traffic --steady-seconds 10")
def traffic(
    steady_seconds: Annotated[
        float, typer.Option(min=1, max=600, help="How long paths must hold still.")
    ] = 60,
    frr: WithFrr = True,
    as_json: AsJson = False,
) -> None:
    """Traffic delivered when shortest paths are not enough. Needs root."""
    from dsdn_lab.bench import steering

    _require_lab(frr)
    report("traffic", "FRR", steering.run(steady_seconds, frr, announce), as_json)


@bench.command(epilog="Example: sudo dsdn bench churn --seconds 20")
def churn(
    seconds: Annotated[float, typer.Option(min=1, max=3600, help="How long to watch.")] = 60,
    lab: Annotated[
        str | None, typer.Option(metavar="NAME", help="A running lab, of any release, instead of Abilene.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Path changes, gRIBI operations and reordering under noisy TCP overload. Needs root."""
    from dsdn_lab.bench import churn

    _require_lab(frr=False)
    report("churn", "", churn.run(seconds, lab, announce), as_json)


@bench.command(epilog="Example: sudo dsdn bench policies --trials 2 --jitter-seconds 30")
def policies(
    trials: Trials = 5,
    jitter_seconds: Annotated[
        float, typer.Option(min=1, max=3600, help="How long paths must hold still.")
    ] = 300,
    as_json: AsJson = False,
) -> None:
    """How soon a policy takes hold, and how its paths follow real delays. Needs root."""
    from dsdn_lab.bench import policies

    _require_lab(frr=False)
    report("policies", "", policies.run(trials, jitter_seconds, announce), as_json)


@bench.command(epilog="Example: sudo dsdn bench throughput")
def throughput(
    trials: Trials = 5,
    seconds: Annotated[float, typer.Option(min=0.1, max=60, help="Of each transfer.")] = 2,
    as_json: AsJson = False,
) -> None:
    """TCP and small packets through the eBPF forwarder, beside kernel routing. Needs root."""
    from dsdn_lab.bench import throughput

    _require_lab(frr=False)
    report("throughput", "kernel", throughput.run(trials, seconds, announce), as_json)


@bench.command(epilog="Example: sudo dsdn bench prefixes --count 10000")
def prefixes(
    count: Annotated[int, typer.Option(min=2, max=200_000)] = 100_000, as_json: AsJson = False
) -> None:
    """Programming many prefixes at one headend. Needs root."""
    from dsdn_lab.bench import prefixes

    _require_lab(frr=False)
    report("prefixes", "", prefixes.run(count, announce), as_json)


@bench.command(epilog="Example: sudo dsdn bench table --count 100000")
def table(
    count: Annotated[int, typer.Option(min=2, max=4_000_000)] = 1_000_000,
    trials: Trials = 10,
    as_json: AsJson = False,
) -> None:
    """A headend with a full BGP table in its kernel. Needs root."""
    from dsdn_lab.bench import table

    _require_lab(frr=False)
    report("table", "", table.run(count, trials, announce), as_json)


@bench.command(epilog="Example: dsdn bench simulator --failures 3")
def simulator(failures: Annotated[int, typer.Option(min=1, max=14)] = 10, as_json: AsJson = False) -> None:
    """The simulator beside a real lab, on Abilene."""
    from dsdn_lab.bench import agreement

    report("simulator", "lab", agreement.run(failures, announce), as_json)


bench.command()(solver)
bench.command()(scale)
bench.command(epilog=SOAK_EXAMPLES)(soak)


def _require_lab(frr: bool) -> None:
    from dsdn_lab.lab import namespaces
    from dsdn_lab.lab.frr import require_installed

    if not namespaces.can_create():
        raise OperationError("this benchmark sends real packets between namespaces, which needs root")
    if frr:
        require_installed()
