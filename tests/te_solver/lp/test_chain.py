"""Each step of the chain, and committed rates, on cases small enough to work out by hand."""

import pytest

from te_solver import ClassPolicy
from tests.te_solver.lp.building import MBPS, Placed, about, problem

TWO_WAYS = [("AB", 100, 1), ("BD", 100, 1), ("AC", 100, 2), ("CD", 100, 2)]
ONE_LINK = [("AB", 100, 1)]


def committed(*percents):
    return [ClassPolicy(committed_ppm=percent * 10_000) for percent in percents]


def chain(*steps):
    return [ClassPolicy(chain=steps)] * 3


def test_fairness_satisfies_small_demands_and_splits_the_rest_evenly():
    links = [("AD", 500, 1), ("BD", 500, 1), ("CD", 500, 1), ("DE", 100, 1)]
    placed = Placed(problem(links, [("AE", 10), ("BE", 60), ("CE", 300)]))
    assert placed.rates == about({"AE": 10, "BE": 45, "CE": 45})


def test_fairness_goes_on_past_the_first_bottleneck():
    placed = Placed(problem([("AB", 20, 1), ("BC", 100, 1)], [("AB", 500), ("AC", 500), ("BC", 500)]))
    assert placed.rates == about({"AB": 10, "AC": 10, "BC": 90})


def test_fairness_moves_a_flow_that_has_a_choice_off_the_only_link_of_another():
    placed = Placed(problem(TWO_WAYS, [("AD", 500), ("BD", 500)]))
    assert placed.paths == about({"ACD": 100, "BD": 100})


def test_fairness_is_not_traded_for_throughput():
    placed = Placed(problem([("AB", 100, 1), ("BC", 100, 1)], [("AB", 100), ("AC", 100), ("BC", 100)]))
    assert placed.rates == about({"AB": 50, "AC": 50, "BC": 50})


def test_weights_set_the_shares():
    links = [("AC", 500, 1), ("BC", 500, 1), ("CD", 100, 1)]
    placed = Placed(problem(links, [("AD", 200), ("BD", 200)], weights=[3000, 1000]))
    assert placed.rates == about({"AD": 75, "BD": 25})


def test_rows_compose_a_bandwidth_function():
    # AD has its first 30 by a share of 3, and no more until a share of 50. At 60, 30 + 10 + 60 is 100.
    links = [("AC", 500, 1), ("BC", 500, 1), ("CD", 100, 1)]
    rows = [("AD", 30), ("AD", 200), ("BD", 200)]
    placed = Placed(problem(links, rows, weights=[10_000, 1000, 1000], starts=[0, 50 * MBPS, 0]))
    assert placed.rates == about({"AD": 40, "BD": 60})


def test_cost_leaves_uncongested_traffic_on_the_shortest_path():
    assert Placed(problem(TWO_WAYS, [("AD", 90)])).paths == about({"ABD": 90})


def test_cost_fills_the_short_path_first():
    assert Placed(problem(TWO_WAYS, [("AD", 160)])).paths == about({"ABD": 100, "ACD": 60})


def test_cost_diverts_the_flow_whose_detour_is_cheapest():
    # Both want XD. Going round costs A 1 more, and B 8 more.
    links = [("AX", 100, 1), ("BX", 100, 1), ("XD", 100, 1), ("AD", 100, 3), ("BD", 100, 10)]
    # With this many buckets, next to nothing of XD is left free for rounding.
    placed = Placed(problem(links, [("AD", 80), ("BD", 80)], buckets=1024))
    assert placed.paths == pytest.approx({"BXD": 80, "AXD": 20, "AD": 60}, abs=0.1)


def test_utilisation_splits_in_proportion_to_capacity():
    links = [("AB", 100, 1), ("BD", 100, 1), ("AC", 300, 2), ("CD", 300, 2)]
    placed = Placed(problem(links, [("AD", 80)]), objective="utilisation")
    assert placed.paths == about({"ABD": 20, "ACD": 60})


def test_utilisation_takes_no_detour_that_leaves_the_peak_where_it_is():
    placed = Placed(problem([*TWO_WAYS, ("EF", 100, 1)], [("AD", 60), ("EF", 90)]), objective="utilisation")
    assert placed.paths == about({"ABD": 60, "EF": 90})


