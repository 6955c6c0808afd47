"""Policies in the solver, against brute force. The judge lists every path, and shares no code with it."""

import itertools
import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from pytest import approx

from dsdn_core.errors import InputError
from dsdn_core.policies import search
from dsdn_core.policies.model import PolicySet
from dsdn_core.policies.verdict import Verdict
from te_solver import (
    Algorithm,
    ClassPolicy,
    Demands,
    Links,
    Options,
    Problem,
    RiskGroup,
    Routers,
    Site,
    solve,
    wire,
)
from te_solver.problem import ALGORITHMS, Policies
from tests.te_solver.networks import G, drain, network, random_problem, spell, splits


def under(problem, *policies, delays_ms=1, losses=0, tags=None):
    """Delays, losses and tags are by cable."""
    cables = len(problem.links) // 2
    rules = PolicySet.model_validate({"policies": [{"name": f"p{n}", **p} for n, p in enumerate(policies)]})
    delays, losses = (np.broadcast_to(each, cables).repeat(2) for each in (delays_ms, losses))
    tagged = tuple(RiskGroup(name, tuple(2 * each for each in some)) for name, some in (tags or {}).items())
    reverses = np.arange(2 * cables) ^ 1
    facts = (1000 * delays).astype(np.int64), (1e6 * losses).astype(np.int64), reverses, tagged
    return replace(problem, policies=Policies(rules, *facts))


def verdicts(problem, placement):
    found, rules = placement.verdicts, problem.policies.rules.policies
    columns = found.sources, found.targets, found.classes, found.policies, found.steps
    rows = zip(*(each.tolist() for each in (*columns, found.is_exhaustive, found.delay_us)), strict=True)
    return {(s, t, c): Verdict(rules[policy], *rest) for s, t, c, policy, *rest in rows}


def by_key(flows):
    return {flow[:3]: flow for flow in flows}


def random_network(draw):
    """With more demand than shortest paths carry, in two classes."""
    names = "ABCDEFG"[: draw.randint(4, 7)]
    pairs = [*itertools.pairwise(draw.sample(names, len(names))), *(draw.sample(names, 2) for _ in range(5))]
    cables = [(a + b, draw.choice([G, 4 * G]), draw.choice([1, 2, 5, 9])) for a, b in pairs]
    demands = [(a + b, draw.randrange(G), n) for a, b in itertools.permutations(names, 2) for n in (0, 1)]
    drained = [draw.random() < 0.1 for _ in names]
    problem = network(cables, demands, max_hops=draw.choice([0, 0, 3]), drained=drained)
    risks = tuple(RiskGroup(name, tuple(draw.sample(range(2 * len(cables)), 2))) for name in ("x", "y"))
    failed = 2 * draw.randrange(len(cables))
    facts = {
        "delays_ms": [draw.choice([1, 3, 20]) for _ in cables],
        "losses": [draw.choice([0, 0, 0, 0.02]) for _ in cables],
        "tags": {name: draw.sample(range(len(cables)), count) for name, count in (("a", 3), ("b", 6))},
    }
    return drain(replace(problem, risk_groups=risks), failed, failed + 1), facts


CONSTRAINTS = {
    "avoid routers": lambda draw: {"avoid": {"routers": draw.sample("ABCD", 1)}},
    "avoid tags": lambda draw: {"avoid": {"tags": ["a"]}},
    "avoid risks": lambda draw: {"avoid": {"risk_groups": ["x", "y"]}},
    "only routers": lambda draw: {"only": {"routers": draw.sample("ABCD", 2)}},
    "only tags": lambda draw: {"only": {"tags": ["a", "b"]}},
    "all tags": lambda draw: {"only": {"all_tags": ["a", "b"]}},
    "only risks": lambda draw: {"only": {"risk_groups": ["x", "y"]}},
    "loss": lambda draw: {"max_link_loss": 0.01},
    "delay": lambda draw: {"max_delay_ms": draw.choice([4, 7, 23])},
    "via": lambda draw: {"via": draw.sample("ABCD", draw.randint(1, 2))},
    "symmetric": lambda draw: {"symmetric": True},
    "cost": lambda draw: {"cost": draw.choice([{"delay": 1}, {"metric": 1, "delay": 1, "loss": 4}])},
}


