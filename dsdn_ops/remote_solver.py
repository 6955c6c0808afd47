"""A solver of one's own, asked for a whole placement over the Solve RPC."""

import asyncio
from dataclasses import replace

import grpc
import numpy as np

from dsdn_core import rpc
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import solver_pb2, solver_pb2_grpc
from dsdn_core.text import printable
from dsdn_topology.what_if import link_loads
from te_solver import Flows, Options, Placement, Problem, wire

TIMEOUT_S = 600


def solve_at(address: str, problem: Problem, options: Options, tls: rpc.Tls | None = None) -> Placement:
    """Any server may stand behind the address, so its answer is checked, and its loads are recomputed."""
    request = wire.to_request(problem, replace(options, headend=None))

    async def ask() -> solver_pb2.SolveResponse:
        async with rpc.open_channel(address, tls) as channel:
            reply: solver_pb2.SolveResponse = await solver_pb2_grpc.SolverStub(channel).Solve(
                request, timeout=TIMEOUT_S
            )
            return reply

    try:
        placement = wire.from_response(asyncio.run(ask()))
        placement = replace(
            placement, flows=_whole(placement.flows), unreachable=_whole(placement.unreachable)
        )
        _check_flows(problem, placement)
        _check_paths(problem, placement.flows)
        _check_verdicts(problem, placement)
    except grpc.aio.AioRpcError as error:
        raise OperationError(printable(f"the solver at {address}: {rpc.describe(error)}")) from None
    except (ValueError, IndexError, InputError) as error:
        cause = "it names what the request does not have" if isinstance(error, IndexError) else error
        raise OperationError(printable(f"the solver at {address} gave a bad placement: {cause}")) from None
    loads = link_loads(placement.flows, placement.flows.allocated_bps, len(problem.links))
    return replace(placement, loads_bps=np.floor(loads + 1e-3).astype(np.int64))


def _whole(flows: Flows) -> Flows:
    """Columns of zeros may be left out."""
    count = len(flows)
    flows = replace(
        flows,
        allocated_bps=flows.allocated_bps if len(flows.allocated_bps) else np.zeros(count, np.int64),
        path_counts=flows.path_counts if len(flows.path_counts) else np.zeros(count, np.uint8),
    )
    columns = flows.targets, flows.classes, flows.demand_bps, flows.allocated_bps, flows.path_counts
    paths_agree = flows.path_counts.sum() == len(flows.weights) == len(flows.hop_counts)
    if (
        {len(column) for column in columns} != {count}
        or not paths_agree
        or flows.hop_counts.sum() != len(flows.links)
    ):
        raise ValueError("its columns differ in length")
    return flows


def _check_flows(problem: Problem, placement: Placement) -> None:
    demands, flows = problem.demands, placement.flows
    wanted = demands.sources << 32 | demands.targets << 8 | demands.classes
    parts = flows, placement.unreachable
    listed = np.concatenate([each.sources << 32 | each.targets << 8 | each.classes for each in parts])
    needed = wanted[~_arrives(problem, demands.sources, demands.targets)]
    if len(np.unique(listed)) < len(listed) or not np.isin(listed, wanted).all():
        raise ValueError("it lists a flow twice, or one that was not asked for")
    if not np.isin(needed, listed).all():
        raise ValueError("it leaves flows out; with no `headend`, it must list those of every router")
    if ((flows.allocated_bps < 0) | (flows.allocated_bps > flows.demand_bps)).any():
        raise ValueError("it allocates more than a flow's demand")


def _check_paths(problem: Problem, flows: Flows) -> None:
    links, hops = problem.links, flows.hop_counts.astype(np.int64)
    of_path = np.repeat(np.arange(len(flows)), flows.path_counts)
    if not hops.all() or not np.bincount(of_path, flows.weights, len(flows)).all():
        raise ValueError("a flow has no path")
    last = np.cumsum(hops) - 1
    origins = np.roll(links.targets[flows.links], 1)
    origins[last - hops + 1] = flows.sources[of_path]
    arrives = _arrives(problem, links.targets[flows.links[last]], flows.targets[of_path])
    if (links.sources[flows.links] != origins).any() or not arrives.all():
        raise ValueError("a path does not lead from its source to its target")
    if links.drained[flows.links].any():
        raise ValueError("a path uses a link that is drained or has failed")


def _check_verdicts(problem: Problem, placement: Placement) -> None:
    """A server that knows nothing of policies would otherwise seem to have met them all."""
    if problem.policies:
        rules, verdicts = problem.policies.rules, placement.verdicts
        if verdicts is None or verdicts.digest != rules.digest:
            raise ValueError("it has not applied the policies")
        limits = (
            (verdicts.policies, len(rules.policies)),
            (verdicts.sources, len(problem.routers)),
            (verdicts.targets, len(problem.routers) + len(problem.sites)),
            (verdicts.classes, len(problem.classes)),
        )
        if any((column >= count).any() for column, count in limits):
            raise ValueError("its verdicts name what the request does not have")


def _arrives(problem: Problem, routers: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Whether each router is its target, or one of that site's."""
    home = np.full(len(problem.routers), -1)
    for target, site in enumerate(problem.sites, len(problem.routers)):
        home[list(site.routers)] = target
    return np.asarray((routers == targets) | (home[routers] == targets))
