import random

import pytest

from dsdn_router.kernel.queues import Queue, dropped_share
from dsdn_router.link_probes import LossAccount, Report, search_mtu


@pytest.mark.parametrize("real", [128, 129, 1499, 1500, 8999, 9000])
async def test_the_real_mtu_is_found_to_the_byte(real):
    async def passes(size):
        return size <= real

    assert await search_mtu(passes, 9000) == real


async def test_an_outage_or_heavy_loss_is_not_taken_for_a_small_mtu():
    async def never(_):
        return False

    async def mostly(_):
        return draws.random() > 0.05

    draws = random.Random(1)
    assert await search_mtu(never, 9000) is None
    assert {await search_mtu(mostly, 9000) for _ in range(1000)} == {9000, None}


@pytest.mark.parametrize(
    ("loss", "dropped", "found"),
    [(0.05, 0, 0.05), (0.2, 0.001, 0.2), (0.01, 0.01, 0), (0.3, 0.3, 0), (0, 0.3, 0)],
)
def test_only_loss_that_our_own_queue_does_not_explain_counts(loss, dropped, found):
    account, draws = LossAccount(), random.Random(1)
    for _ in range(600):
        account.add(100, sum(draws.random() < loss for _ in range(100)), dropped)
    assert account.lost / 60_000 == pytest.approx(found, abs=0.004)
    assert (account.counted > 50_000) == bool(found)


@pytest.mark.parametrize(
    ("round_trip_us", "has_lost", "rounds"),
    [
        (10_300, False, [23, 33, 43]),
        (12_000, False, [23, *range(27, 41)]),
        (10_000, True, [23, *range(27, 45)]),
    ],
)
def test_a_steady_link_is_reported_seldom_and_a_change_at_once(round_trip_us, has_lost, rounds):
    report, account, reported = Report(), LossAccount(), []
    for number in range(45):
        account.add(100, 0, 0)
        report.update(round_trip_us if number >= 27 else 10_000, account, has_lost and number >= 27)
        reported += [number] * (report.counted == account.counted)
    assert reported == [*range(14), *rounds]


def test_a_port_with_no_queue_answers_for_whichever_it_may_run_on():
    before = dict.fromkeys((1, 2, 3), Queue(0, (1 << 32) - 1))
    after = {1: Queue(90, 9), 2: Queue(50, 49), 3: Queue(100, (1 << 32) - 1)}
    assert [dropped_share(before, after, index, others=[2, 3]) for index in (2, 3, 4)] == [0.5, 0, 0.1]