LP_WITH_BACKUPS = Algorithm("lp", class_policies=(ClassPolicy(chain=("fairness", "diverse")),) * 5)


class Judge:
    def __init__(self, problem):
        self.problem, self.facts, links = problem, problem.policies, problem.links
        self.graph = nx.MultiDiGraph()
        self.graph.add_nodes_from(range(len(problem.routers)))
        self.graph.add_edges_from(
            (links.sources[n], links.targets[n], n) for n in range(len(links)) if not links.drained[n]
        )

    def paths(self, source, target, policy):
        most = self.problem.routers.max_hops[source] or None
        found = nx.all_simple_edge_paths(self.graph, source, target, most)
        return [
            path for path in (tuple(key for *_, key in each) for each in found) if self.obeys(path, policy)
        ]

    def transit(self, path):
        return list(spell(self.problem, type("Path", (), {"links": path}))[1:-1])

    def named(self, groups, link):
        return {group.name for group in groups if {link, link ^ 1} & set(group.links)}

    def obeys(self, path, policy):
        routers, transit, only = self.problem.routers, self.transit(path), policy.only
        ends = self.problem.links.sources[path[0]], self.problem.links.targets[path[-1]]
        passed = iter([routers.names[ends[0]], *transit, routers.names[ends[1]]])
        return (
            not any(routers.drained[routers.names.index(name)] for name in transit)
            and not set(transit) & set(policy.avoid.routers)
            and (not only.routers or set(transit) <= set(only.routers))
            and all(self.allows(link, policy) for link in path)
            and self.facts.delay_us[list(path)].sum() <= 1000 * (policy.max_delay_ms or 1e9)
            and all(name in passed for name in policy.via)
        )

    def allows(self, link, policy):
        tags, risks = self.named(self.facts.tags, link), self.named(self.problem.risk_groups, link)
        avoid, only = policy.avoid, policy.only
        return (
            not tags & set(avoid.tags)
            and not risks & set(avoid.risk_groups)
            and (not only.tags or tags & set(only.tags))
            and tags >= set(only.all_tags)
            and (not only.risk_groups or risks & set(only.risk_groups))
            and (policy.max_link_loss is None or self.facts.loss_ppm[link] <= 1e6 * policy.max_link_loss)
        )

    def cost(self, path, policy):
        terms = self.problem.links.metrics, self.facts.delay_us / 1000, self.facts.loss_ppm / 1e4
        weights = (policy.cost.metric, policy.cost.delay, policy.cost.loss) if policy.cost else (1, 0, 0)
        return sum(weight * term[list(path)].sum() for weight, term in zip(weights, terms, strict=True))

    def are_apart(self, one, other):
        def fate(path):
            risks = {name for link in path for name in self.named(self.problem.risk_groups, link)}
            return {*(link // 2 for link in path), *self.transit(path), *risks}

        return fate(one).isdisjoint(fate(other))


@pytest.mark.parametrize("kind", CONSTRAINTS)
@pytest.mark.parametrize("seed", range(4))
def test_where_a_path_obeys_it_is_used_and_no_other(kind, seed):
    draw = random.Random(f"{kind} {seed}")
    problem, facts = random_network(draw)
    others = draw.sample([name for name in CONSTRAINTS if name != "symmetric"], seed)
    keys = {key: value for name in (*others, kind) for key, value in CONSTRAINTS[name](draw).items()}
    if "routers" in keys.get("avoid", {}):
        keys["via"] = [name for name in keys.get("via", []) if name not in keys["avoid"]["routers"]]
    if keys.get("symmetric"):
        keys.pop("via", None)
    policy = {"match": {"class": ["realtime"]}, "otherwise": draw.choice(["relax", "drop"]), **keys}
    problem = under(problem, policy, **facts)
    judge, [policy] = Judge(problem), problem.policies.rules.policies
    for algorithm in Algorithm("waterfill"), Algorithm("shortest"), LP_WITH_BACKUPS:
        placement = solve(problem, Options(algorithm))
        assert placement.algorithm == algorithm.name
        flows, judged = by_key(placement.flows), verdicts(problem, placement)
        assert (placement.loads_bps <= problem.links.capacity_bps).all()
        assert len(judged) == len(problem.demands) // 2
        for key, verdict in judged.items():
            stages = map(policy.relaxed, range(len(policy.constraints) + 1))
            choices = [(stage, judge.paths(*key[:2], stage)) for stage in stages]
            steps = next((n for n, (_, paths) in enumerate(choices) if paths), len(choices))
            assert (verdict.steps, verdict.is_exhaustive) == (steps, True)
            assert (key in flows) == (steps < len(choices) and (not steps or policy.otherwise == "relax"))
            if key in flows:
                stage, allowed = choices[steps]
                taken = [path.links for path in flows[key].paths]
                assert set(taken) <= set(allowed)
                if stage.via or stage.symmetric or (algorithm.name == "shortest" and not stage.max_delay_ms):
                    assert judge.cost(taken[0], stage) == approx(min(judge.cost(p, stage) for p in allowed))
                if stage.symmetric:
                    [back] = flows[key[1], key[0], key[2]].paths
                    assert taken == [tuple(link ^ 1 for link in reversed(back.links))]


@pytest.mark.parametrize("relation", ["together_with", "disjoint_from"])
def test_partners_stay_together_or_apart_wherever_they_can(relation):
    assert sum(check_partners(relation, seed) for seed in range(6)) > 20


def check_partners(relation, seed):
    """Returns how many flows met the relation."""
    draw = random.Random(seed)
    problem, facts = random_network(draw)
    first, second = (CONSTRAINTS[draw.choice(["avoid tags", "delay", "cost"])](draw) for _ in range(2))
    problem = under(
        problem,
        {"match": {"class": ["realtime"]}, "otherwise": "drop", **first},
        {relation: "p0", **second},
        **facts,
    )
    judge, placement = Judge(problem), solve(problem, Options(Algorithm(ALGORITHMS[seed % 3])))
    flows, (leader, follower) = by_key(placement.flows), problem.policies.rules.policies
    suits = judge.are_apart if relation == "disjoint_from" else tuple.__eq__
    checked = 0
    for (source, target, kind), verdict in verdicts(problem, placement).items():
        if kind == 1 and (source, target, 0) in flows:
            pairs = itertools.product(*(judge.paths(source, target, each) for each in (leader, follower)))
            exists = any(itertools.starmap(suits, pairs))
            assert (verdict.state == "met") == exists or (exists and not verdict.is_exhaustive)
            if verdict.state == "met":
                [[one], [other]] = (flows[source, target, each].paths for each in (0, 1))
                assert suits(one.links, other.links)
                assert judge.obeys(one.links, leader) and judge.obeys(other.links, follower)
                checked += 1
    return checked


# The shortest way from A to D, ABCD, leaves no second one.
TRAP = [("AB", G, 1), ("BC", G, 1), ("CD", G, 1), ("AC", G, 3), ("BD", G, 3)]
SQUARE = [("AB", G, 1), ("BD", G, 1), ("AC", G, 5), ("CD", G, 5)]


def test_a_flow_leaves_its_shortest_path_so_that_its_partner_has_one():
    problem = network(TRAP, [("AD", 1, 0), ("AD", 1, 1)])
    problem = under(problem, {"match": {"class": ["realtime"]}}, {"disjoint_from": "p0"})
    assert {spell(problem, flow.paths[0]) for flow in solve(problem).flows} == {"ABD", "ACD"}


def test_flows_with_other_ends_stay_apart_too():
    problem = network([*SQUARE, ("EA", G, 1), ("EC", G, 9)], [("AD", 1), ("ED", 1)])
    problem = under(problem, {"match": {"from": ["A"]}}, {"disjoint_from": "p0"})
    assert [spell(problem, flow.paths[0]) for flow in solve(problem).flows] == ["ABD", "EACD"]


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    problem = under(network(SQUARE, [("AD", 1)]), {"via": ["C"], "otherwise": "drop"})
    assert splits(problem, next(iter(solve(problem).flows))) == {"ACD": 32}
    monkeypatch.setattr(search, "MOST_STEPS", 2)
    placement = solve(problem)
    [verdict] = verdicts(problem, placement).values()
    assert verdict.state == "dropped" and "not exhaustive" in verdict.reason
    assert "not exhaustive for 'p0'" in placement.warnings[0]


def test_the_first_match_wins_and_a_symmetric_policy_covers_the_way_back():
    demands = [("AD", 1), ("DA", 1), ("BC", 1), ("CB", 1), ("Ae", 1), ("BA", 1)]
    problem = under(
        network(SQUARE, demands, sites={"e": "CD"}),
        *({"match": {"from": ["B"], "to": ["B"]}} for _ in range(70)),
        {"match": {"from": ["C"]}, "action": "drop"},
        {"match": {"from": ["a", "b"], "to": ["site:e"]}, "symmetric": True, "avoid": {"routers": ["B"]}},
    )
    placement, names = solve(problem), "ABCDe"
    states = {
        names[s] + names[t]: (v.policy.name, v.state) for (s, t, _), v in verdicts(problem, placement).items()
    }
    met = "p71", "met"
    assert states == {"AD": met, "DA": met, "Ae": met, "CB": ("p70", "dropped"), "BC": ("p71", "relaxed")}
    # C's way back is dropped, so A reaches the site at D.
    paths = {
        names[flow.source] + names[flow.target]: spell(problem, flow.paths[0]) for flow in placement.flows
    }
    assert paths == {"AD": "ACD", "DA": "DCA", "Ae": "ACD", "BC": "BAC", "BA": "BA"}
    assert [flow[:2] for flow in placement.unreachable] == [(2, 1)]


def test_constraints_go_in_the_stated_order_and_a_broken_bound_takes_the_quickest_path():
    problem = network(SQUARE, [("AD", 1)])
    facts = {"delays_ms": [30, 30, 10, 10], "tags": {"sea": [2]}}
    both = {"max_delay_ms": 25, "avoid": {"tags": ["sea"]}}
    for keys, path, reason in (
        ({}, "ABD", "the least delay is 60 ms, against 25"),
        ({"give_up": ["avoid"]}, "ACD", "every path crosses something under `avoid`"),
        ({"give_up": ["avoid"], "otherwise": "drop"}, "ACD", "every path crosses something under `avoid`"),
        ({"otherwise": "drop"}, None, "the least delay is 60 ms, against 25"),
        ({"max_delay_ms": 5, "avoid": {}}, "ACD", "the least delay is 20 ms, against 5"),
    ):
        constrained = under(problem, both | keys, **facts)
        placement = solve(constrained)
        [verdict] = verdicts(constrained, placement).values()
        assert [spell(problem, flow.paths[0]) for flow in placement.flows] == [path] * bool(path)
        assert (verdict.state, verdict.reason) == ("relaxed" if path else "dropped", reason)


@pytest.mark.parametrize("algorithm", ["waterfill", "lp"])
def test_constrained_flows_share_fairly_with_the_rest_and_by_their_weights(algorithm):
    problem = network(SQUARE, [("AD", 2 * G), ("BD", 2 * G)])
    strict = {"match": {"from": ["A"]}, "avoid": {"routers": ["C"]}}
    for policies, rates in (
        ([strict], [G, G]),
        ([{**strict, "match": {}}], [G / 2, G / 2]),
        ([{**strict, "weight": 3}, {**strict, "match": {}}], [3 * G / 4, G / 4]),
    ):
        allocated = solve(under(problem, *policies), Options(Algorithm(algorithm))).flows.allocated_bps
        assert allocated.tolist() == approx(rates, rel=0.04)


@pytest.mark.parametrize("algorithm", ["waterfill", "lp"])
def test_a_detour_within_the_bound_is_found_beyond_a_cheaper_one_that_is_too_slow(algorithm):
    cables = [("AD", G, 1), ("AB", 9 * G, 1), ("BD", 9 * G, 1), ("AC", 9 * G, 4), ("CD", 9 * G, 4)]
    problem = under(network(cables, [("AD", 3 * G)]), {"max_delay_ms": 9}, delays_ms=[1, 20, 20, 4, 4])
    [flow] = solve(problem, Options(Algorithm(algorithm))).flows
    assert flow.allocated_bps == 3 * G and set(splits(problem, flow)) == {"AD", "ACD"}


@pytest.mark.parametrize("seed", range(8))
def test_policies_that_ask_nothing_change_no_placement(seed):
    problem = random_problem(seed)
    rules = PolicySet.model_validate({"policies": [{"name": "all"}]})
    zeros = np.zeros(len(problem.links), np.int64)
    assert (
        solve(replace(problem, policies=Policies(rules, zeros, zeros, zeros - 1))).digest
        == solve(problem).digest
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_is_the_same_over_the_rpc_on_any_threads_and_for_one_headend(seed):
    draw = random.Random(seed)
    problem, facts = random_network(draw)
    policies = [
        {"match": {"from": [name]}, **CONSTRAINTS[kind](draw)}
        for name, kind in zip("ABCD", ("via", "delay", "symmetric", "avoid tags"), strict=True)
    ]
    problem = under(problem, *policies, **facts)
    placement = solve(problem, threads=1)
    shuffled = replace(problem, demands=problem.demands.take(np.arange(len(problem.demands))[::-1]))
    again = wire.from_response(
        wire.to_response(solve(*wire.from_request(wire.to_request(shuffled, Options())), threads=3))
    )
    assert (again.digest, verdicts(problem, again)) == (placement.digest, verdicts(problem, placement))
    own = solve(problem, Options(headend=1))
    assert own.digest == placement.digest and set(own.verdicts.sources) == {1}
    assert list(own.flows) == [flow for flow in placement.flows if flow.source == 1]


@pytest.mark.parametrize("algorithm", ["waterfill", "lp"])
def test_other_traffic_makes_way_for_a_flow_with_one_path(algorithm):
    problem = network(SQUARE, [("AD", G), ("BD", G)])
    problem = under(problem, {"match": {"from": ["A"]}, "via": ["B"]})
    pinned, free = solve(problem, Options(Algorithm(algorithm))).flows
    assert splits(problem, pinned) == {"ABD": 32} and splits(problem, free) == {"BACD": 32}
    assert [pinned.allocated_bps, free.allocated_bps] == [G, G]


def test_bad_facts_about_links_are_refused():
    rules = PolicySet(policies=())
    links = Links.of([0, 1, 1], [1, 0, 2], G)
    plain = Problem(Routers.of("ABC"), links, Demands.of([0], [3], [1]), sites=(Site("s", (2,)),))
    good = Policies(rules, np.ones(3, np.int64), np.zeros(3, np.int64), np.array([1, 0, -1]))
    assert len(solve(replace(plain, policies=good)).flows) == 1
    for change, cause in (
        ({"reverses": np.array([2, 0, -1])}, "link 0: its reverse"),
        ({"reverses": np.array([1, 0, 3])}, "link 2: its reverse is 3"),
        ({"delay_us": np.array([1, -1, 1])}, "link 1: its delay is -1"),
        ({"loss_ppm": np.zeros(2, np.int64)}, "differ in length"),
        ({"tags": (RiskGroup("t", (7,)),)}, "tag 't' lists a link"),
    ):
        with pytest.raises(InputError, match=cause):
            solve(replace(plain, policies=replace(good, **change)))


@pytest.mark.parametrize("seed", range(6))
def test_the_quick_search_for_waypoints_obeys_and_says_when_it_may_have_missed(seed, monkeypatch):
    monkeypatch.setattr(search, "_MOST_LINKS_TO_EXHAUST", 0)
    monkeypatch.setattr(search, "_FEW_STEPS", 1)
    draw = random.Random(seed)
    problem, facts = random_network(draw)
    problem = under(problem, {"otherwise": "drop", **CONSTRAINTS["via"](draw)}, **facts)
    judge, [policy], placement = Judge(problem), problem.policies.rules.policies, solve(problem)
    flows = by_key(placement.flows)
    assert flows
    for key, verdict in verdicts(problem, placement).items():
        allowed = judge.paths(*key[:2], policy)
        if key in flows:
            assert flows[key].paths[0].links in allowed
        else:
            assert not (allowed and verdict.is_exhaustive)
