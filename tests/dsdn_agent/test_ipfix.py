import asyncio
import socket
import struct
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsdn_agent.local_state.ipfix.decoder import BadIpfixError, Decoder, FlowRecord
from dsdn_agent.local_state.ipfix.traffic import FlowTraffic, PrefixTable
from dsdn_core.ids import router_key
from tests.support import eventually, free_port, require_program

FLOW = (1, "default")
# Destination, type of service, ingress interface, octets, packets.
FIELDS = [(12, 4), (5, 1), (10, 4), (1, 4), (2, 2)]


def message(*sets, domain=0):
    body = b"".join(struct.pack("!HH", set_id, 4 + len(data)) + data for set_id, data in sets)
    return struct.pack("!HHIII", 10, 16 + len(body), 0, 0, domain) + body


def template(fields=FIELDS):
    return 2, struct.pack("!HH", 256, len(fields)) + b"".join(struct.pack("!HH", *each) for each in fields)


def data(destination="10.0.2.9", dscp=0, octets=1000, tail=b""):
    return 256, socket.inet_aton(destination) + struct.pack("!BIIH", dscp << 2, 7, octets, 2) + tail


def options(fields, *values):
    layout = struct.pack("!HHH", 300, len(fields), 1) + b"".join(
        struct.pack("!HH", each, 4) for each in fields
    )
    return (3, layout), (300, struct.pack(f"!{len(values)}I", *values))


def record(octets, seconds=0.0):
    return FlowRecord(bytes(4), 0, 0, octets, 0, seconds)


def test_a_record_is_read_by_its_exporter_s_template():
    decoder = Decoder()
    assert decoder.decode(message(data()), "x") == [] and decoder.without_template == 1
    decoder.decode(message(template()), "x")
    assert decoder.decode(message(data(dscp=46, tail=b"\0\0")), "x") == [
        FlowRecord(b"\x0a\0\2\x09", 46, 7, 1000, 2, 0)
    ]
    assert decoder.decode(message(data()), "y") == decoder.decode(message(data(), domain=1), "x") == []


def test_what_leaves_by_an_interface_is_not_counted():
    sets = template([*FIELDS, (61, 1)]), data(octets=1, tail=b"\0"), data(octets=2, tail=b"\1")
    assert [each.octets for each in Decoder().decode(message(*sets), "x")] == [1]


def test_totals_count_once_however_often_a_flow_is_exported():
    decoder, traffic = Decoder(), FlowTraffic(window=10)
    layout = template([(12, 4), (7, 2), (85, 8), (150, 4), (151, 4)])
    # Two flows of 1 Mbit/s, which began long before we first hear of them.
    for now in range(600, 700, 10):
        rows = [(256, struct.pack("!IHQII", 10 << 24, port, 125_000 * now, 0, now)) for port in (1, 2)]
        for each in decoder.decode(message(layout, *rows), "x"):
            traffic.add(each, "edge", FLOW, now)
        assert traffic.rates(None, now + 1) == {FLOW: 2_000_000}


def test_enterprise_and_variable_length_fields_are_stepped_over():
    set_id, layout = template([*FIELDS, (82, 0xFFFF), (0x8001, 2)])
    tail = b"\xff\x00\x04eth1" + b"\xff\xff"
    [found] = Decoder().decode(message((set_id, layout + b"\0\0\0\x09"), data(tail=tail)), "x")
    assert found.octets == 1000


@pytest.mark.parametrize(
    ("announcement", "rate"),
    [
        ((), 5),
        (options([149, 34], 0, 100), 100),
        (options([149, 305, 306], 0, 1, 63), 64),
        (options([149, 309, 310], 0, 2, 20), 10),
    ],
)
def test_sampling_is_taken_from_the_exporter_or_else_the_config(announcement, rate):
    [found] = Decoder(default_sampling=5).decode(message(*announcement, template(), data()), "x")
    assert (found.octets, found.packets) == (1000 * rate, 2 * rate)


@pytest.mark.parametrize(
    "bad",
    [
        b"",
        b"\0\x09" + message(template())[2:],
        message(template())[:-1],
        message((2, b""))[:-2] + b"\0\0",
        message(template([(1, 0)])),
        message(template([(1, 4)] * 257)),
        message((2, struct.pack("!HH", 256, 3))),
        message(template([(82, 0xFFFF)]), (256, b"\x09abc")),
        message(template([(5, 1)]), (256, bytes(5000))),
        message(*options([149, 34], 0, 2**31)),
    ],
    ids=range(10),
)
def test_a_malformed_message_is_refused_and_changes_no_template(bad):
    decoder = Decoder()
    decoder.decode(message(template()), "x")
    with pytest.raises(BadIpfixError):
        decoder.decode(bad, "x")
    assert decoder.decode(message(data()), "x")[0].octets == 1000


@given(st.lists(st.tuples(st.integers(0, 70), st.integers(0, 255)), max_size=5))
def test_damaged_messages_give_records_or_a_refusal(damage):
    damaged = bytearray(message(template(), data(), data()))
    for position, value in damage:
        damaged[position] = value
    try:
        records = Decoder().decode(bytes(damaged), "x")
    except BadIpfixError:
        return
    assert all(each.octets >= 0 and each.dscp < 64 and len(each.destination) in (4, 16) for each in records)


