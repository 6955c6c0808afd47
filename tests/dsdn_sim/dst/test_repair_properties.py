"""Random networks with random failures, traced through the real router's tables."""

import itertools
import random

import networkx as nx
import pytest

from dsdn_agent.pathing import node_bypasses
from tests.dsdn_sim.dst.static_network import Box, StaticNetwork

ENCODINGS = pytest.mark.parametrize("encoding", ["plain", "sublabel"])
SEEDS = pytest.mark.parametrize("seed", range(12))


def random_network(seed, encoding, risks=1):
    draw = random.Random(seed)
    size = draw.randint(4, 9)
    edges = [(draw.randrange(max(0, n - 2), n), n) for n in range(1, size)]
    edges += [tuple(draw.sample(range(size), 2)) for _ in range(draw.randint(1, size))]
    strategy = draw.choice(["shortest", "capacity", "k-shortest", "k-capacity"])

    def settings(number, interfaces):
        demands = [{"target": f"r{n}", "bps": draw.randrange(10**9)} for n in draw.sample(range(size), 3)]
        return {
            "labels": {"encoding": encoding, "max_depth": 8 if encoding == "plain" else 5},
            "te": {"bypass": strategy},
            "interfaces": {
                name: {
                    "metric": draw.choice([1, 10, 30]),
                    "risk_groups": draw.sample("abcde", draw.randrange(1 + risks)),
                }
                for name in interfaces
            },
            "demand": {"static": demands},
        }

    return StaticNetwork(edges, settings), draw


def connected_pairs(network):
    graph = nx.Graph(
        (a, b) for (a, interface), (b, _) in network.cables if interface not in network.boxes[a].dead
    )
    return {pair for part in nx.connected_components(graph) for pair in itertools.permutations(part, 2)}


def delivered_pairs(network):
    """Tracing fails by itself if a packet loops."""
    pairs = itertools.permutations(network.boxes, 2)
    return {pair for pair in pairs if network.send(*pair, 0)[0] & network.send(*pair, 1)[0]}


@SEEDS
@ENCODINGS
def test_repair_alone_delivers_wherever_a_path_exists_and_nothing_loops_meanwhile(seed, encoding):
    network, draw = random_network(seed, encoding)
    for _ in range(2):
        victim = draw.choice(list(network.boxes))
        whole_router = [cable for cable in network.cables if victim in dict(cable)]
        for cable in draw.choice([whole_router, *(draw.sample(network.cables, n) for n in (1, 2, 3))]):
            network.cut(cable, silently=draw.random() < 0.3)
        network.flood()
        boxes = draw.sample(list(network.boxes.values()), len(network.boxes))
        for some in boxes[::2], boxes[1::2]:
            assert delivered_pairs(network) <= connected_pairs(network)
            for box in some:
                box.repair()
        assert delivered_pairs(network) == connected_pairs(network)


@SEEDS
@ENCODINGS
def test_one_cut_loses_nothing_with_no_word_from_any_agent(seed, encoding):
    network, draw = random_network(seed, encoding)
    network.cut(draw.choice(network.cables))
    assert delivered_pairs(network) == connected_pairs(network)


@SEEDS
@ENCODINGS
def test_each_label_stack_traces_exactly_its_links(seed, encoding):
    network, _ = random_network(seed, encoding)
    for box in network.boxes.values():
        links, routing = box.view.topology.links, box.routing
        paths = [path for route in routing.routes.values() for path in route.paths + route.backups]
        assert len(paths) >= len(network.boxes) - 1
        for path in paths + [path for bypass in routing.bypasses.values() for path in bypass.paths]:
            planned = [(links[key].source, links[key].interface) for key in path.hops]
            assert network.send_on(box.name, path, links[path.hops[-1]].target) == (True, planned)
            assert len(path.labels) == (len(planned) - 1 if encoding == "plain" else len(planned) // 2)
            assert all(label >= 16 for label in path.labels)


def test_twelve_sublabels_reach_25_hops_and_no_further():
    network = StaticNetwork(
        list(itertools.pairwise(range(27))), lambda *_: {"labels": {"encoding": "sublabel"}}
    )
    assert [network.send("r0", f"r{hops}")[0] for hops in range(1, 27)] == [True] * 25 + [False]


@SEEDS
@ENCODINGS
def test_a_dead_router_loses_only_its_own_traffic_before_and_after_its_neighbours_hear(seed, encoding):
    # A link's bypass round a risk group is not given up for one round a router, so there are none.
    network, draw = random_network(seed, encoding, risks=0)
    victim = draw.choice(list(network.boxes))
    for cable in network.cables:
        if victim in dict(cable):
            network.cut(cable)
    assert delivered_pairs(network) == connected_pairs(network)
    network.flood()
    neighbors = sorted({peer.router for peer in network.boxes[victim].peers.values()})
    for react in Box.repair, Box.solve:
        for name in neighbors:
            react(network.boxes[name])
            assert delivered_pairs(network) == connected_pairs(network)


def ring(encoding="plain", *, size, **te):
    edges = [(n, (n + 1) % size) for n in range(size)]
    return StaticNetwork(edges, lambda *_: {"labels": {"encoding": encoding}, "te": te})


@ENCODINGS
@pytest.mark.parametrize("victim", [2, 3, 4])
@pytest.mark.parametrize("node_bypass", [True, False])
def test_a_silent_router_is_passed_by_at_any_place_in_a_path(encoding, victim, node_bypass):
    network = ring(encoding, size=13, node_bypass=node_bypass)
    for cable in network.cables[victim - 1 : victim + 1]:
        network.cut(cable, silently=True)
    assert not network.send("r0", "r6")[0]
    network.flood()
    network.boxes[f"r{victim - 1}"].repair()
    delivered, crossed = network.send("r0", "r6")
    assert delivered == node_bypass
    # It comes back through the headend, with other labels.
    assert [router for router, _ in crossed].count("r0") == 1 + node_bypass


def test_a_repair_drops_a_broken_node_bypass_and_the_plan_finds_another():
    network = StaticNetwork([(0, 1), (1, 2), (0, 3), (3, 2), (0, 4), (4, 5), (5, 2)], lambda *_: {})
    box, lengths = network.boxes["r0"], []
    network.cut(network.cables[3])
    for step in network.flood, box.repair, box.solve:
        step()
        (bypass,) = box.routing.node_bypasses["eth1"]
        lengths.append(bypass.path and len(bypass.path.hops))
    assert lengths == [2, None, 3]


def test_a_node_bypass_does_not_give_up_the_way_round_a_risk_group():
    def settings(number, _):
        return {"interfaces": {name: {"risk_groups": ["duct"]} for name in ("eth1", "eth3") if number == 0}}

    network = StaticNetwork([(0, 1), (0, 1), (1, 2), (0, 2)], settings)
    bypasses = network.boxes["r0"].routing.node_bypasses
    assert "risk groups" in bypasses["eth1"][0].note
    assert (bypasses["eth1"][0].path, bypasses["eth2"][0].path.interface) == (None, "eth3")


def test_node_bypasses_stop_at_their_limit_and_say_so(monkeypatch):
    monkeypatch.setattr(node_bypasses, "MOST_LABELS", 1)
    (first,), (second,) = ring(size=4).boxes["r0"].routing.node_bypasses.values()
    assert first.path and not second.path
    assert second.note == "the limit of 1 entries is reached"
