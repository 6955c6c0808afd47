"""Between the Solve RPC's messages and the solver's types, a column at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsdn_core.classes import CLASS_NAMES
from dsdn_core.errors import InputError
from dsdn_core.ids import router_key, site_key
from dsdn_core.proto import solver_pb2 as pb
from te_solver.checks import check_sizes
from te_solver.placement import Bypass, Flows, Path, Placement
from te_solver.policy_wire import read_policies, read_verdicts, write_policies, write_verdicts
from te_solver.problem import (
    DEFAULT_BUCKETS,
    DEFAULT_MAX_PATHS,
    UNIT_WEIGHT,
    Algorithm,
    BypassPolicy,
    ClassPolicy,
    Column,
    Demands,
    Links,
    Options,
    Problem,
    RiskGroup,
    Routers,
    Site,
)

_DEMAND_COLUMNS = {"targets": "<u8", "classes": "u1", "bps": "<u8", "weights": "<u4", "starts": "<u8"}
_DEMAND_DEFAULTS = {"weights": UNIT_WEIGHT, "starts": 0}
_FLOW_COLUMNS = {
    "sources": "<u4",
    "targets": "<u4",
    "classes": "u1",
    "demand_bps": "<u8",
    "allocated_bps": "<u8",
    "path_counts": "u1",
    "weights": "<u2",
    "hop_counts": "<u2",
    "links": "<u4",
}


def from_request(request: pb.SolveRequest) -> tuple[Problem, Options]:
    """Raises InputError. What it returns still has to pass the checks of `solve`."""
    check_sizes(
        routers=len(request.routers),
        sites=len(request.sites),
        links=len(request.links.sources),
        demands=len(request.demands),
        classes=len(request.classes),
    )
    problem = Problem(
        _read_routers(request.routers),
        _read_links(request.links),
        _read_demands(request),
        tuple(request.classes) or CLASS_NAMES,
        tuple(Site(site.name or f"{site.id:016x}", tuple(site.routers)) for site in request.sites),
        tuple(RiskGroup(group.name, tuple(group.links)) for group in request.links.risk_groups),
        read_policies(request.policies, len(request.links.sources)) if request.HasField("policies") else None,
    )
    bypass = request.bypass
    options = Options(
        _read_algorithm(request.algorithm),
        tuple(
            (index, _read_algorithm(router.algorithm))
            for index, router in enumerate(request.routers)
            if router.HasField("algorithm")
        ),
        request.headend if request.HasField("headend") else None,
        BypassPolicy(bypass.strategy, bypass.max_hops) if bypass.strategy else None,
    )
    return problem, options


def to_response(placement: Placement) -> pb.SolveResponse:
    return pb.SolveResponse.FromString(encode_response(placement))


def encode_response(placement: Placement) -> bytes:
    """A serialised SolveResponse. It copies the columns once, which is far faster than protobuf."""
    rest = pb.SolveResponse(
        loads_bps=placement.loads_bps.tolist(),
        digest=placement.digest,
        algorithm=placement.algorithm,
        version=placement.version,
        solve_seconds=placement.solve_seconds,
        warnings=placement.warnings,
        verdicts=write_verdicts(placement.verdicts) if placement.verdicts else None,
    )
    for bypass in placement.bypasses:
        paths = [pb.Bypass.Path(links=path.links, weight=path.weight) for path in bypass.paths]
        rest.bypasses.add(link=bypass.link, paths=paths, note=bypass.note)
    return b"".join(
        [
            *_field(rest.FLOWS_FIELD_NUMBER, _encode_flows(placement.flows)),
            *_field(rest.UNREACHABLE_FIELD_NUMBER, _encode_flows(placement.unreachable)),
            rest.SerializeToString(),
        ]
    )


def to_request(problem: Problem, options: Options) -> pb.SolveRequest:
    routers, links = problem.routers, problem.links
    request = pb.SolveRequest(
        links=pb.Links(
            sources=links.sources.tolist(),
            targets=links.targets.tolist(),
            capacities_bps=links.capacity_bps.tolist(),
            metrics=links.metrics.tolist(),
            ids=links.ids.astype(np.uint64).tolist(),
            drained=np.flatnonzero(links.drained).tolist(),
            risk_groups=[pb.RiskGroup(name=group.name, links=group.links) for group in problem.risk_groups],
        ),
        classes=problem.classes,
        algorithm=_write_algorithm(options.algorithm),
        headend=options.headend,
        policies=write_policies(problem.policies) if problem.policies else None,
        sites=[
            pb.Site(id=site_key(site.name), name=site.name, routers=site.routers) for site in problem.sites
        ],
    )
    exceptions = dict(options.exceptions)
    for index, name in enumerate(routers.names):
        request.routers.add(
            id=router_key(name),
            name=name,
            max_paths=int(routers.max_paths[index]),
            buckets=int(routers.buckets[index]),
            max_hops=int(routers.max_hops[index]),
            drained=bool(routers.drained[index]),
            algorithm=_write_algorithm(exceptions[index]) if index in exceptions else None,
        )
    if options.bypass:
        request.bypass.strategy, request.bypass.max_hops = options.bypass.strategy, options.bypass.max_hops
    _write_demands(problem.demands, request)
    return request


def from_response(response: pb.SolveResponse) -> Placement:
    return Placement(
        _read_flows(response.flows),
        _read_flows(response.unreachable),
        _integers(response.loads_bps),
        tuple(
            Bypass(each.link, tuple(Path(tuple(path.links), path.weight) for path in each.paths), each.note)
            for each in response.bypasses
        ),
        response.digest,
        response.algorithm,
        response.version,
        response.solve_seconds,
        tuple(response.warnings),
        read_verdicts(response.verdicts) if response.HasField("verdicts") else None,
    )


def _encode_flows(flows: Flows) -> list[bytes | memoryview]:
    pieces = []
    for name, width in _FLOW_COLUMNS.items():
        column = np.ascontiguousarray(getattr(flows, name), width)
        pieces += _field(pb.Flows.DESCRIPTOR.fields_by_name[name].number, [column.view(np.uint8).data])
    return pieces


def _field(number: int, pieces: list[bytes | memoryview]) -> list[bytes | memoryview]:
    """A length-delimited field in protobuf's encoding: its tag, its length as a varint, and its content."""
    head, length = [number << 3 | 2], sum(map(len, pieces))
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return [bytes([*head, length]), *pieces]