def test_the_longest_prefix_wins():
    table = PrefixTable({("A",): ("0.0.0.0/0", "fd00::/16"), ("B",): ("10.1.0.0/16",)})
    found = [table.owners(socket.inet_aton(each)) for each in ("10.1.2.3", "10.2.0.0")]
    assert found == [("B",), ("A",)] and table.owners(bytes(16)) is None


def test_a_long_flow_counts_at_its_own_rate_until_its_next_record_is_due():
    traffic = FlowTraffic(window=10)
    traffic.add(record(60_000, seconds=60), "edge", FLOW, 0)
    assert [traffic.rates(None, now) for now in (1, 59, 61)] == [{FLOW: 8000}, {FLOW: 8000}, {}]


def test_each_interface_s_flows_are_scaled_to_its_counter():
    traffic, other = FlowTraffic(window=10), (2, "default")
    traffic.add(record(10_000), "lossy", FLOW, 0)
    traffic.add(record(10_000), "lossy", None, 0)
    traffic.add(record(10_000), "boastful", other, 0)
    assert traffic.rates({"lossy": 32_000, "boastful": 4000}, 1) == {FLOW: 16_000, other: 4000}
    assert not traffic.add(record(2**64), "lossy", FLOW, 0)


@pytest.fixture
async def collector(network):
    port = free_port()
    network.describe(["AB"], demand={"counters": False, "interval_s": 0.1})
    network["A"].settings["demand"]["ipfix"] = {"listen": f"127.0.0.1:{port}", "window_s": 60}
    await network.up()
    await network.settled()
    return "127.0.0.1", port


async def test_hostile_packets_are_counted_and_dropped(network, collector):
    huge = message(template([(12, 4), (1, 8)]), (256, b"\x0a\0\2\x09" + b"\xff" * 8))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as exporter:
        for packet in (b"junk", message(template([(1, 0)])), huge):
            exporter.sendto(packet, collector)
    counts = network["A"].bus.ipfix_counts
    await eventually(
        lambda: (counts.value.get("malformed"), counts.value.get("absurd")) == (2, 1), "the counts"
    )
    assert network["A"].bus.flow_rates.value == {}


def capture(path, flows):
    """A pcap file with 4,000 packets of 1,000 IP bytes for each destination and DSCP."""
    frames = []
    for number in range(4000):
        for destination, dscp in flows:
            udp = struct.pack("!HHHH", 5000, 6000 + dscp, 8, 0)
            if ":" in destination:
                addresses = b"".join(
                    socket.inet_pton(socket.AF_INET6, each) for each in ("fd00:1::2", destination)
                )
                ip, kind = struct.pack("!IHBB", 6 << 28 | dscp << 22, 960, 17, 64) + addresses, 0x86DD
            else:
                addresses = socket.inet_aton("10.0.1.2") + socket.inet_aton(destination)
                ip, kind = struct.pack("!BBHIBBH", 0x45, dscp << 2, 1000, 0, 64, 17, 0) + addresses, 0x800
            frame = bytes(12) + kind.to_bytes(2) + (ip + udp).ljust(1000, b"\0")
            frames.append(
                struct.pack("<IIII", int(time.time()), number * 100, len(frame), len(frame)) + frame
            )
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(frames))


@pytest.mark.parametrize("sampling", [1, 4])
async def test_records_from_softflowd_become_demand(network, collector, sampling):
    softflowd, a = require_program("softflowd"), network["A"]
    # Three flows, so that taking every fourth packet takes as many of each.
    capture(network.directory / "in.pcap", [("10.0.2.9", 46), ("fd00:2::9", 0), ("198.51.100.1", 0)])
    arguments = [
        "-r",
        "in.pcap",
        "-n",
        "{}:{}".format(*collector),
        "-v",
        "10",
        "-6",
        "-d",
        "-s",
        str(sampling),
    ]
    exporter = await asyncio.create_subprocess_exec(
        softflowd,
        *arguments,
        "-c",
        "none",
        "-p",
        "pid",
        cwd=network.directory,
        stdout=asyncio.subprocess.DEVNULL,
    )
    assert await exporter.wait() == 0
    await eventually(lambda: a.bus.ipfix_counts.value.get("accepted"), "the records")

    # The router's counters say that half of the records were lost. A third of the traffic has no egress.
    sampled = 8 * 3 * 4000 * 1014 / 60
    a.bus.received_bps.publish = lambda _: None
    a.bus.received_bps.value = {"edge": int(2 * sampled)}
    expected = {
        (router_key("B"), name): pytest.approx(2 * sampled / 3, rel=0.02) for name in ("realtime", "default")
    }
    await eventually(lambda: a.bus.flow_rates.value == expected, "the corrected rates")
    await eventually(lambda: a.route("B", "realtime").demand_bps > sampled / 2, "the demand to be placed")

    a.bus.received_bps.value = None
    expected = {key: pytest.approx(sampled / 3, rel=0.12) for key in expected}
    await eventually(lambda: a.bus.flow_rates.value == expected, "the rates as sampled")
