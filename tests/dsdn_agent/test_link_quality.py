"""The damping of what link probes measure, on seeded draws of 100 probes a second."""

import random

import pytest

from dsdn_agent.local_state.link_quality import QualityEstimator, Reading


class Link:
    def __init__(self, seed=0):
        self.random, self.estimator = random.Random(seed), QualityEstimator()
        self.now = self.counted = self.lost = 0
        self.run(2)

    def run(self, seconds, loss=0.0, round_trip_us=lambda: 20_000):
        """Returns what was advertised in each second."""
        advertised = []
        for _ in range(seconds):
            self.now, self.counted = self.now + 1, self.counted + 100
            self.lost += sum(self.random.random() < loss for _ in range(100))
            reading = Reading(self.counted, self.lost, round_trip_us())
            advertised.append(self.estimator.update({"eth1": reading}, self.now)["eth1"])
        return advertised


def verdicts(advertised):
    return [each.lossy for each in advertised]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("loss", "within"), [(0.2, 1), (0.05, 5), (0.02, 30)])
def test_loss_over_the_limit_is_found_held_and_let_go(seed, loss, within):
    link = Link(seed)
    advertised = link.run(within + 60, loss)
    assert all(verdicts(advertised[within - 1 :]))
    assert loss / 2.5 <= advertised[-1].loss_ppm / 1e6 <= loss * 2.5
    clean = link.run(13)
    assert clean[5].lossy and clean[-1] == (10_000, 0, 0, False)


@pytest.mark.parametrize("seed", range(5))
def test_loss_under_the_limit_is_shown_and_moves_nothing(seed):
    advertised = Link(seed).run(600, 0.004)
    assert not any(verdicts(advertised))
    assert sum(each.loss_ppm > 0 for each in advertised) > 400


def test_a_link_that_relapses_must_stay_clean_for_longer():
    link, held = Link(), []
    for _ in range(3):
        link.run(2, 0.2)
        held.append(sum(verdicts(link.run(100))))
    assert held == [pytest.approx(seconds, abs=1) for seconds in (10, 20, 40)]


def test_a_router_that_restarts_is_not_taken_for_loss():
    link = Link()
    link.run(50, 0.004)
    link.counted, link.lost = 0, 0
    assert not any(verdicts(link.run(5)))


def test_delay_ignores_jitter_and_follows_a_lasting_change():
    link = Link()
    noisy = link.run(300, round_trip_us=lambda: link.random.choice([20_000, 21_000, 21_900]))
    assert {each.delay_us for each in noisy} == {10_000}
    assert link.run(5, round_trip_us=lambda: 90_000)[-1].delay_us == 10_000
    assert link.run(1, round_trip_us=lambda: 90_000)[-1].delay_us == 45_000


def test_delay_moves_only_beyond_its_own_fluctuation():
    link = Link()
    link.run(10, round_trip_us=lambda: 20_000)
    noisy = link.run(300, round_trip_us=lambda: link.random.randint(14_000, 26_000))
    assert {each.delay_us for each in noisy} == {10_000}
    risen = link.run(10, round_trip_us=lambda: link.random.randint(54_000, 66_000))
    assert 27_000 <= risen[-1].delay_us <= 33_000


def test_a_small_change_of_delay_must_last_twice_as_long():
    link = Link()
    link.run(10, round_trip_us=lambda: 20_000)
    assert link.run(11, round_trip_us=lambda: 17_000)[-1].delay_us == 10_000
    assert link.run(1, round_trip_us=lambda: 17_000)[-1].delay_us == 8_500
