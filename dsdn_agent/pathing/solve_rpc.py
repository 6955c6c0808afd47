"""The view as a SolveRequest, and the reply as a checked Placement."""

from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache

from dsdn_agent.model.local import FlowKey
from dsdn_agent.model.nsu import Link
from dsdn_agent.model.policy import UNKNOWN_DELAY_US
from dsdn_agent.model.routing import Flow, Placement, PlannedBypass
from dsdn_agent.model.view import Hops, View
from dsdn_core.flow_columns import paths_by_flow
from dsdn_core.ids import SITE_PREFIX
from dsdn_core.proto import solver_pb2 as wire

# What is left to TE of a link that foreign traffic fills, since it may be the only way.
LEAST_CAPACITY_PERCENT = 1


class BadPlacementError(ValueError):
    pass


def solve_request(view: View, bypass_strategy: str = "") -> wire.SolveRequest:
    """The same on every router that has this view, but for the headend and its bypasses."""
    topology = view.topology
    me = topology.routers[view.me]
    index = {name: number for number, name in enumerate(topology.routers)}
    request = wire.SolveRequest(
        classes=me.classes,
        algorithm=wire.Algorithm(name="shortest") if view.switch.off else me.algorithm,
        headend=index[view.me],
        bypass=wire.BypassPolicy(strategy=bypass_strategy, max_hops=topology.max_bypass_hops(view.me)),
        links=_links(view, index),
        policies=_policies(view),
    )
    for name, router in topology.routers.items():
        differs = not view.switch.off and router.algorithm != me.algorithm
        request.routers.add(
            id=router.key,
            name=name,
            max_paths=router.limits.max_paths,
            buckets=router.limits.buckets,
            max_hops=topology.max_hops(name),
            drained=router.drained,
            algorithm=router.algorithm if differs else None,
        )
        if (demand := view.demands.get(name)) and demand.classes:
            classes = demand.classes.translate(_class_table(router.classes, me.classes))
            request.demands.add(source=index[name], targets=demand.targets, classes=classes, bps=demand.bps)
    for key, site in topology.sites.items():
        members = [index[name] for name in site.routers]
        request.sites.add(id=key, name=site.name.removeprefix(SITE_PREFIX), routers=members)
    return request


def read_placement(
    view: View, request: wire.SolveRequest, reply: wire.SolveResponse, asked_at: float = 0.0, now: float = 0.0
) -> Placement:
    """Any server may stand behind the RPC, so nothing of its answer is taken on trust."""
    topology = view.topology
    links, targets = list(topology.links.values()), list(topology.targets.items())
    flows: dict[FlowKey, Flow] = {}
    unplaced: Counter[str] = Counter()
    try:
        for source, target, number, demand, allocated, paths in flow_rows(reply.flows):
            if source != request.headend:
                continue
            key, (name, ends) = targets[target]
            weighted = [
                (_walk(view, links, path, ends, topology.max_hops(view.me)), weight) for path, weight in paths
            ]
            primaries = tuple([each for each in weighted if each[1]])
            _check_weights(view, primaries, name)
            diverse = tuple([(hops, 1) for hops, weight in weighted if not weight])
            max_paths = topology.routers[view.me].limits.max_paths
            flows[key, request.classes[number]] = Flow(primaries, diverse[:max_paths], demand, allocated)
            unplaced[request.classes[number]] += max(0, demand - allocated)
        # What a policy drops is reported as such, and not as a lack of room.
        excused = _under_policies(reply.verdicts)
        for source, target, number, demand, _, _ in flow_rows(reply.unreachable):
            if source == request.headend and (source, target, number) not in excused:
                unplaced[request.classes[number]] += demand
        bypasses = {links[each.link].key: _read_bypass(view, links, each) for each in reply.bypasses}
    except IndexError:
        raise BadPlacementError("it names a router, class or link that the request does not have") from None
    return Placement(
        view_digest=view.digest,
        te_off=view.switch.off,
        flows=flows,
        bypasses=bypasses,
        loads_bps=dict(zip(topology.links, reply.loads_bps, strict=False)),
        unplaced_bps=unplaced,
        digest=reply.digest,
        algorithm=reply.algorithm,
        version=reply.version,
        warnings=tuple(reply.warnings[:10]),
        request=request,
        asked_at=asked_at,
        answered_at=now,
        view_number=view.number,
        view_fingerprint=view.fingerprint,
        policy_digest=reply.verdicts.digest,
    )


