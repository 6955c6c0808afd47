"""Flooders joined by perfect streams, on a virtual clock."""

import pytest

from dsdn_agent.exchange.flooding import LIFETIME, Flooder
from dsdn_agent.exchange.origination import MAX_SEQUENCE
from dsdn_agent.model import nsu
from dsdn_core import limits
from dsdn_core.proto import exchange_pb2 as wire

FUTURE_PART = 15


class Mesh:
    def __init__(self, *links):
        self.now = 100.0
        self.wall = 1.8e9
        self.boots = 0
        self.routers = {}
        self.links = set()
        for name in dict.fromkeys("".join(links)):
            self.boot(name)
        for link in links:
            self.join(link)

    def __getitem__(self, name):
        return self.routers[name]

    def boot(self, name, says=b"first", router_id=None):
        self.boots += 1
        self.routers[name] = Flooder(router_id or name, self.boots, lambda: self.wall)
        self[name].advertise({FUTURE_PART: says})

    def join(self, link):
        for one, other in (link, link[::-1]):
            self[one].peer_up(other)
            self.links.add(one + other)

    def cut(self, link):
        for one, other in (link, link[::-1]):
            self[one].peer_down(other)
            self.links.discard(one + other)

    def run(self, seconds=1):
        end = self.now + seconds
        while self.now < end:
            for router in self.routers.values():
                router.poll(self.now)
            frames = [
                (one, other, self[one].next_frame(other, self.now)) for one, other in sorted(self.links)
            ]
            for one, other, frame in frames:
                if frame:
                    self[other].receive(one, frame, self.now)
            idle = not any(frame for _, _, frame in frames)
            wake = min(router.deadline for router in self.routers.values()) if idle else 0
            self.now = min(end, max(wake, self.now + 0.001))
        return self

    def inject(self, at, *raws):
        frame = wire.Frame()
        for raw in raws:
            frame.updates.updates.add(nsu=raw, remaining_lifetime_ms=1_000_000)
        self[at].peer_up("outside")
        return self[at].receive("outside", frame, self.now)

    def said_by(self, origin):
        records = (router.database.records.get((origin, FUTURE_PART)) for router in self.routers.values())
        return {record and wire.Nsu.FromString(record.raw).body for record in records}

    @property
    def sent(self):
        return sum(router.sent for router in self.routers.values())


def raw_nsu(origin="X", part=FUTURE_PART, sequence=1, body=b"forged", **fields):
    body = body if isinstance(body, bytes) else body.SerializeToString()
    return wire.Nsu(origin=origin, part=part, sequence=sequence, body=body, **fields).SerializeToString()


def node_links(*changes, **fields):
    good = {"neighbor": "Y", "neighbor_interface": "e", "metric": 1}
    links = [
        good | {"interface": f"e{n}", "protected_label": 100 + n, "unprotected_label": 200 + n} | change
        for n, change in enumerate(changes)
    ]
    node = {"classes": ["default"], "algorithm": {"name": "waterfill"}, "links": links}
    return wire.NodeLinks(**node | {"limits": {"max_paths": 4, "buckets": 32, "label_depth": 12}} | fields)


def test_news_reaches_every_router_and_then_stops():
    mesh = Mesh("AB", "BC", "CD", "DA", "AC").run()
    before = mesh.sent
    mesh["A"].advertise({FUTURE_PART: b"second"})
    assert mesh.run(100).said_by("A") == {b"second"}
    assert mesh.sent - before <= 10


def test_a_sync_sends_only_the_difference():
    mesh = Mesh("AB", "BC", "CD").run()
    mesh.cut("BC")
    mesh["A"].advertise({FUTURE_PART: b"second"})
    before = mesh.run().sent
    mesh.join("BC")
    assert mesh.run().said_by("A") == {b"second"}
    assert mesh.sent - before == 2


def test_links_go_before_other_parts():
    mesh = Mesh("AB").run()
    mesh["A"].advertise({nsu.PREFIXES: b"", nsu.DEMAND: b"", nsu.LINKS: node_links().SerializeToString()})
    mesh["A"].poll(mesh.now)
    parts = [
        wire.Nsu.FromString(each.nsu).part for each in mesh["A"].next_frame("B", mesh.now).updates.updates
    ]
    assert parts == [nsu.LINKS, nsu.PREFIXES, nsu.DEMAND]


def test_a_restarted_router_outbids_its_old_state_and_never_adopts_it():
    mesh = Mesh("AB", "BC")
    for number in range(50):
        mesh["A"].advertise({FUTURE_PART: b"old %d" % number})
        mesh.run()
    mesh.cut("AB")
    mesh.boot("A", says=b"new")
    mesh.join("AB")
    assert mesh.run().said_by("A") == {b"new"}
    assert mesh.run(3 * LIFETIME).said_by("A") == {b"new"}
    assert not mesh["A"].problems


def test_the_state_of_a_router_that_is_gone_expires():
    mesh = Mesh("AB", "BC").run()
    mesh.cut("AB")
    del mesh.routers["A"]
    assert mesh.run(LIFETIME - 10).said_by("A") == {b"first"}
    assert mesh.run(20).said_by("A") == {None}