def _pack(column: NDArray[Any], width: str) -> bytes:
    return column.astype(width, copy=False).tobytes()


def _integers(field: Sequence[int]) -> Column:
    """Values past 63 bits turn negative, which the problem's checks then refuse."""
    return np.array(field[:], dtype=np.uint64).view(np.int64)


def _target_ids(request: pb.SolveRequest) -> NDArray[np.uint64]:
    ids = [router.id for router in request.routers] + [site.id for site in request.sites]
    return np.array(ids, dtype=np.uint64)


def _read_routers(routers: Sequence[pb.Router]) -> Routers:
    return Routers.of(
        [router.name or f"{router.id:016x}" for router in routers],
        max_paths=[router.max_paths or DEFAULT_MAX_PATHS for router in routers],
        buckets=[router.buckets or DEFAULT_BUCKETS for router in routers],
        max_hops=[router.max_hops for router in routers],
        drained=[router.drained for router in routers],
    )


def _read_links(links: pb.Links) -> Links:
    count = len(links.sources)
    if max(links.drained, default=-1) >= count:
        raise InputError(f"link {max(links.drained)} is drained, but there are only {count} links")
    drained = np.zeros(count, dtype=bool)
    drained[links.drained[:]] = True
    columns = (links.sources, links.targets, links.capacities_bps, links.metrics)
    sources, targets, capacities, metrics = map(_integers, columns)
    ids = _integers(links.ids) if links.ids else 0
    return Links.of(sources, targets, capacities, metrics, ids=ids, drained=drained)


def _read_demands(request: pb.SolveRequest) -> Demands:
    counts = [len(each.classes) for each in request.demands]
    check_sizes(demands=sum(counts))
    target_ids, classes, bps, weights, starts = (
        _join_column(request.demands, counts, name) for name in _DEMAND_COLUMNS
    )
    sources = np.repeat(_integers([each.source for each in request.demands]), counts)
    targets = _find(target_ids, _target_ids(request))
    demands = Demands.of(sources, targets, bps, classes, weights=weights, starts=starts)
    return demands if targets.min(initial=0) >= 0 else demands.take(targets >= 0)


