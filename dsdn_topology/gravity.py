"""Demands for a network that has none: a seeded gravity model."""

import math
import random
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

import te_solver
from dsdn_core.classes import CLASS_NAMES, DEFAULT_CLASS
from dsdn_core.limits import MAX_BPS
from dsdn_topology.network import Demands, Network
from dsdn_topology.solving import problem_of

DEFAULT_UTILISATION = 0.7
MAX_PAIRS = 1_000_000


def gravity_demands(
    network: Network,
    utilisation: float = DEFAULT_UTILISATION,
    seed: int = 1,
    classes: tuple[str, ...] = CLASS_NAMES,
    mixed: bool = False,
) -> Demands:
    """Traffic between two routers is in proportion to both their masses.

    A mass is the router's capacity times a random factor. The whole is scaled so that, on shortest paths,
    the busiest link has this utilisation. If `mixed`, each pair's traffic is of one class, drawn at random.
    """
    # Python, unlike numpy, promises the same `random()` for a seed in every release.
    draw = random.Random(seed).random
    count = len(network.routers)
    capacity = np.zeros(count)
    np.add.at(
        capacity, [link.source for link in network.links], [link.capacity_bps for link in network.links]
    )
    capacity = np.maximum(capacity, capacity[capacity > 0].min(initial=MAX_BPS))
    masses = capacity * [0.1 - math.log(1 - draw()) for _ in range(count)]
    pairs = np.arange(count * count) if count * count <= MAX_PAIRS else _sample(count, seed)
    sources, targets = np.divmod(pairs, count)
    default = classes.index(DEFAULT_CLASS) if DEFAULT_CLASS in classes else len(classes) - 1
    kinds = [int(draw() * len(classes)) for _ in pairs] if mixed else np.full(len(pairs), default)
    shares = masses[sources] * masses[targets] / math.fsum(masses) ** 2
    shape = Demands.of(sources, targets, kinds, np.ceil(shares * MAX_BPS / 2), classes)
    return scale_to(network.with_demands(shape), utilisation)


def _sample(count: int, seed: int) -> NDArray[np.int64]:
    draw = random.Random(seed).random
    return np.unique([int(draw() * count * count) for _ in range(MAX_PAIRS)])


def scale_to(network: Network, utilisation: float) -> Demands:
    """The network's demands, scaled so that shortest paths load the busiest link to this utilisation."""
    assert network.demands is not None
    demands, problem = network.demands, problem_of(network)
    capacity = problem.links.capacity_bps
    # The solver never overfills a link, so it is given links that cannot fill.
    factor = MAX_BPS / 2 / max(int(demands.bps.sum(dtype=object)), 1)
    roomy = replace(
        problem,
        links=replace(problem.links, capacity_bps=np.where(capacity > 0, MAX_BPS, 0)),
        demands=replace(problem.demands, bps=np.rint(problem.demands.bps * factor).astype(np.int64)),
    )
    loads = te_solver.solve(roomy, te_solver.Options(te_solver.Algorithm("shortest"))).loads_bps
    busiest = (loads / np.maximum(capacity, 1)).max(initial=0) / factor
    # With no usable link there is nothing to scale by, and any modest figure will do.
    scale = utilisation / busiest if busiest else 10**9 / MAX_BPS * factor
    bps = np.clip(np.floor(demands.bps * scale), 1, MAX_BPS)
    return Demands.of(demands.sources, demands.targets, demands.classes, bps, demands.class_names)