def test_jumps_of_the_wall_clock_change_nothing():
    mesh = Mesh("AB").run()
    for jump in (1e8, -3e8, -2e9):
        mesh.wall += jump
        mesh["A"].advertise({FUTURE_PART: b"%d" % jump})
        assert mesh.run().said_by("A") == {b"%d" % jump}


@pytest.mark.parametrize("sequence", [MAX_SEQUENCE, MAX_SEQUENCE - 1])
def test_a_sequence_number_at_its_maximum_heals(sequence):
    mesh = Mesh("AB", "BC").run()
    mesh.inject("C", raw_nsu("A", sequence=sequence))
    assert mesh.run(8).said_by("A") == {b"first"}
    mesh["A"].advertise({FUTURE_PART: b"second"})
    assert mesh.run().said_by("A") == {b"second"}


def test_a_duplicate_router_id_is_named_and_makes_no_storm():
    mesh = Mesh("AB", "BC", "CD")
    mesh.boot("D", says=b"twin", router_id="A")
    mesh.join("CD")
    mesh.run(60)
    for twin in "AD":
        (problem,) = mesh[twin].problems
        assert problem.startswith("duplicate router id: another router also calls itself 'A'; give")
    assert mesh.sent < 150
    mesh.cut("CD")
    del mesh.routers["D"]
    assert mesh.run(60).said_by("A") == {b"first"}
    assert not mesh["A"].problems


def test_unknown_fields_parts_and_extensions_pass_through_untouched():
    unknown_field = b"\xf8\x07\x2a"
    body = node_links({}).SerializeToString() + unknown_field
    raws = [raw_nsu(part=nsu.LINKS, body=body, extensions={"x": b"\0y"}) + unknown_field, raw_nsu()]
    mesh = Mesh("AB", "BC").run()
    mesh.inject("A", *raws)
    records = mesh.run()["C"].database.records
    assert [records["X", part].raw for part in (nsu.LINKS, FUTURE_PART)] == raws


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"\xff\xff", "not a valid Nsu"),
        (raw_nsu(origin=""), "a name must have"),
        (raw_nsu(origin="x" * 256), "a name must have"),
        (raw_nsu(part=17), "its part is 17"),
        (raw_nsu(sequence=0), "sequence number is zero"),
        (raw_nsu(body=bytes(limits.MAX_SMALL_NSU_BYTES)), "bytes"),
        (raw_nsu(part=nsu.LINKS, body=b"\xff"), "not a valid NodeLinks"),
        (raw_nsu(part=nsu.LINKS, body=node_links({"metric": 0})), "metric"),
        (raw_nsu(part=nsu.LINKS, body=node_links({"neighbor": "X"})), "leads back"),
        (raw_nsu(part=nsu.LINKS, body=node_links({"protected_label": 3})), "label is out of range"),
        (raw_nsu(part=nsu.LINKS, body=node_links({}, {"protected_label": 100})), "labels clash"),
        (raw_nsu(part=nsu.LINKS, body=node_links({}, {"interface": "e0"})), "interface twice"),
        (raw_nsu(part=nsu.LINKS, body=node_links(*[{}] * 513)), "513 links"),
        (raw_nsu(part=nsu.LINKS, body=node_links(latitude=float("nan"))), "not on Earth"),
        (raw_nsu(part=nsu.PREFIXES, body=wire.NodePrefixes(ipv4=b"\x0a\0\0\0\x21")), "too long"),
        (raw_nsu(part=nsu.DEMAND, body=wire.NodeDemand(classes=b"\0")), "columns differ"),
        (
            raw_nsu(part=nsu.DEMAND, body=wire.NodeDemand(targets=bytes(8), classes=b"\0", bps=b"\xff" * 8)),
            "out of range",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_nsu_is_neither_used_nor_relayed(raw, cause):
    mesh = Mesh("AB").run()
    mesh.inject("A", raw)
    mesh.run()
    assert cause in mesh["A"].problems[0]
    assert [len(router.database.records) for router in mesh.routers.values()] == [2, 2]
    assert mesh["B"].refused == 0


def test_an_origin_that_floods_too_fast_is_paced_and_its_last_word_arrives():
    mesh = Mesh("AB").run()
    for sequence in range(1, 1001):
        mesh.inject("A", raw_nsu(sequence=sequence, body=b"%d" % sequence))
        mesh.run(0.001)
    assert mesh.run().said_by("X") == {b"1000"}
    assert mesh["B"].received < 50


def test_a_peer_that_sends_too_much_is_made_to_wait():
    mesh = Mesh("AB").run()
    frame = wire.Frame(updates={"updates": [{"nsu": raw_nsu(), "remaining_lifetime_ms": 9000}] * 250})
    waits = [mesh["A"].receive("B", frame, mesh.now) - mesh.now for _ in range(100)]
    assert waits[0] <= 0 < waits[-1]


def test_invented_routers_cannot_crowd_out_a_real_one(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROUTERS", 20)
    mesh = Mesh("AB").run()
    for router in mesh.routers.values():
        router.need(frozenset("AB"), mesh.now)
    mesh.inject("A", *(raw_nsu(f"ghost {number}") for number in range(100)))
    assert len(mesh.run()["B"].database.records) == 20
    mesh.boot("C")
    mesh.join("BC")
    for _ in range(2):
        for router in mesh.run(6).routers.values():
            router.need(frozenset("ABC"), mesh.now)
    assert mesh.run(6).said_by("C") == {b"first"}