def _join_column(demands: Sequence[pb.Demands], counts: list[int], name: str) -> NDArray[Any]:
    width = np.dtype(_DEMAND_COLUMNS[name])
    pieces = [getattr(each, name) for each in demands]
    if name in _DEMAND_DEFAULTS:
        default = np.array(_DEMAND_DEFAULTS[name], width)
        if not any(pieces):
            return default
        pieces = [piece or default.tobytes() * count for piece, count in zip(pieces, counts, strict=True)]
    for each, piece, count in zip(demands, pieces, counts, strict=True):
        if len(piece) != count * width.itemsize:
            raise InputError(
                f"the demands of router {each.source} have {count} classes but {len(piece)} bytes of {name}"
            )
    return np.frombuffer(b"".join(pieces), width)


def _find(wanted: NDArray[np.uint64], ids: NDArray[np.uint64]) -> Column:
    """The index of each wanted id, or -1."""
    if len(set(ids.tolist())) < len(ids):
        raise InputError("two routers or sites have the same id")
    if len(ids) == 0:
        return np.full(len(wanted), -1)
    # Ids are hashes, so their low bits find nearly all at once. A binary search finds the rest.
    mask = np.uint64((64 << len(ids).bit_length()) - 1)
    table = np.zeros(int(mask) + 1, dtype=np.int32)
    table[ids & mask] = np.arange(len(ids))
    found = table.take((wanted & mask).view(np.int64)).astype(np.int64)
    missed = np.flatnonzero(ids.take(found) != wanted)
    order = np.argsort(ids)
    nearest = order[np.searchsorted(ids[order], wanted[missed]) % len(ids)]
    found[missed] = np.where(ids[nearest] == wanted[missed], nearest, -1)
    return found


def _write_demands(demands: Demands, request: pb.SolveRequest) -> None:
    demands = demands.take(np.argsort(demands.sources, kind="stable"))
    columns = {name: getattr(demands, name) for name in _DEMAND_COLUMNS}
    columns["targets"] = _target_ids(request)[demands.targets]
    for name, default in _DEMAND_DEFAULTS.items():
        if (columns[name] == default).all():
            del columns[name]
    sources, firsts, counts = np.unique(demands.sources, return_index=True, return_counts=True)
    for source, first, count in zip(sources.tolist(), firsts.tolist(), counts.tolist(), strict=True):
        rows = slice(first, first + count)
        packed = {name: _pack(column[rows], _DEMAND_COLUMNS[name]) for name, column in columns.items()}
        request.demands.add(source=source, **packed)


def _read_flows(message: pb.Flows) -> Flows:
    sources, targets, classes, demand, allocated, path_counts, weights, hop_counts, links = (
        np.frombuffer(getattr(message, name), width) for name, width in _FLOW_COLUMNS.items()
    )
    return Flows(
        sources.astype(np.int64),
        targets.astype(np.int64),
        classes.astype(np.int64),
        demand.astype(np.int64),
        allocated.astype(np.int64),
        path_counts,
        weights,
        hop_counts,
        links,
    )


def _read_algorithm(message: pb.Algorithm) -> Algorithm:
    policies = tuple(
        ClassPolicy(policy.committed_ppm, tuple(policy.chain), policy.max_backup_stretch_percent)
        for policy in message.class_policies
    )
    return Algorithm(
        message.name or Algorithm.name,
        message.headroom_ppm,
        message.objective or Algorithm.objective,
        policies,
        version=message.version,
    )


def _write_algorithm(algorithm: Algorithm) -> pb.Algorithm:
    if not algorithm.improve:
        raise InputError("the Solve RPC cannot turn the improvement step off")
    return pb.Algorithm(
        name=algorithm.name,
        version=algorithm.version,
        headroom_ppm=algorithm.headroom_ppm,
        objective=algorithm.objective,
        class_policies=[pb.ClassPolicy(**vars(policy)) for policy in algorithm.class_policies],
    )
