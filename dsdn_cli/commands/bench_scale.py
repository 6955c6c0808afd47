"""`dsdn bench scale`, which `bench.py` registers."""

from typing import Annotated

import typer

from dsdn_cli.bench_view import announce, report


def scale(
    routers: Annotated[int, typer.Option(min=10, max=4000)] = 1000,
    trials: Annotated[int, typer.Option(min=1, max=1000, help="How many links to fail, and routers.")] = 10,
    compare: Annotated[bool, typer.Option("--compare", help="Run again without signatures.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every trial.")] = False,
) -> None:
    """One agent, solver and router, fed a large backbone by a stand-in neighbour.

    \b
    Example:
      dsdn bench scale --routers 200 --trials 3
    """
    from dsdn_lab.bench import scale
    from dsdn_lab.bench.backbone import backbone

    run = (scale.compare if compare else scale.run)(backbone(routers, 3 * routers**2 // 10), trials, announce)
    report("scale", "unsigned" if compare else "", run, as_json)
