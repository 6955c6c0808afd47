import json
from dataclasses import replace

import pytest

from dsdn_lab.bench.failures import Failure, Failures
from dsdn_lab.bench.figures import Figure, small_network
from dsdn_lab.lab.state import STATE_DIRECTORY_VARIABLE
from dsdn_lab.lab.traffic import Outcome
from dsdn_topology.formats import read_network
from tests.network.support import ok, require_namespaces


def test_a_goal_is_judged_on_the_median_or_on_every_trial():
    assert Figure("k", "", "", [1, 2, 30], at_most=10).met is True
    assert Figure("k", "", "", [1, 2, 30], at_most=10, every_trial=True).met is False
    assert Figure("k", "", "", [70, 90, 90], at_least=80, every_trial=True).met is False
    assert Figure("k", "", "", [1]).met is None


def test_losses_are_counted_by_when_the_packet_was_sent():
    outcome = Outcome(sent_ms=[0, 500, 1000, 1500], lost_ms=[500, 1000])
    assert (outcome.lost(0, 1), outcome.delivered(1), outcome.last_loss(0, 1)) == (1, 0.5, 0.5)
    assert outcome.delivered(2) == 0


def test_every_link_of_abilene_is_cut_under_some_probe():
    failures = Failures(read_network("abilene"))
    assert len({frozenset(failure.cut[0]) for failure in failures.of_each_link()}) == 14
    assert all(len(failure.cut) >= 2 for failure in failures.of_each_router() + failures.of_two_links())


def test_a_failures_round_trip_is_that_of_the_longest_cut_link_on_the_probes_path():
    network = small_network([("A", "B", 1), ("B", "C", 1), ("B", "D", 1)], 10**9)
    delayed = (replace(link, delay_ms=ms) for link, ms in zip(network.links, (1, 1, 2, 3, 9, 9), strict=True))
    failures = Failures(replace(network, links=tuple(delayed)))
    assert failures.round_trip_ms(Failure("A", "C", (("B", "A"), ("B", "C"), ("B", "D")))) == 5


@pytest.fixture
def bench(tmp_path, monkeypatch):
    require_namespaces()
    monkeypatch.setenv(STATE_DIRECTORY_VARIABLE, str(tmp_path))
    yield lambda *args: json.loads(ok("bench", *args, "--json"))["figures"]
    assert not any(tmp_path.iterdir())


@pytest.mark.lab
def test_moving_many_prefixes_costs_what_moving_one_does(bench):
    figures = bench("prefixes", "--count", 500)
    assert figures["writes_all"]["dsdn"]["median"] == figures["writes_one"]["dsdn"]["median"] > 0


@pytest.mark.lab
def test_throughput_is_measured_through_both_labs(bench):
    figures = bench("throughput", "--trials", 1, "--seconds", 0.1)
    assert all(
        figures[key][side]["median"] > 0 for key in ("tcp", "offloaded", "small") for side in ("dsdn", "peer")
    )


@pytest.mark.lab
def test_routes_that_resolve_through_dsdn_move_with_it_and_outlive_its_restart(bench):
    figures = bench("table", "--count", 500, "--trials", 1)
    assert figures["writes_all"]["dsdn"]["median"] == figures["writes_one"]["dsdn"]["median"] > 0
    assert figures["moved"]["dsdn"]["median"] == 0
