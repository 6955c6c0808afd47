"""A strict policy through every single failure of Abilene, judged by captures."""

import contextlib
from dataclasses import replace

import pytest

from dsdn_lab.lab import links, traffic
from dsdn_lab.lab.traffic import Stream
from dsdn_topology.formats import read_network
from tests.network.support import Capture, lab_of, require_namespaces, write_topology

pytestmark = [pytest.mark.lab, pytest.mark.slow]

ENDS = "Seattle", "New York"
# Both are on shortest paths or on bypasses between the ends, and some failures leave no other way.
FORBIDDEN = ("Denver", "Kansas City"), ("Atlanta", "Washington DC")
POLICIES = """
version: 1
policies:
  - name: strict
    match: {from: Seattle, to: New York}
    avoid: {tags: [forbidden]}
    symmetric: true
    otherwise: drop
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    require_namespaces()
    folder, network = tmp_path_factory.mktemp("abilene"), read_network("abilene")
    tagged = (
        replace(link, tags=("forbidden",))
        if (network.names[link.source], network.names[link.target]) in FORBIDDEN
        else link
        for link in network.links
    )
    (folder / "policies.yaml").write_text(POLICIES)
    topology = write_topology(folder, replace(network, links=tuple(tagged)))
    with lab_of(topology, "--policies", folder / "policies.yaml") as lab:
        yield lab


async def links_crossed(lab, source, target):
    pairs = [tuple(end.router for end in link.ends) for link in lab.links]
    with contextlib.ExitStack() as stack:
        captures = {pair: stack.enter_context(Capture(lab, *pair)) for pair in pairs}
        (outcome,) = await traffic.play(lab, [Stream(source, target)], 0.2)
    assert outcome.delivered() == 1
    return {pair for pair, capture in captures.items() if capture.packets}


async def test_a_symmetric_pair_crosses_the_same_links_both_ways(lab):
    there = await links_crossed(lab, *ENDS)
    assert there == await links_crossed(lab, *ENDS[::-1])
    assert len(there) >= 5


async def test_no_failure_puts_a_strict_packet_on_a_forbidden_link(lab, agents):
    failures = [[link] for link in lab.links]
    failures += [
        [link for link in lab.links if router.name in (end.router for end in link.ends)]
        for router in lab.routers
    ]
    streams = [Stream(*ENDS), Stream(*ENDS[::-1])]
    for failed in failures:
        # A capture ends with its link, which then carries nothing anyway.
        watched = [pair for pair in FORBIDDEN if lab.links_between(*pair)[0] not in failed]
        with contextlib.ExitStack() as stack:
            captures = [stack.enter_context(Capture(lab, *pair)) for pair in watched]
            async with traffic.playing(lab, streams) as playback:
                for state in ("down", "up"):
                    await links.set_state(lab, failed, state)
                    await agents.converged()
        assert all(outcome.sent() > outcome.lost() for outcome in playback.outcomes)
        assert not any(capture.packets for capture in captures), failed
