"""The rounds of one seed: a fault, a verdict, its undoing, and another verdict."""

import contextlib
import os
import random
import shutil
from collections.abc import AsyncGenerator, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dsdn_lab.bench.figures import small_network
from dsdn_lab.lab import startup
from dsdn_lab.lab.plan import LabOptions
from dsdn_lab.lab.state import Lab
from dsdn_lab.soak.faults import FAULTS
from dsdn_lab.soak.judge import VIOLATIONS, Judge, Verdict
from dsdn_lab.soak.scene import Scene

# A triangle, where there is a way round each fault, and a spur, where there is none.
_CABLES = [("A", "B", 10), ("B", "C", 10), ("A", "C", 10), ("C", "D", 10)]
_CAPACITY_BPS = 10**10


class Round(NamedTuple):
    seed: int
    number: int
    fault: str
    router: str
    neighbor: str
    during: Verdict
    after: Verdict

    @property
    def violation(self) -> Verdict | None:
        return next((each for each in (self.during, self.after) if each.outcome in VIOLATIONS), None)


async def run(
    seed: int, count: int, faults: Sequence[str], settings: Sequence[str], logs: Path | None
) -> AsyncGenerator[Round, None]:
    """A lab that a round leaves unhealthy is replaced. `logs` gets its logs first."""
    options = LabOptions(f"soak-{os.getpid()}-{seed}", settings=settings)
    draws, number = _draws(random.Random(seed), faults), 0
    while number < count:
        async with startup.running(small_network(_CABLES, _CAPACITY_BPS), options) as lab:
            with contextlib.closing(Judge(lab)) as judge:
                is_healthy = True
                while is_healthy and number < count:
                    number += 1
                    name, cable, side = next(draws)
                    scene = Scene(lab, lab.links[cable], lab.links[cable].ends[side], number)
                    async with FAULTS[name].strike(scene):
                        during = await judge.watch(FAULTS[name].heals)
                    after = await judge.watch(must_heal=True, quiet_s=0.5)
                    done = Round(seed, number, name, scene.near.router, scene.far.router, during, after)
                    if logs and done.violation:
                        _keep_logs(lab, logs / f"seed{seed}-round{number}")
                    is_healthy = after.outcome == "healthy"
                    yield done


def _draws(chance: random.Random, faults: Sequence[str]) -> Iterator[tuple[str, int, int]]:
    """A fault, a cable and an end of it. None comes again before all the others have come."""
    while True:
        for name in chance.sample(faults, len(faults)):
            yield name, chance.randrange(len(_CABLES)), chance.randrange(2)


def _keep_logs(lab: Lab, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for router in lab.routers:
        for log in Path(router.directory).glob("*.log"):
            shutil.copy(log, folder / f"{router.name}-{log.name}")
