"""One real agent in a network of a thousand routers: how fast it syncs, repairs and re-optimises."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dsdn_agent.config import HelloConfig
from dsdn_core.errors import OperationError
from dsdn_core.proto.debug_pb2 import Status, TableRequest
from dsdn_core.proto.exchange_pb2 import Frame, Nsu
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


async def compare(problem: Problem, trials: int, announce: Announce) -> list[Figure]:
    """With signatures, and as the peer the same failures without."""
    signed = {each.key: each for each in await run(problem, trials, announce)}
    announce("again, with no signatures")
    plain = {each.key: each.samples for each in await run(problem, trials, announce, signed=False)}

    def cost(key: str) -> list[float]:
        return [one - other for one, other in zip(signed[key].samples, plain[key], strict=True)]

    return [
        *(replace(figure, peer_samples=plain[key]) for key, figure in signed.items()),
        Figure("signed_sync", "what signatures add to the sync", "s", cost("sync"), at_most=1),
        Figure("signed_repair", "and to a repair", "ms", cost("repair"), at_most=2),
    ]


async def run(problem: Problem, trials: int, announce: Announce, signed: bool = True) -> list[Figure]:
    network = FloodedNetwork(problem, _solver_version())
    announce("starting an agent, a solver and a router")
    async with scale_rig.running(
        network.agent_settings(), network.agent_neighbors(), _PATIENT, signed
    ) as rig:
        # In a thread, since a certificate for each router takes longer than hellos can wait.
        frames = await asyncio.to_thread(frames_of, network.database(signed), rig.seal)
        announce(f"sending the state of {len(network.names):,} routers")
        synced, programmed = await _sync(rig, frames, len(network.far_ends))
        cables, transit = await _in_use(rig, network)
        announce(f"failing links: the agent's paths cross {len(cables):,}")
        chosen = random.Random(1).sample(sorted(cables), min(trials, len(cables)))
        typical = [await _fail(rig, partial(network.set_cable, cable)) for cable in chosen]
        (cable, paths), *_ = cables.most_common(1)
        busiest = await _fail(rig, partial(network.set_cable, cable))
        announce(f"failing routers: the agent's paths cross {len(transit):,}")
        victims = random.Random(1).sample(sorted(transit), min(trials, len(transit)))
        dead = [await _fail(rig, partial(network.set_router, router)) for router in victims]
        bypassed = await _percent_bypassed(rig)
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
        Figure(
            "router_repair", "paths repaired after a transit router fails", "ms", [t.repair for t in dead]
        ),
        Figure("router_te", "its TE, beyond the solver's time", "ms", [t.te - t.solve for t in dead]),
        Figure("node_bypasses", "ways through a neighbour that have a bypass", "%", bypassed),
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


async def _in_use(rig: Rig, network: FloodedNetwork) -> tuple[Counter[End], set[str]]:
    """How many of the agent's paths cross each cable, and the routers that they pass through.

    Its own cables and its neighbours are left out: it learns of those without an NSU.
    """
    routes = (await rig.debug.ListPaths(TableRequest())).routes
    cables: Counter[End] = Counter()
    transit: set[str] = set()
    for route in routes:
        if not route.paths:
            raise OperationError(f"the agent has no path to {route.target}: {route.note}")
        for path in route.paths:
            ends = zip(path.routers, path.interfaces, strict=False)
            cables.update(min(end, network.far_ends[end]) for end in ends if end[0] != AGENT)
            transit.update(path.routers[1:-1])
        await asyncio.sleep(0)
    return cables, transit - {router for router, _ in network.agent_neighbors()}


async def _fail(rig: Rig, news: Callable[[bool], list[Nsu]]) -> _Trial:
    """`news` gives the NSUs that say that something is up, or that it is not."""
    before, failure = await rig.status(), news(False)
    origins, frames, sent = {each.origin for each in failure}, frames_of(failure, rig.seal), time.time()
    await rig.neighbors[0].send(frames)
    await asyncio.sleep(_SELDOM)
    after = await rig.until(lambda now: now.settled and now.links < before.links, "TE", _SELDOM)
    table = await rig.debug.ListEvents(TableRequest())
    events = [each for each in table.events if each.origin in origins and each.time_unix >= sent]
    heard = [(1000 * (each.time_unix - sent), each) for each in events]
    te = max(ms + each.compute_ms + each.program_ms for ms, each in heard)
    # Where the solver's paths came before the repair was done, they were the repair.
    repair = max((ms + each.repair_ms for ms, each in heard if each.HasField("repair_ms")), default=te)
    trial = _Trial(repair, te, 1000 * rig.last_solve_seconds(), after.fib_writes - before.fib_writes)

    await rig.neighbors[0].send(frames_of(news(True), rig.seal))
    await rig.until(lambda now: now.settled and now.links == before.links, "the links' return", _SELDOM)
    return trial


async def _percent_bypassed(rig: Rig) -> list[float]:
    """Of the ways on from the agent's neighbours. These carry the traffic while paths are repaired."""
    table = await rig.debug.ListBypasses(TableRequest())
    found = [each.HasField("path") for row in table.bypasses for each in row.node_bypasses]
    return [100 * sum(found) / len(found) if found else 0]


def _solver_version() -> int:
    return solve(Problem(Routers.of([]), Links.of([], [], []), Demands.of([], [], []))).version