def flow_rows(
    flows: wire.Flows,
) -> Iterator[tuple[int, int, int, int, int, list[tuple[tuple[int, ...], int]]]]:
    """Source, target, class, demand, allocation, and each path's links and weight."""
    count = len(flows.classes)
    path_counts = flows.path_counts or bytes(count)
    weights, hop_counts = (
        _column(flows.weights, 2, sum(path_counts)),
        _column(flows.hop_counts, 2, sum(path_counts)),
    )
    links = _column(flows.links, 4, sum(hop_counts))
    yield from zip(
        _column(flows.sources, 4, count),
        _column(flows.targets, 4, count),
        flows.classes,
        _column(flows.demand_bps, 8, count),
        _column(flows.allocated_bps or bytes(8 * count), 8, count),
        paths_by_flow(_column(path_counts, 1, count), weights, hop_counts, links),
        strict=True,
    )


def _column(packed: bytes, width: int, count: int) -> Sequence[int]:
    if len(packed) != width * count:
        raise BadPlacementError("its columns differ in length")
    return array({1: "B", 2: "H", 4: "I", 8: "Q"}[width], packed)


def _links(view: View, index: dict[str, int]) -> wire.Links:
    links = view.topology.links.values()
    drained, foreign = view.topology.drained_links, view.foreign_bps
    risk_groups: dict[str, list[int]] = {}
    for number, link in enumerate(links):
        for group in link.risk_groups:
            risk_groups.setdefault(group, []).append(number)
    return wire.Links(
        sources=[index[link.source] for link in links],
        targets=[index[link.target] for link in links],
        capacities_bps=[
            _capacity_left(link, foreign[link.key]) if link.key in foreign else link.capacity_bps
            for link in links
        ],
        metrics=[link.metric for link in links],
        ids=[link.key for link in links],
        drained=[number for number, link in enumerate(links) if link.key in drained],
        risk_groups=[wire.RiskGroup(name=name, links=risk_groups[name]) for name in sorted(risk_groups)],
    )


def _policies(view: View) -> wire.Policies | None:
    if (policies := view.policies) is None:
        return None
    links = view.topology.links
    numbers = {key: number for number, key in enumerate(links)}
    tags: dict[str, list[int]] = {}
    for number, link in enumerate(links.values()):
        for tag in link.tags:
            tags.setdefault(tag, []).append(number)
    return wire.Policies(
        rules=policies.rules.encoded,
        delays_us=[policies.delays_us.get(key, UNKNOWN_DELAY_US) for key in links],
        losses_ppm=[policies.losses_ppm.get(key, 0) for key in links],
        reverses=[numbers[link.reverse] for link in links.values()],
        tags=[wire.RiskGroup(name=name, links=tags[name]) for name in sorted(tags)],
    )


def _under_policies(verdicts: wire.Verdicts) -> set[tuple[int, int, int]]:
    count = len(verdicts.classes)
    sources, targets = _column(verdicts.sources, 4, count), _column(verdicts.targets, 4, count)
    return set(zip(sources, targets, verdicts.classes, strict=True))


def _capacity_left(link: Link, foreign_bps: int) -> int:
    return max(link.capacity_bps - foreign_bps, -(-link.capacity_bps * LEAST_CAPACITY_PERCENT // 100))


@lru_cache(maxsize=16)
def _class_table(theirs: tuple[str, ...], ours: tuple[str, ...]) -> bytes:
    """Classes match by name; one that we lack counts as our lowest."""
    lowest = len(ours) - 1
    return bytes(ours.index(name) if name in ours else lowest for name in theirs).ljust(256, bytes([lowest]))


def _walk(view: View, links: list[Link], path: Sequence[int], ends: tuple[str, ...], max_hops: int) -> Hops:
    steps = [links[number] for number in path]
    visited = [view.me, *(link.target for link in steps)]
    if [link.source for link in steps] != visited[:-1] or visited[-1] not in ends or not steps:
        raise BadPlacementError(f"a path to {ends[0]!r} does not lead there")
    if len(set(visited)) < len(visited):
        raise BadPlacementError(f"a path to {ends[0]!r} has a loop")
    if len(steps) > max_hops:
        raise BadPlacementError(f"a path to {ends[0]!r} has more than {max_hops} hops")
    return tuple([link.key for link in steps])


def _check_weights(view: View, paths: Sequence[tuple[Hops, int]], name: str) -> None:
    limits = view.topology.routers[view.me].limits
    weights = [weight for _, weight in paths]
    if len(paths) > limits.max_paths or sum(weights) > limits.buckets or 0 in weights:
        raise BadPlacementError(
            f"weights {weights} to {name!r} do not fit {limits.max_paths} paths and {limits.buckets} buckets"
        )


def _read_bypass(view: View, links: list[Link], bypass: wire.Bypass) -> PlannedBypass:
    link, max_hops = links[bypass.link], view.topology.max_bypass_hops(view.me)
    paths = tuple(
        (_walk(view, links, path.links, (link.target,), max_hops), path.weight) for path in bypass.paths
    )
    if any(link.key in hops for hops, _ in paths):
        raise BadPlacementError(f"the bypass of {link.interface!r} uses that very link")
    _check_weights(view, paths, link.target)
    return PlannedBypass(paths, bypass.note)
