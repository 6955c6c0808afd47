"""What the end-to-end tests share: labs from a few cables, commands in them, and a packet capture."""

import contextlib
import json
import os
import socket
import struct
import subprocess
import sys
from pathlib import Path

from dsdn_lab.bench.figures import small_network
from dsdn_lab.lab import namespaces
from dsdn_lab.lab.ports import ETH_P_ALL, ETH_P_MPLS
from dsdn_lab.lab.state import find_lab
from dsdn_topology.formats import to_yaml
from tests.support import DSDN, dsdn, require, require_program

UNSHAPED = 10**10
NOBODY = 65534
SO_RCVBUFFORCE = 33


def require_namespaces():
    require(namespaces.can_create(), "needs root, to make network namespaces")


def write_topology(directory, network, name="topology.yaml"):
    path = Path(directory, name)
    path.write_text(to_yaml(network), encoding="utf-8")
    return path


def cables(*rows, capacity=UNSHAPED):
    return small_network(rows, capacity)


def ok(*args, **options):
    result = dsdn(*args, **options)
    assert result.returncode == 0, f"dsdn {args}: {result.stdout}{result.stderr}"
    return result.stdout


def show(table, *args):
    return json.loads(ok("show", table, *args, "--json"))


def configure_frr(router, *lines):
    ok(
        "lab",
        "exec",
        router,
        "--",
        "vtysh",
        *(part for line in ("configure", *lines) for part in ("-c", line)),
    )


@contextlib.contextmanager
def lab_of(topology, *flags):
    ok("lab", "up", topology, *flags, timeout=600)
    with running_lab() as lab:
        yield lab


@contextlib.contextmanager
def running_lab():
    """The lab that has just been brought up. No process of it may crash, and it is taken down after."""
    try:
        lab = find_lab()
        yield lab
        for log in Path(lab.directory).rglob("*.log"):
            assert "Traceback" not in (text := log.read_text(errors="replace")), f"{log}: {text[-3000:]}"
    finally:
        ok("lab", "down")


def as_ordinary_user():
    """The command as `nobody`, who may still read an interpreter that lives in root's home."""
    if os.geteuid() != 0:
        return DSDN
    identity = [f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return [require_program("setpriv"), *identity, *reading, sys.executable, "-B", "-m", "dsdn_cli"]


def run_in(namespace, *command):
    """Quicker than `dsdn lab exec`, for tests that run many commands."""
    with namespaces.entered(namespace):
        return subprocess.run(command, capture_output=True, text=True, timeout=120)


def pings(namespace, address, *flags):
    return run_in(namespace, require_program("ping"), "-c", "1", "-W", "5", *flags, address).returncode == 0


class Capture:
    """The label stacks of the UDP data packets on one interface, for as long as the `with` block runs."""

    def __init__(self, lab, router, neighbor):
        [link] = lab.links_between(router, neighbor)
        interface = next(end.interface for end in link.ends if end.router == router)
        self._socket = namespaces.socket_in(lab.router(router).namespace, socket.AF_PACKET, socket.SOCK_RAW)
        # Link probes would fill a default buffer within a second.
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
        self._socket.bind((interface, ETH_P_ALL))
        self._socket.setblocking(False)
        # For each packet: its labels, top first, and the traffic-class bits of the top one.
        self.packets = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._socket, contextlib.suppress(BlockingIOError):
            while True:
                self._add(self._socket.recv(2048))

    @property
    def stacks(self):
        return {labels for labels, _ in self.packets}

    def _add(self, frame):
        entries, offset = [], 14
        ethertype = struct.unpack_from("!H", frame, 12)[0]
        while ethertype == ETH_P_MPLS and not (entries and entries[-1] & 0x100):
            entries += struct.unpack_from("!I", frame, offset)
            offset += 4
        # Hellos and path probes are IPv6, and the agents' echoes have a port of their own.
        is_udp = ethertype in (ETH_P_MPLS, 0x0800) and frame[offset] == 0x45 and frame[offset + 9] == 17
        if is_udp and struct.unpack_from("!H", frame, offset + 22)[0] != 9350:
            self.packets.append((tuple(e >> 12 for e in entries), entries[0] >> 9 & 7 if entries else None))


def traces_of(directory):
    """Whatever is left of the lab that lived in `directory`: files, mounts and processes."""
    found = [directory] if Path(directory).exists() else []
    found += [line for line in Path("/proc/mounts").read_text().splitlines() if directory in line]
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if os.fsencode(directory) in (process / "environ").read_bytes():
                found.append((process / "cmdline").read_text())
    return found
