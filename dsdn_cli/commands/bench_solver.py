"""`dsdn bench solver`."""

from pathlib import Path
from typing import Annotated

import typer

from dsdn_cli.bench_view import announce, report
from dsdn_core.errors import InputError


def solver(
    topology: Annotated[
        Path | None, typer.Argument(help="A network of your own, instead of the synthetic backbone.")
    ] = None,
    demands: Annotated[Path | None, typer.Option(metavar="FILE", help="Demands for that network.")] = None,
    routers: Annotated[int, typer.Option(min=10, max=4000, help="Of the synthetic backbone.")] = 1000,
    flows: Annotated[int, typer.Option(min=10, max=4_000_000, help="Of the synthetic backbone.")] = 300_000,
    seed: Annotated[int, typer.Option(min=0, help="Of the synthetic backbone.")] = 1,
    trials: Annotated[int, typer.Option(min=1, max=1000)] = 5,
    threads: Annotated[int, typer.Option(min=0, max=256, help="Zero is one for each core.")] = 0,
    ngraph: Annotated[bool, typer.Option(help="Measure ngraph too, if installed. It takes minutes.")] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every trial.")] = False,
) -> None:
    """The solver's time, memory and quality, beside ngraph and all-pairs Dijkstra.

    \b
    Examples:
      dsdn bench solver --no-ngraph
      dsdn bench solver network.graphml --demands matrix.csv
    """
    from dsdn_lab.bench import solver as bench
    from dsdn_lab.bench.backbone import backbone
    from dsdn_lab.bench.solver_peers import has_ngraph
    from dsdn_topology.formats import read_network
    from dsdn_topology.gravity import gravity_demands
    from dsdn_topology.solving import problem_of

    if topology:
        network = read_network(topology, demands)
        for note in network.notes:
            announce(note)
        problem = problem_of(network if network.demands else network.with_demands(gravity_demands(network)))
        if not (len(problem.links) and problem.demands.bps.any()):
            raise InputError(f"{topology}: a benchmark needs links and demand")
    elif demands:
        raise InputError("--demands needs a topology")
    else:
        problem = backbone(routers, flows, seed)
    if ngraph and not has_ngraph():
        announce("Going on without ngraph, which the `bench` extra installs")
    settings = bench.Settings(trials, threads, with_ngraph=ngraph and has_ngraph() and not problem.sites)
    report("solver", "ngraph", bench.run(problem, settings, announce), as_json)
