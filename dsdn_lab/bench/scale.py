"""One real agent in a network of a thousand routers: how fast it syncs, repairs and re-optimises."""

import asyncio
import random
import time
from collections import Counter
from typing import NamedTuple

from dsdn_agent.config import HelloConfig
from dsdn_core.errors import OperationError
from dsdn_core.proto.debug_pb2 import Status, TableRequest
from dsdn_core.proto.exchange_pb2 import Frame
from dsdn_lab.bench import scale_rig
from dsdn_lab.bench.figures import Announce, Figure
from dsdn_lab.bench.scale_neighbor import frames_of
from dsdn_lab.bench.scale_network import End, FloodedNetwork
from dsdn_lab.bench.scale_rig import AGENT, Rig
from te_solver import Demands, Links, Problem, Routers, solve

# Failures are timed by the agent's own events, so it need not be asked often.
_SELDOM = 0.25
# The stand-ins share a process with the measuring, so they time the agent's hellos and never give up on it.
_PATIENT = HelloConfig(interval_ms=2000, multiplier=100)


class _Trial(NamedTuple):
    """Milliseconds from when the NSU was sent."""

    repair: float
    te: float
    solve: float
    writes: int


async def run(problem: Problem, trials: int, announce: Announce) -> list[Figure]:
    network = FloodedNetwork(problem, _solver_version())
    frames = frames_of(network.database())
    announce("starting an agent, a solver and a router")
    async with scale_rig.running(network.agent_settings(), network.agent_neighbors(), _PATIENT) as rig:
        announce(f"sending the state of {len(network.names):,} routers")
        synced, programmed = await _sync(rig, frames, len(network.far_ends))
        cables = await _cables_in_use(rig, network)
        announce(f"failing links: the agent's paths cross {len(cables):,}")
        chosen = random.Random(1).sample(sorted(cables), min(trials, len(cables)))
        typical = [await _fail(rig, network, cable) for cable in chosen]
        (cable, paths), *_ = cables.most_common(1)
        busiest = await _fail(rig, network, cable)
        status, megabytes = await rig.status(), rig.peak_megabytes()
        silence = 1000 * max(each.longest_silence for each in rig.neighbors)
    return [
        Figure("sync", "the view is complete", "s", [synced], at_most=3),
        Figure("first_fib", "and the whole FIB is programmed", "s", [programmed]),
        Figure(
            "repair", "paths repaired after a link-down NSU", "ms", [t.repair for t in typical], at_most=50
        ),
        Figure("solve", "the solver's time", "ms", [t.solve for t in typical]),
        Figure("te", "TE programmed, beyond that", "ms", [t.te - t.solve for t in typical], at_most=300),
        Figure("writes", "gRIBI operations for a failure", "", [t.writes for t in typical]),
        Figure(
            "busiest_repair",
            f"repair of the busiest link ({paths:,} paths)",
            "ms",
            [busiest.repair],
            at_most=150,
        ),
        Figure("busiest_te", "its TE, beyond the solver's time", "ms", [busiest.te - busiest.solve]),
        Figure("hellos_missed", "hellos missed", "", [status.hellos_missed], at_most=0),
        Figure("hello_gap", "longest gap between hellos, 100 ms apart", "ms", [silence], at_most=200),
        Figure("memory", "the agent's peak memory", "MB", [megabytes], at_most=300),
    ]


async def _sync(rig: Rig, frames: list[Frame], links: int) -> tuple[float, float]:
    """Seconds from the first frame until the agent had its final view, and until it had programmed it."""
    first_seen: dict[str, float] = {}

    def settled(status: Status) -> bool:
        first_seen.setdefault(status.view_digest, time.monotonic())
        return status.settled and status.links == links

    started = time.monotonic()
    _, status = await asyncio.gather(rig.neighbors[0].send(frames), rig.until(settled, "the first sync"))
    return first_seen[status.view_digest] - started, time.monotonic() - started


async def _cables_in_use(rig: Rig, network: FloodedNetwork) -> Counter[End]:
    """How many of the agent's paths cross each cable but its own, which it learns of without an NSU."""
    routes = (await rig.debug.ListPaths(TableRequest())).routes
    cables: Counter[End] = Counter()
    for route in routes:
        if not route.paths:
            raise OperationError(f"the agent has no path to {route.target}: {route.note}")
        for path in route.paths:
            ends = zip(path.routers, path.interfaces, strict=False)
            cables.update(min(end, network.far_ends[end]) for end in ends if end[0] != AGENT)
        await asyncio.sleep(0)
    return cables


async def _fail(rig: Rig, network: FloodedNetwork, cable: End) -> _Trial:
    before, sent = await rig.status(), time.time()
    await rig.neighbors[0].send(frames_of(network.set_cable(cable, up=False)))
    await asyncio.sleep(_SELDOM)
    after = await rig.until(lambda now: now.settled and now.links < before.links, "TE", _SELDOM)
    events = (await rig.debug.ListEvents(TableRequest())).events
    event = next(each for each in events if each.origin == cable[0] and each.time_unix >= sent)
    heard = 1000 * (event.time_unix - sent)
    te = heard + event.compute_ms + event.program_ms
    # Where the solver's paths came before the repair was done, they were the repair.
    repair = heard + event.repair_ms if event.HasField("repair_ms") else te
    trial = _Trial(repair, te, 1000 * rig.last_solve_seconds(), after.fib_writes - before.fib_writes)

    await rig.neighbors[0].send(frames_of(network.set_cable(cable, up=True)))
    await rig.until(lambda now: now.settled and now.links == before.links, "the link's return", _SELDOM)
    return trial


def _solver_version() -> int:
    return solve(Problem(Routers.of([]), Links.of([], [], []), Demands.of([], [], []))).version
