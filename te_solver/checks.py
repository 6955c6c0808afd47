"""The solver's limits, and the checks that let the kernel trust its input."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dsdn_core.errors import InputError
from te_solver.problem import ALGORITHMS, BYPASS_STRATEGIES, BypassPolicy, Column, Options, Policies, Problem

MAX_ROUTERS = 8192
MAX_SITES = 8192
MAX_LINKS = (1 << 16) - 1
MAX_DEMANDS = 1 << 23
MAX_CLASSES = 64
MAX_GROUP_MEMBERS = 1 << 20
MAX_HOPS_IN_ALL = 1 << 27
MAX_SHARED_RISKS = 1 << 24

# These bounds keep the kernel's sums and products within its integers.
MAX_BPS = 10**15
MAX_TOTAL_BPS = 10**18
MAX_METRIC = (1 << 32) - 1
MAX_DELAY_US = (1 << 32) - 1
MAX_WEIGHT = 10**6
MAX_PATHS = 64
MAX_BUCKETS = 1024
MILLION = 10**6


class TooLargeError(InputError):
    """The problem is well formed, and past one of the solver's limits on size."""


def check_sizes(
    *, routers: int = 0, sites: int = 0, links: int = 0, demands: int = 0, classes: int = 0
) -> None:
    for name, count, limit in (
        ("routers", routers, MAX_ROUTERS),
        ("sites", sites, MAX_SITES),
        ("links", links, MAX_LINKS),
        ("demands", demands, MAX_DEMANDS),
        ("classes", classes, MAX_CLASSES),
    ):
        if count > limit:
            raise TooLargeError(f"the problem has {count:,} {name}; the solver takes at most {limit:,}")


def check_problem(problem: Problem) -> None:
    routers, links, demands = problem.routers, problem.links, problem.demands
    check_sizes(
        routers=len(routers),
        sites=len(problem.sites),
        links=len(links),
        demands=len(demands),
        classes=len(problem.classes),
    )
    for table in routers, links, demands:
        if any(len(column) != len(table) for column in vars(table).values()):
            raise InputError(f"the columns of the {type(table).__name__.lower()} differ in length")
    _check_unique("router", routers.names)
    _check_unique("site", [site.name for site in problem.sites])
    last_router = len(routers) - 1
    check_range("router", "max_paths", routers.max_paths, 1, MAX_PATHS)
    check_range("router", "buckets", routers.buckets, 1, MAX_BUCKETS)
    check_range("router", "max_hops", routers.max_hops, 0, MAX_METRIC)
    check_range("link", "source", links.sources, 0, last_router)
    check_range("link", "target", links.targets, 0, last_router)
    check_range("link", "capacity", links.capacity_bps, 0, MAX_BPS)
    check_range("link", "metric", links.metrics, 0, MAX_METRIC)
    check_range("demand", "source", demands.sources, 0, last_router)
    check_range("demand", "target", demands.targets, 0, last_router + len(problem.sites))
    check_range("demand", "class", demands.classes, 0, len(problem.classes) - 1)
    check_range("demand", "rate", demands.bps, 0, MAX_BPS)
    check_range("demand", "weight", demands.weights, 1, MAX_WEIGHT)
    check_range("demand", "start", demands.starts, 0, MAX_BPS)
    # In whole Mbit/s, so that the sum itself cannot overflow.
    if (demands.bps >> 20).sum() > MAX_TOTAL_BPS >> 20:
        raise InputError(f"the demands add up to more than {MAX_TOTAL_BPS:.0e} bit/s")
    _check_groups(problem)
    if problem.policies:
        _check_policies(problem, problem.policies)


def check_options(options: Options, problem: Problem) -> None:
    algorithm, routers = options.algorithm, range(len(problem.routers))
    if algorithm.name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm.name!r}; choose from {', '.join(ALGORITHMS)}")
    if not 0 <= algorithm.headroom_ppm <= MILLION:
        raise InputError(f"a headroom of {algorithm.headroom_ppm / MILLION:g} is not between 0 and 1")
    if options.headend is not None and options.headend not in routers:
        raise InputError(f"the headend is router {options.headend}, but there are {len(routers)} routers")
    for router, _ in options.exceptions:
        if router not in routers:
            raise InputError(f"router {router} has its own algorithm, but there are {len(routers)} routers")
    if options.bypass:
        check_bypass_policy(options.bypass)


def check_bypass_policy(policy: BypassPolicy) -> None:
    if policy.strategy not in BYPASS_STRATEGIES:
        choices = ", ".join(BYPASS_STRATEGIES)
        raise InputError(f"unknown bypass strategy {policy.strategy!r}; choose from {choices}")
    if policy.max_hops < 0:
        raise InputError(f"a bypass cannot be limited to {policy.max_hops} hops")


def check_range(kind: str, name: str, column: Column, lowest: int, highest: int) -> None:
    if len(column) and (column.min() < lowest or column.max() > highest):
        row = int(np.argmax((column < lowest) | (column > highest)))
        raise InputError(f"{kind} {row}: its {name} is {column[row]}, and must be from {lowest} to {highest}")


def _check_unique(kind: str, names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        [(name, _)] = Counter(names).most_common(1)
        raise InputError(f"more than one {kind} is named {name!r}")


def _check_groups(problem: Problem) -> None:
    groups = [site.routers for site in problem.sites] + [group.links for group in problem.risk_groups]
    if sum(map(len, groups)) > MAX_GROUP_MEMBERS:
        raise TooLargeError(f"the sites and risk groups have more than {MAX_GROUP_MEMBERS:,} members in all")
    for site in problem.sites:
        if not site.routers or min(site.routers) < 0 or max(site.routers) >= len(problem.routers):
            raise InputError(f"site {site.name!r} must list one or more of the problem's routers")
    for group in problem.risk_groups:
        if group.links and (min(group.links) < 0 or max(group.links) >= len(problem.links)):
            raise InputError(f"risk group {group.name!r} lists a link that the problem does not have")


def _check_policies(problem: Problem, policies: Policies) -> None:
    links, reverses = problem.links, policies.reverses
    if {len(policies.delay_us), len(policies.loss_ppm), len(reverses)} != {len(links)}:
        raise InputError("the columns of the links and of the policies differ in length")
    check_range("link", "delay", policies.delay_us, 0, MAX_DELAY_US)
    check_range("link", "loss", policies.loss_ppm, 0, MILLION)
    check_range("link", "reverse", reverses, -1, len(links) - 1)
    is_paired = (reverses[reverses] == np.arange(len(links))) & (links.sources[reverses] == links.targets)
    if (unpaired := np.flatnonzero((reverses >= 0) & ~is_paired)).size:
        raise InputError(f"link {unpaired[0]}: its reverse does not lead back, or has another reverse")
    if sum(len(tag.links) for tag in policies.tags) > MAX_GROUP_MEMBERS:
        raise TooLargeError(f"the tags have more than {MAX_GROUP_MEMBERS:,} links in all")
    for tag in policies.tags:
        if tag.links and (min(tag.links) < 0 or max(tag.links) >= len(links)):
            raise InputError(f"tag {tag.name!r} lists a link that the problem does not have")
