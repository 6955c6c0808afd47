"""The limits that keep one neighbour from taking all the time or memory."""

from dsdn_agent.exchange.flooding import Flooder
from dsdn_agent.model import nsu
from dsdn_agent.model.local import Intent, OwnLink, Peer
from dsdn_agent.statedb.advertisement import links_body
from dsdn_core import limits
from dsdn_core.proto.exchange_pb2 import Frame, NodePrefixes, Nsu
from dsdn_lab.bench.scale_rig import checked

FUTURE_PART = 15
LINKS = [OwnLink(f"e{n}", Peer("x", "e", "", ""), 100 + n, 1000 + n, 0, True, True) for n in range(512)]


def flooder(name):
    result = Flooder(name, 1, lambda: 0.0)
    result.peer_up("eth1")
    return result


def frame(origins, part, body):
    nsus = [Nsu(origin=origin, part=part, sequence=1, body=body).SerializeToString() for origin in origins]
    return Frame(updates={"updates": [{"nsu": raw, "remaining_lifetime_ms": 60_000} for raw in nsus]})


def test_one_frame_cannot_keep_the_agent_reading_links_for_seconds():
    body, names = links_body(checked({}), LINKS, {}, Intent(), 0), [f"r{n}" for n in range(8)]
    first, second = flooder("A"), flooder("B")
    first.receive("eth1", frame(names, nsu.LINKS, body), 0.0)
    assert len(first.database.records) <= 2
    assert "too large" in first.problems[0]

    for name in names:
        first.receive("eth1", frame([name], nsu.LINKS, body), 0.0)
    first.peer_up("eth1")
    first.receive("eth1", second.next_frame("eth1", 0.0), 0.0)
    while sent := first.next_frame("eth1", 0.0):
        second.receive("eth1", sent, 0.0)
    assert (len(second.database.records), second.refused) == (len(names), 0)


def test_prefixes_count_for_what_they_take_once_read():
    receiver, body = flooder("A"), NodePrefixes(ipv4=bytes(5 * limits.MAX_PREFIXES)).SerializeToString()
    for number in range(20):
        receiver.receive("eth1", frame([f"r{number}"], nsu.PREFIXES, body), 0.0)
    assert 1_000_000 < len(receiver.database.records) * limits.MAX_PREFIXES < 2_500_000


def test_a_part_that_was_turned_away_is_asked_for_once_its_router_is_needed(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DATABASE_BYTES", 1000)
    receiver = flooder("A")
    assert receiver.next_frame("eth1", 0.0).HasField("summary")
    receiver.receive("eth1", frame(["junk", "B"], FUTURE_PART, bytes(400)), 0.0)
    receiver.receive("eth1", frame(["B"], FUTURE_PART + 1, bytes(400)), 0.0)
    assert receiver.refused == 1
    receiver.need(frozenset("B"), 0.0)
    receiver.poll(0.0)
    assert receiver.next_frame("eth1", 0.0).HasField("summary")
