"""`python -m dsdn_lab.dst`."""

import gc
import multiprocessing
import os
import time
from functools import partial
from typing import Annotated

import typer

from dsdn_sim.dst.schedule import run_schedule

_MOST_FAILURES = 20
_REPORT_EVERY = 500
# More than most schedules hold, so that few collections look at a network that is still in use.
_OBJECTS_A_COLLECTION = 50_000


def main(
    schedules: Annotated[int, typer.Option(min=1, help="How many to run.")] = 10_000,
    first: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    routers: Annotated[int | None, typer.Option(min=2, max=12, show_default="2 to 12")] = None,
    jobs: Annotated[int | None, typer.Option(min=1, show_default="one for each core")] = None,
    replay: Annotated[int | None, typer.Option(metavar="SEED", help="Run one, and print each event.")] = None,
) -> None:
    """Run the agent's cores under seeded schedules of faults. Exits 1 if any breaks a rule."""
    if replay is not None:
        failure = run_schedule(replay, routers, typer.echo)
        typer.echo(failure or "no violation")
        raise typer.Exit(1 if failure else 0)

    started, done, failures = time.monotonic(), 0, 0
    with multiprocessing.get_context("spawn").Pool(jobs, gc.set_threshold, [_OBJECTS_A_COLLECTION]) as pool:
        seeds = range(first, first + schedules)
        for failure in pool.imap(partial(run_schedule, routers=routers), seeds, chunksize=10):
            done += 1
            if failure:
                failures += 1
                typer.echo(failure)
            if failures == _MOST_FAILURES:
                break
            if done % _REPORT_EVERY == 0:
                typer.echo(f"{done:,} of {schedules:,}...", err=True)
    cpu = os.times().children_user + os.times().children_system
    typer.echo(
        f"{done:,} schedules, {failures} with a violation, "
        f"in {time.monotonic() - started:.0f} s ({cpu:.0f} s of processor time)"
    )
    raise typer.Exit(1 if failures else 0)


if __name__ == "__main__":
    typer.run(main)
