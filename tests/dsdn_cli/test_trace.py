"""Why a path is not the shortest, and who has no way round a drain."""

import random

import networkx as nx
import pytest

from dsdn_cli.trace import to_lines
from dsdn_core.errors import InputError, OperationError
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import trace
from dsdn_ops.drain import Drain
from dsdn_ops.explain import Explainer
from dsdn_ops.view import Link, View, shortest_path
from tests.dsdn_cli.square import CAPACITY_BPS, labelled, link_of, square
from tests.dsdn_cli.stand_in import serving


@pytest.fixture
def view():
    return square()["A"].view


def explained(view, *paths, origin="te", failed=()):
    row = pb.PathTable.Row(router="A", target="C", origin=origin, demand_bps=1, paths=paths)
    return Explainer(view, "A", failed).routes([row])[0]["paths"]


def test_shares_bottlenecks_and_a_full_link(view):
    view.nodes[0].algorithm.headroom_ppm = 150_000
    link_of(view, "BC").planned_bps = 85 * CAPACITY_BPS // 100
    link_of(view, "AD").measured_bps = CAPACITY_BPS // 4
    short, long = explained(view, labelled("ABC", 24), labelled("ADC", 8))
    assert (short["share"], short["labels"], short["why_not_shortest"]) == (0.75, [123], None)
    assert (
        long["why_not_shortest"] == "B → C is full: 85% of 1 Gbit/s is planned, and TE aims for 85% at most"
    )
    assert (long["bottleneck"]["target"], long["bottleneck"]["utilisation"]) == ("D", 0.25)


def test_a_link_with_room_is_not_called_full(view):
    link_of(view, "BC").planned_bps = CAPACITY_BPS // 2
    assert explained(view, labelled("ADC"))[0]["why_not_shortest"].startswith("TE leaves room on B → C")


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda view: setattr(link_of(view, "BC"), "up", False), "B → C is down"),
        (lambda view: setattr(link_of(view, "AB"), "drained", True), "A → B is drained"),
        (lambda view: setattr(view.nodes[1], "drained", True), "B is drained"),
    ],
)
def test_obstacles(view, change, why):
    change(view)
    assert explained(view, labelled("ADC"))[0]["why_not_shortest"] == why


def test_each_path_gets_only_the_reasons_that_it_needs(view):
    view.links.add(source="A", interface="direct", target="C", metric=1, up=False)
    link_of(view, "BC").planned_bps = CAPACITY_BPS
    assert [path["why_not_shortest"] for path in explained(view, labelled("ABC"), labelled("ADC"))] == [
        "A → C is down",
        "A → C is down; on the next shortest, B → C is full: 100% of 1 Gbit/s is planned",
    ]


@pytest.mark.parametrize("seed", range(20))
def test_shortest_paths_match_networkx(seed):
    graph = nx.gnm_random_graph(12, 24, seed, directed=True)
    metrics = random.Random(seed)
    nx.set_edge_attributes(graph, {edge: metrics.randint(1, 9) for edge in graph.edges}, "weight")
    links = [Link(source=str(a), target=str(b), metric=metric) for a, b, metric in graph.edges(data="weight")]
    paths = {target: shortest_path(View(links=links), "0", {str(target)}) for target in graph}
    found = {target: sum(link.metric for link in path) for target, path in paths.items() if path is not None}
    assert found == nx.single_source_dijkstra_path_length(graph, 0)


def test_failed_probes_are_a_reason(view):
    (path,) = explained(view, labelled("ADC"), origin="repaired", failed=[labelled("ABC")])
    assert path["why_not_shortest"] == "probes along A → B → C do not return"


async def test_a_destination_may_be_an_address():
    async with serving(square()) as (agents, _):
        result = await trace.trace(agents, "A", "10.0.4.7")
        assert result["routes"][0]["paths"][0]["routers"] == ["A", "B", "C", "E"]
        assert "    100%  A → B → C → E" in to_lines(result)
        with pytest.raises(OperationError, match="no router advertises"):
            await trace.trace(agents, "A", "2001:db8::1")
        with pytest.raises(InputError, match="at 'A' itself"):
            await trace.trace(agents, "A", "10.0.0.1")
        with pytest.raises(InputError, match="did you mean 'default'"):
            await trace.trace(agents, "A", "B", "defualt")


async def test_with_an_agent_that_cannot_look_it_up_an_undrained_owner_is_preferred():
    routers = square()
    routers["A"].view.nodes[1].drained = True
    routers["A"].view.nodes[3].prefixes.append("10.0.1.0/24")
    async with serving(routers) as (agents, _):
        result = await trace.trace(agents, "A", "10.0.1.7")
    assert (result["lookup"], result["routes"][0]["target"]) == (None, "D")


def test_a_router_is_unavoidable_only_for_what_lies_behind_it(view):
    assert Drain("B", None, lift=False).unavoidable_for(view) == []
    behind = {pair for other in "ABD" for pair in ((other, "E"), ("E", other))}
    assert set(Drain("C", None, lift=False).unavoidable_for(view)) == behind
    assert set(Drain("E", "C", lift=False).unavoidable_for(view)) == behind | {("C", "E"), ("E", "C")}
