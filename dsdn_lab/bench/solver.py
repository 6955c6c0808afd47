"""The solver's time, memory and quality. Times are also given as multiples of all-pairs Dijkstra."""

import asyncio
import contextlib
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from typing import Any

import grpc
import numpy as np
from numpy.typing import NDArray

from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_core.proto.solver_pb2_grpc import SolverStub
from dsdn_lab.bench import solver_churn, solver_peers, solver_policies
from dsdn_lab.bench.figures import Announce, Figure, peak_megabytes
from dsdn_topology.formats import read_network
from dsdn_topology.gravity import gravity_demands
from dsdn_topology.solving import problem_of
from te_solver import Algorithm, Options, Problem, TreeCache, solve, wire
from te_solver.checks import MAX_DEMANDS

_RPC_SECONDS = 600
_TIMES = 10
# Shortest paths would load the busiest link this many times over: more than any routing can carry.
_OVERLOAD = 4.0
_AGENTS_OPTIONS = Options(Algorithm(headroom_ppm=150_000))
_AGENTS_MAX_HOPS = 25


@dataclass(frozen=True)
class Settings:
    trials: int
    threads: int
    with_ngraph: bool


async def run(problem: Problem, settings: Settings, announce: Announce) -> list[Figure]:
    announce("Timing all-pairs Dijkstra")
    yardsticks = [solver_peers.dijkstra_seconds(problem) for _ in range(settings.trials)]
    yardstick = float(np.median(yardsticks))
    figures = [Figure("dijkstra", "SciPy's all-pairs Dijkstra", "s", yardsticks)]
    announce("Solving with the agent's settings")
    as_agent = _with_agents_settings(problem)
    times = [
        solve(as_agent, _AGENTS_OPTIONS, threads=settings.threads).solve_seconds
        for _ in range(settings.trials)
    ]
    figures += [
        Figure("seconds_agent", "Five classes, 15% headroom, 25 hops: time", "s", times),
        Figure("ratio_agent", "  in Dijkstras", "", [each / yardstick for each in times], at_most=4),
    ]
    announce(f"Solving with {solver_policies.POLICIES} policies")
    figures += _under_policies(as_agent, settings)
    for scale, most_time, least_carried in (1, 5, 100), (2, 25, 85):
        announce(f"Solving with demand ×{scale}" + (", then with ngraph" if settings.with_ngraph else ""))
        seconds, carried, starved = _at_scale(problem, scale, settings)
        ratios = [[each / yardstick for each in side] for side in seconds]
        figures += [
            Figure(f"seconds_x{scale}", f"Demand ×{scale}: time", "s", *seconds),
            Figure(f"ratio_x{scale}", "  in Dijkstras", "", ratios[0], ratios[1], at_most=most_time),
            Figure(f"carried_x{scale}", "  carried", "%", *carried, at_least=least_carried),
            Figure(f"starved_x{scale}", "  flows given nothing", "%", *starved, at_most=0),
        ]
    announce("Solving after a link fails")
    warm = [seconds / yardstick for seconds in _after_failures(problem, settings)]
    figures += [
        Figure("ratio_warm", "After a link fails, warm cache, in Dijkstras", "", warm, at_most=3),
        Figure("tenfold", "Time against a tenth of the flows", "", _tenfold(problem, settings), at_most=10),
    ]
    announce("Solving through the RPC")
    figures += await _through_rpc(problem, settings)
    announce("Solving ten times the flows")
    figures += await _ten_times_the_flows(problem, settings)
    announce("Measuring churn, and comparing with the optimum")
    return figures + _churn(settings) + _against_optimum()


def _with_agents_settings(problem: Problem) -> Problem:
    """Flows that all have one class are dealt out over five."""
    demands = problem.demands
    if (demands.classes == demands.classes[0]).all():
        demands = replace(
            demands, classes=np.random.default_rng(1).integers(len(problem.classes), size=len(demands))
        )
    max_hops = np.full(len(problem.routers), _AGENTS_MAX_HOPS)
    return replace(problem, routers=replace(problem.routers, max_hops=max_hops), demands=demands)


