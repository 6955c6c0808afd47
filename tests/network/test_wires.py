"""Delay and loss on a lab's links, judged by frames between the two ports, with no daemon running."""

import asyncio
import dataclasses
import json
import os
import signal
import socket
import struct
import time

import pytest
from typer.testing import CliRunner

from dsdn_cli.commands.lab import lab_app
from dsdn_core.errors import InputError, OperationError
from dsdn_lab.lab import links, namespaces, plan, processes, startup, teardown, wires
from dsdn_lab.lab.plan import LabOptions
from dsdn_lab.lab.ports import ETH_P_MPLS
from tests.network.support import cables, require_namespaces, run_in
from tests.support import eventually, require_program

pytestmark = pytest.mark.lab

SO_TIMESTAMPNS, SO_RCVBUFFORCE = 35, 33
OWN_DELAY_MS = 3


@pytest.fixture(scope="module")
def lab(own_labs):
    """A – B is shaped, and B – C keeps its offloads."""
    require_namespaces()
    network = cables(("A", "B", 1), ("B", "C", 1))
    changed = [
        dataclasses.replace(link, delay_ms=OWN_DELAY_MS, capacity_bps=10**8 if number < 2 else 10**10)
        for number, link in enumerate(network.links)
    ]
    options = LabOptions(dsdn=False, delays=True)
    lab = asyncio.run(startup.up(dataclasses.replace(network, links=tuple(changed)), options))
    yield lab
    teardown.down(lab)


def command(*words):
    result = CliRunner().invoke(lab_app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


class Frames:
    """Numbered, labelled frames from one end of a link to the other."""

    def __init__(self, lab, near, far):
        self._sender, self._receiver = sockets = [
            namespaces.socket_in(lab.router(end.router).namespace, socket.AF_PACKET, socket.SOCK_RAW)
            for end in (near, far)
        ]
        for each, end in zip(sockets, (near, far), strict=True):
            each.bind((end.interface, ETH_P_MPLS))
        self._receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
        self._receiver.setblocking(False)
        self.sent, self.numbers, self.delays_ms = 0, [], []

    def send(self, count=1):
        for _ in range(count):
            header = b"\xff" * 12 + struct.pack("!HI", ETH_P_MPLS, 100 << 12 | 0x140)
            self._sender.send(header + struct.pack("Id", self.sent, time.time()))
            self.sent += 1

    async def until_the_last(self):
        def has_arrived():
            try:
                while True:
                    frame, [(_, _, stamp)], *_ = self._receiver.recvmsg(100, 100)
                    number, sent = struct.unpack_from("Id", frame, 18)
                    seconds, nanoseconds = struct.unpack("qq", stamp)
                    self.numbers.append(number)
                    self.delays_ms.append((seconds + nanoseconds / 1e9 - sent) * 1000)
            except BlockingIOError:
                return self.sent - 1 in self.numbers

        await eventually(has_arrived, "the last frame")


@pytest.fixture
async def frames(lab):
    yield Frames(lab, *lab.links[0].ends)
    await links.set_state(lab, lab.links, "up")


async def test_a_delay_comes_and_goes_by_degrees_and_keeps_every_packet_in_order(lab, frames):
    # A frame's delay can only be longer than the wire's, so each check holds on a busy machine.
    for delay_ms in (60, 0):
        started, change = time.monotonic(), wires.change(lab, lab.links[0].ends, delay_ms=delay_ms)
        changing = asyncio.create_task(change)
        while not changing.done():
            frames.send()
            await asyncio.sleep(0.001)
        await changing
        assert time.monotonic() - started > 4 * (60 - OWN_DELAY_MS) / 1000
        frames.send(20)
        await frames.until_the_last()
        assert delay_ms <= min(frames.delays_ms[-20:]) < delay_ms + 50
    assert frames.numbers == list(range(frames.sent))


async def test_loss_is_random_one_way_if_asked_and_no_drop_of_the_queue(lab, frames):
    back = Frames(lab, *lab.links[0].ends[::-1])
    await asyncio.to_thread(command, "link", "A", "B", "loss", "25%", "--one-way")
    [shown, _] = json.loads(command("status", "--json"))["links"]
    assert (shown["loss_percent"], shown["delay_ms"]) == ([25, 0], [OWN_DELAY_MS] * 2)
    for each in (frames, back):
        each.send(2000)
    await links.set_state(lab, lab.links, "up")
    for each in (frames, back):
        each.send(100)
        await each.until_the_last()
    lost = set(range(frames.sent)) - set(frames.numbers)
    # Six standard deviations each way.
    assert 380 < len(lost) < 620 and max(lost) < 2000
    assert 50 < sum(number + 1 in lost for number in lost) < 200
    assert len(back.numbers) == back.sent
    assert min(frames.delays_ms) >= OWN_DELAY_MS
    qdiscs = json.loads(run_in(lab.router("A").namespace, require_program("tc"), "-j", "-s", "qdisc").stdout)
    assert [each["drops"] for each in qdiscs if each["kind"] == "htb"] == [0]


async def test_a_delay_outlasts_a_drop_and_the_end_of_its_process(lab, frames):
    link = lab.links[0]
    await wires.change(lab, link.ends, delay_ms=20)
    await links.set_state(lab, [link], "drop", only_from="B")
    os.kill(processes.running_pid(lab.path(wires.STEM)), signal.SIGKILL)
    await eventually(lambda: not processes.running_pid(lab.path(wires.STEM)), "the process to end")
    await wires.change(lab, link.ends, loss_percent=0)
    frames.send()
    await frames.until_the_last()
    assert frames.delays_ms[0] >= 20
    assert links.state(lab, link) == "drop"


@pytest.mark.parametrize("number", [0, 1])
def test_tcp_crosses_a_delay_with_its_segments_and_checksums_left_to_the_port(lab, number):
    places = [(lab.router(end.router).namespace, end.interface) for end in lab.links[number].ends]
    for side, (namespace, port) in enumerate(places):
        run_in(
            namespace, require_program("ip"), "address", "add", f"192.0.2.{2 * number + side}/31", "dev", port
        )
    client, server = (namespaces.socket_in(place[0], socket.AF_INET, socket.SOCK_STREAM) for place in places)
    with client, server:
        server.bind((f"192.0.2.{2 * number + 1}", 0))
        server.listen()
        client.settimeout(20)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
        client.connect(server.getsockname())
        client.sendall(data := os.urandom(200_000))
        client.shutdown(socket.SHUT_WR)
        with server.accept()[0] as accepted, accepted.makefile("rb") as stream:
            accepted.settimeout(20)
            assert stream.read() == data
        # TCP would get through with single segments, by sending again what was lost.
        [sent_again] = struct.unpack_from("100xI", client.getsockopt(socket.SOL_TCP, socket.TCP_INFO, 104))
        assert sent_again < 10


@pytest.mark.parametrize("words", ["delay", "delay -5", "loss nan", "loss 101", "down 5"])
def test_a_wrong_amount_is_refused(words):
    with pytest.raises(InputError, match=f"`{words.split()[0]}` takes"):
        command("link", "A", "B", *words.split())


async def test_the_in_memory_lab_refuses_both(tmp_path):
    network, options = cables(("A", "B", 1)), LabOptions(forwarder="memory")
    lab = plan.lay_out(network, options, tmp_path)
    with pytest.raises(OperationError, match="no packets to delay or lose"):
        await wires.change(lab, lab.links[0].ends, loss_percent=1)
    with pytest.raises(InputError, match="--delays needs real packets"):
        plan.lay_out(network, dataclasses.replace(options, delays=True), tmp_path)
