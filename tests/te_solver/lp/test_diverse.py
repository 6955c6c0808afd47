import itertools
import random
from dataclasses import replace

import networkx as nx
import pytest

from dsdn_ops.compare import protected_share
from te_solver import ClassPolicy, RiskGroup
from tests.te_solver.lp.building import Placed, about, problem
from tests.te_solver.lp.random_problems import random_problem, usable_graph

THREE_WAYS = [("AB", 100, 1), ("BE", 100, 1), ("AC", 100, 2), ("CE", 100, 2), ("AD", 100, 3), ("DE", 100, 3)]


def protected(stretch_percent=0):
    return [
        ClassPolicy(chain=("fairness", "cost", "diverse"), max_backup_stretch_percent=stretch_percent)
    ] * 3


def test_the_backup_is_the_shortest_disjoint_path_and_carries_nothing():
    placed = Placed(problem(THREE_WAYS, [("AE", 50)]), *protected())
    assert (placed.paths, placed.backups) == (about({"ABE": 50}), ["ACE"])


def test_the_backup_avoids_a_risk_group_of_the_primary():
    assert Placed(problem(THREE_WAYS, [("AE", 50)], risks=["AB CE"]), *protected()).backups == ["ADE"]


def test_two_backups_cover_what_no_single_one_can():
    placed = Placed(problem(THREE_WAYS, [("AE", 50)], risks=["AB AC", "BE DE"]), *protected())
    assert placed.backups == ["ACE", "ADE"]
    assert protected_share(placed.problem, placed.placement) == 1


def test_running_out_of_backups_is_reported():
    placed = Placed(problem(THREE_WAYS, [("AE", 50)], risks=["AB AC", "BE DE"], max_paths=1), *protected())
    assert placed.placement.warnings == (
        "class 'high': 1 of 1 flows need more backups than max_paths allows",
    )
    assert protected_share(placed.problem, placed.placement) == 0


def test_a_primary_that_cuts_off_every_disjoint_path_is_still_protected():
    links = [("AB", 100, 1), ("BC", 100, 1), ("CD", 100, 1), ("AC", 100, 5), ("BD", 100, 5)]
    assert Placed(problem(links, [("AD", 50)]), *protected()).backups == ["ABD", "ACD"]


@pytest.mark.parametrize(("percent", "expected"), [(300, ["ADE"]), (299, ["ACE"]), (199, [])])
def test_backups_keep_within_the_bound_on_latency(percent, expected):
    # ACE shares a duct with the primary, but is better than nothing against the other risks.
    assert Placed(problem(THREE_WAYS, [("AE", 50)], risks=["AB CE"]), *protected(percent)).backups == expected


def test_primaries_that_are_diverse_already_need_no_backup():
    placed = Placed(problem(THREE_WAYS, [("AE", 160)]), *protected())
    assert (placed.paths, placed.backups) == (about({"ABE": 100, "ACE": 60}), [])


def test_only_protected_classes_get_backups():
    policies = protected()[0], ClassPolicy(), ClassPolicy()
    placed = Placed(problem(THREE_WAYS, [("AE", 30), ("AE", 10, "low")]), *policies)
    assert protected_share(placed.problem, placed.placement) == 0.75


def test_a_backup_may_end_at_another_router_of_the_site():
    links = [("AB", 100, 1), ("AC", 100, 2)]
    assert Placed(problem(links, [("AS", 50)], sites={"S": "BC"}), *protected()).backups == ["AC"]


@pytest.mark.parametrize("seed", range(6))
def test_every_flow_survives_each_risk_that_the_network_survives(seed):
    base = random_problem(seed, routers=14, flows=60, plain=True)
    chance = random.Random(seed)
    groups = [tuple(chance.sample(range(len(base.links)), 4)) for _ in range(12)]
    network = replace(base, risk_groups=tuple(RiskGroup(str(links), links) for links in groups))
    flows = list(Placed(network, *protected()).placement.flows)
    risks = [*groups, *((link,) for link in range(len(base.links)))]
    for flow, risk in itertools.product(flows, risks):
        if flow.allocated_bps and all(set(path.links) & set(risk) for path in flow.paths):
            assert not nx.has_path(usable_graph(network, flow.source, risk), flow.source, flow.target)