def _under_policies(as_agent: Problem, settings: Settings) -> list[Figure]:
    both = solver_policies.with_policies(as_agent), as_agent
    pairs = [
        [solve(each, _AGENTS_OPTIONS, threads=settings.threads).solve_seconds for each in both]
        for _ in range(settings.trials)
    ]
    title = f"The same with {solver_policies.POLICIES} policies of 16 kinds: time"
    return [
        Figure("seconds_policies", title, "s", [ruled for ruled, _ in pairs]),
        Figure("ratio_policies", "  against none", "", [ruled / free for ruled, free in pairs], at_most=3),
    ]


_Sides = tuple[list[float], list[float]]


def _at_scale(problem: Problem, scale: int, settings: Settings) -> tuple[_Sides, _Sides, _Sides]:
    """Seconds, percent carried and percent of flows starved: ours, and ngraph's."""
    problem = replace(problem, demands=replace(problem.demands, bps=problem.demands.bps * scale))
    seconds = [solve(problem, threads=settings.threads).solve_seconds for _ in range(settings.trials)]
    flows = solve(problem, threads=settings.threads).flows
    carried, starved = _percentages(flows.allocated_bps, problem)
    if not settings.with_ngraph:
        return (seconds, []), ([carried], []), ([starved], [])
    peer_seconds, rates = solver_peers.place_with_ngraph(problem)
    peer_carried, peer_starved = _percentages(rates, problem)
    return (seconds, [peer_seconds]), ([carried], [peer_carried]), ([starved], [peer_starved])


def _percentages(rates: NDArray[Any], problem: Problem) -> tuple[float, float]:
    return 100 * float(rates.sum() / problem.demands.bps.sum()), 100 * float(np.mean(rates <= 0))


def _after_failures(problem: Problem, settings: Settings) -> list[float]:
    links, seconds = problem.links, []
    for link in np.random.default_rng(1).integers(len(links), size=settings.trials):
        failed, _ = solver_churn.with_cable_cut(problem, int(link))
        cache = TreeCache()
        solve(problem, threads=settings.threads, cache=cache)
        warm = solve(failed, threads=settings.threads, cache=cache)
        if warm.digest != solve(failed, threads=1).digest:
            raise OperationError(f"with link {link} down, the cache or the threads changed the placement")
        seconds.append(warm.solve_seconds)
    return seconds


def _tenfold(problem: Problem, settings: Settings) -> list[float]:
    """The smaller problem has flows ten times as large, so that it is as congested."""
    tenth = problem.demands.take(np.arange(0, len(problem.demands), 10))
    smaller = replace(problem, demands=replace(tenth, bps=tenth.bps * 10))
    return [
        solve(problem, threads=settings.threads).solve_seconds
        / solve(smaller, threads=settings.threads).solve_seconds
        for _ in range(settings.trials)
    ]


@contextlib.asynccontextmanager
async def _daemon(threads: int) -> AsyncIterator[tuple[str, int]]:
    """The address and the process id of a new solver."""
    with tempfile.TemporaryDirectory(prefix="dsdn-bench-") as folder:
        address = f"unix:{folder}/solver.sock"
        command = ["-m", "dsdn_cli", "solver", "--listen", address, "--threads", str(threads)]
        daemon = await asyncio.create_subprocess_exec(
            sys.executable, *command, stderr=asyncio.subprocess.DEVNULL
        )
        try:
            yield address, daemon.pid
        except grpc.aio.AioRpcError as error:
            raise OperationError(f"the solver did not answer: {rpc.describe(error)}") from None
        finally:
            with contextlib.suppress(ProcessLookupError):
                daemon.terminate()
            await daemon.wait()


