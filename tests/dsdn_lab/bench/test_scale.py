"""The scale benchmark at a small size, and a real agent beside a neighbour that floods without pause."""

import asyncio
import itertools
import json

from dsdn_agent.config import HelloConfig
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Intent, OwnLink, Peer
from dsdn_agent.statedb.advertisement import links_body
from dsdn_core.proto.debug_pb2 import TableRequest
from dsdn_core.proto.exchange_pb2 import Frame, NodePrefixes, Nsu
from dsdn_lab.bench import scale_rig
from dsdn_lab.bench.scale_neighbor import frames_of
from tests.support import dsdn


def test_the_benchmark_reports_every_figure():
    result = dsdn("bench", "scale", "--routers", 70, "--trials", 1, "--json")
    assert result.returncode == 0, result.stderr
    figures = {key: each["dsdn"]["median"] for key, each in json.loads(result.stdout)["figures"].items()}
    assert all(figures[key] > 0 for key in ("sync", "repair", "solve", "te", "writes", "memory"))
    assert figures["router_repair"] > 0 and figures["node_bypasses"] > 50
    # A busy machine may miss hellos, but only if one gap is longer than their interval of 100 ms.
    assert figures["hello_gap"] > 50 and (figures["hellos_missed"] == 0 or figures["hello_gap"] > 100)


def flood():
    """Valid NSUs that cost as much as possible: ever newer ones, from ever more routers."""
    links = [OwnLink(f"e{n}", Peer("x", "e", "", ""), 100 + n, 1000 + n, 0, True, True) for n in range(512)]
    prefixes = b"".join((n << 8).to_bytes(4) + b"\x18" for n in range(20_000))
    for sequence in itertools.count(1):
        bodies = {
            nsu.LINKS: links_body(scale_rig.checked({}), links, {}, Intent(), sequence),
            nsu.PREFIXES: NodePrefixes(ipv4=prefixes).SerializeToString(),
            15: bytes(1_000_000),
        }
        for origin, (part, body) in itertools.product(("loud", f"made-up {sequence}"), bodies.items()):
            yield from frames_of([Nsu(origin=origin, part=part, sequence=sequence, body=body)])


async def test_a_flooding_neighbour_drops_no_adjacency_and_cannot_fill_the_memory():
    hello = HelloConfig(interval_ms=500)
    settings = {"interfaces": {"eth1": {}, "eth2": {}}, "hello": hello.model_dump()}
    async with scale_rig.running(settings, [("loud", "e"), ("quiet", "e")], hello) as rig:
        loud, quiet = rig.neighbors
        flooding = asyncio.create_task(loud.send(flood()))
        await rig.until(lambda status: status.nsus_refused > 20, "the database to be full")
        flooding.cancel()
        rows = (await rig.debug.ListNeighbors(TableRequest())).neighbors
        assert [(row.state, row.flaps) for row in rows if row.neighbor == "quiet"] == [("up", 0)]
        assert quiet.port.adjacency.flaps == 0
        assert rig.peak_megabytes() < 500


async def test_a_stream_of_bad_signatures_drops_no_adjacency_and_its_sender_is_named():
    hello = HelloConfig(interval_ms=500)
    settings = {"interfaces": {"eth1": {}, "eth2": {}}, "hello": hello.model_dump()}
    async with scale_rig.running(settings, [("loud", "e"), ("quiet", "e")], hello, signed=True) as rig:
        loud, quiet = rig.neighbors
        altered = rig.seal(Nsu(origin="quiet", part=15, sequence=1, body=b"truth")).replace(
            b"truth", b"a lie"
        )
        frame = Frame(updates={"updates": [{"nsu": altered, "remaining_lifetime_ms": 60_000}] * 64})
        flooding = asyncio.create_task(loud.send(itertools.repeat(frame)))
        # That takes the agent longer than an adjacency lasts without hellos.
        status = await rig.until(lambda status: status.nsus_refused > 4 * 64, "the refusals")
        flooding.cancel()
        assert any(
            "from 'loud'" in each.text and "signature is wrong" in each.text for each in status.problems
        )
        rows = (await rig.debug.ListNeighbors(TableRequest())).neighbors
        assert [(row.state, row.flaps) for row in rows if row.neighbor == "quiet"] == [("up", 0)]
        assert quiet.port.adjacency.flaps == 0