def test_utilisation_levels_the_links_that_fairness_did_not_fill():
    placed = Placed(problem([*TWO_WAYS, ("EF", 100, 1)], [("AD", 60), ("EF", 900)]), objective="utilisation")
    assert placed.paths == about({"ABD": 30, "ACD": 30, "EF": 100})


@pytest.mark.parametrize("elsewhere", [0, 95])
def test_utilisation_counts_higher_classes_and_looks_past_their_peak(elsewhere):
    demands = [("AD", 40), ("EF", elsewhere), ("AD", 80, "low")]
    policies = ClassPolicy(), ClassPolicy(), ClassPolicy(chain=("fairness", "utilisation"))
    paths = Placed(problem([*TWO_WAYS, ("EF", 100, 1)], demands), *policies).paths
    assert (paths["ABD"], paths["ACD"]) == about((60, 60))


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (("fairness", "cost", "utilisation"), {"ABD": 48, "ACD": 48}),
        (("fairness", "utilisation", "cost"), {"ABD": 24, "ACD": 24, "AD": 48}),
    ],
)
def test_a_step_keeps_what_the_one_before_won(steps, expected):
    links = [("AB", 100, 1), ("BD", 100, 1), ("AC", 100, 1), ("CD", 100, 1), ("AD", 200, 9)]
    assert Placed(problem(links, [("AD", 96)]), *chain(*steps)).paths == about(expected)


@pytest.mark.parametrize(
    ("demand", "expected"),
    [(80, {"ABD": 80}), (128, {"ABD": 80, "ACD": 48}), (180, {"ABD": 100, "ACD": 80})],
)
def test_headroom_is_used_only_for_what_would_go_unplaced(demand, expected):
    placed = Placed(problem(TWO_WAYS, [("AD", demand)], buckets=144), headroom_ppm=200_000)
    assert placed.paths == about(expected)


def test_without_commitments_priority_is_strict():
    placed = Placed(problem(ONE_LINK, [("AB", 70), ("AB", 70, "middle"), ("AB", 70, "low")]))
    assert placed.rates == about({"AB": 70, "AB middle": 30, "AB low": 0})


def test_the_highest_class_keeps_the_short_path():
    placed = Placed(problem(TWO_WAYS, [("AD", 100), ("AD", 500, "low")]))
    assert placed.paths == about({"ABD": 100, "ACD": 100})
    assert [len(flow.paths) for flow in placed.placement.flows] == [1, 1]
    assert placed.rates == about({"AD": 100, "AD low": 100})


@pytest.mark.parametrize(
    ("demands", "expected"),
    [
        pytest.param((500, 500, 500), (50, 20, 30), id="all are held to their commitments"),
        pytest.param((500, 500, 10), (70, 20, 10), id="what low does not need goes to the highest"),
        pytest.param((500, 5, 500), (65, 5, 30), id="what middle does not need goes up, not down"),
        pytest.param((10, 500, 500), (10, 60, 30), id="what high does not need goes to the next"),
        pytest.param((10, 10, 500), (10, 10, 80), id="a commitment is no ceiling"),
    ],
)
def test_committed_rates(demands, expected):
    rows = [("AB", rate, name) for rate, name in zip(demands, ("high", "middle", "low"), strict=True)]
    rates = Placed(problem(ONE_LINK, rows), *committed(0, 20, 30)).rates
    assert (rates["AB"], rates["AB middle"], rates["AB low"]) == about(expected)


def test_a_commitment_holds_only_on_the_links_that_its_class_needs():
    links = [("AB", 100, 1), ("BC", 100, 1), ("CD", 100, 1)]
    placed = Placed(problem(links, [("AB", 500), ("BD", 500), ("CD", 500, "low")]), *committed(0, 0, 25))
    assert placed.rates == about({"AB": 100, "BD": 75, "CD low": 25})


def test_a_commitment_survives_rounding_to_one_path():
    demands = [("AD", 500), ("BD", 500, "low"), ("CD", 500, "low")]
    rates = Placed(problem(TWO_WAYS, demands, max_paths=1), *committed(0, 0, 30)).rates
    assert rates["AD"] == about(70)
    assert sorted([rates["BD low"], rates["CD low"]]) == about([30, 100])
