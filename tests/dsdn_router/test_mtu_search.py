import random

import pytest

from dsdn_router.link_probes import search_mtu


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