async def _ten_times_the_flows(problem: Problem, settings: Settings) -> list[Figure]:
    """Each flow becomes ten of a tenth the size. Pairs of routers would run out, so they differ in class."""
    if _TIMES * len(problem.demands) > MAX_DEMANDS:
        return []
    rows = problem.demands.take(np.repeat(np.arange(len(problem.demands)), _TIMES))
    copy = np.arange(len(rows)) % _TIMES
    classes = tuple(f"class{each}" for each in range(_TIMES))
    larger = replace(problem, demands=replace(rows, bps=rows.bps // _TIMES, classes=copy), classes=classes)
    request = wire.to_request(larger, Options(headend=0))
    async with _daemon(settings.threads) as (address, pid), rpc.open_channel(address) as channel:
        response = await SolverStub(channel).Solve(request, wait_for_ready=True, timeout=_RPC_SECONDS)
        megabytes = peak_megabytes(pid)
    return [
        Figure("seconds_10x", "Ten times the flows: time", "s", [response.solve_seconds]),
        Figure("memory_10x", "  the daemon's peak memory", "MB", [megabytes]),
    ]


async def _through_rpc(problem: Problem, settings: Settings) -> list[Figure]:
    async with _daemon(settings.threads) as (address, pid):
        own = await _overheads_ms(address, problem, Options(headend=0), settings.trials)
        own_mb = peak_megabytes(pid)
        whole = await _overheads_ms(address, problem, Options(), settings.trials)
        whole_mb = peak_megabytes(pid)
    return [
        Figure("rpc", "The RPC, for one headend: added time", "ms", own, at_most=100),
        Figure("memory", "  the daemon's peak memory", "MB", [own_mb], at_most=500),
        Figure("rpc_whole", "The RPC, for every flow: added time", "ms", whole, at_most=100),
        Figure("memory_whole", "  the daemon's peak memory", "MB", [whole_mb], at_most=500),
    ]


async def _overheads_ms(address: str, problem: Problem, options: Options, trials: int) -> list[float]:
    request, overheads = wire.to_request(problem, options), []
    async with rpc.open_channel(address) as channel:
        call = SolverStub(channel).Solve
        await call(request, wait_for_ready=True, timeout=_RPC_SECONDS)
        for _ in range(trials):
            started = time.perf_counter()
            response = await call(request, timeout=_RPC_SECONDS)
            overheads.append(1000 * (time.perf_counter() - started - response.solve_seconds))
    return overheads


def _example(name: str, overload: float) -> Problem:
    network = read_network(name)
    return problem_of(network.with_demands(gravity_demands(network, overload)))


def _churn(settings: Settings) -> list[Figure]:
    churn = solver_churn.measure(_example("geant2012", _OVERLOAD), _AGENTS_OPTIONS, settings.trials)
    return [
        Figure(
            "churn_one",
            "Geant2012, traffic moved: one flow grows by a fifth",
            "%",
            churn.one_flow,
            at_most=0.5,
        ),
        Figure("churn_all", "  every flow changes by up to 2%", "%", churn.all_flows, at_most=2),
        Figure("churn_failure", "  a link fails, of flows that did not use it", "%", churn.link_failure),
    ]


def _against_optimum() -> list[Figure]:
    """On the example networks, overloaded. `lp` gives the optimum, but for its own rounding to buckets."""
    fairness, throughput = [], []
    for name in "abilene", "geant2012":
        problem = _example(name, _OVERLOAD)
        ours, best = (
            solve(problem, Options(Algorithm(each))).flows.allocated_bps for each in ("waterfill", "lp")
        )
        fairness.append(float(np.exp(-np.abs(np.log((ours + 1) / (best + 1))).mean())))
        throughput.append(float(ours.sum() / best.sum()))
    return [
        Figure("fairness", "Abilene and Geant2012 against lp: fairness", "", fairness, at_least=0.98),
        Figure("throughput", "  throughput", "", throughput, at_least=0.98),
    ]
