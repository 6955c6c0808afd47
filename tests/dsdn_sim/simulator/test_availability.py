"""Availability under random failures, against arithmetic and against the router's own tables."""

import itertools
import json

import pytest

from dsdn_core.ids import link_key
from dsdn_sim.simulator.availability import Forwarders
from tests.dsdn_sim.dst.test_repair_properties import random_network
from tests.support import dsdn


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("encoding", ["plain", "sublabel"])
@pytest.mark.parametrize("protection", ["link", "node"])
def test_the_model_delivers_just_what_the_routers_do(seed, encoding, protection):
    network, draw = random_network(seed, encoding)
    for box in network.boxes.values():
        box.plan_without_solver(node_bypasses=protection == "node")
    pairs = list(itertools.permutations(network.boxes, 2))
    model = Forwarders([box.view for box in network.boxes.values()], pairs)
    victim, down = draw.choice(list(network.boxes)), set()
    for cables in [each for each in network.cables if victim in dict(each)], draw.sample(network.cables, 1):
        for cable in cables:
            network.cut(cable)
            down |= set(itertools.starmap(link_key, cable))
        assert [model.delivers(pair, down, protection) for pair in pairs] == [
            network.send(*pair)[0] for pair in pairs
        ]


def test_a_ring_of_four_comes_out_as_worked_by_hand(tmp_path):
    (tmp_path / "ring.yaml").write_text("routers: [a, b, c, d]\nlinks: [[a, b], [b, c], [c, d], [d, a]]")
    result = dsdn("simulate", tmp_path / "ring.yaml", "--availability", "20000", "--json")
    heavy = json.loads(result.stdout)["scenarios"]["heavy"]
    link, router = 1 / 1.05, 2 / 2.05
    # Given that both ends live: the chance that a path of one, two and three hops works.
    one, two, three = (link**hops * router ** (hops - 1) for hops in (1, 2, 3))
    connected = 2 * (1 - (1 - one) * (1 - three)) + (1 - (1 - two) ** 2)
    assert heavy["connected"] == pytest.approx(router**2 * connected / 3, abs=0.004)
    found = {name: each["availability"] for name, each in heavy["protection"].items()}
    assert found["none"] == pytest.approx((2 * one + two) / connected, abs=0.003)
    # The headend's backup is the other way round, and so is the bypass of a second hop.
    assert found["none"] < found["link"] <= found["node"] <= 1


def test_availability_takes_no_flag_of_the_other_report():
    result = dsdn("simulate", "abilene", "--availability", "10", "--html", "report.html")
    assert result.returncode == 2 and "--html cannot apply" in result.stderr
