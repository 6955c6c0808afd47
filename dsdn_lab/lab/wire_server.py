"""The process that gives a lab's links their delay and loss. No packet passes through Python.

A line on its socket has it read the records of wires.py. It answers when the links are as they say.
"""

import contextlib
import ctypes
import mmap
import os
import socket
import socketserver
import sys
import threading
import time
from pathlib import Path

from dsdn_core.errors import OperationError
from dsdn_lab.lab import namespaces, priority, wires
from dsdn_lab.lab.ports import Port
from dsdn_lab.lab.state import Lab, find_lab
from dsdn_router.ebpf.libbpf import BpfObject

_OBJECT_FILE = Path(__file__).with_name("wire.bpf.o")
_LIBRARY = Path(__file__).with_name("libdelay_line.so")
# Packets wait here only until the delay line next wakes.
_RING_BYTES = 32 << 20
# Ahead of the routers' link probes, to which a wire that waits for the processor would be a dead one.
_REAL_TIME_PRIORITY = 50
_POLL_S = 0.005


class _Shared(ctypes.Structure):
    """`struct wire` of native/wire.h."""

    _fields_ = tuple((name, ctypes.c_uint64) for name in ("loss", "wanted_ns", "delay_ns", "held"))


class Wires:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._ends = [end for link in lab.links for end in link.ends]
        count, processors = len(self._ends), os.sysconf("SC_NPROCESSORS_CONF")
        self._bpf = BpfObject(
            _OBJECT_FILE, None, {"wires": count, "parcels": processors, "ring": _RING_BYTES}
        )
        layout = _Shared * count
        self._shared = layout.from_buffer(mmap.mmap(self._bpf.maps["wires"].fd, ctypes.sizeof(layout)))
        self._turn = threading.Lock()
        self._sockets, self._indexes = (ctypes.c_int * count)(), (ctypes.c_int * count)()
        for number, end in enumerate(self._ends):
            namespace = lab.router(end.router).namespace
            self._sockets[number] = namespaces.socket_in(
                namespace, socket.AF_PACKET, socket.SOCK_RAW
            ).detach()
            with contextlib.closing(Port(namespace, end.interface)) as port:
                self._indexes[number] = port.index
                port.run_on_egress(self._bpf.programs["lab_wire"].fd, number)

    def carry(self) -> None:
        """Gives this thread to the delay line, for good."""
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_REAL_TIME_PRIORITY))
        except OSError as error:
            print(f"no real-time priority ({error.strerror}): delays will vary under load", flush=True)
            priority.favour()
        ring = self._bpf.maps["ring"].fd, ctypes.c_size_t(_RING_BYTES)
        ports = self._shared, self._sockets, self._indexes, len(self._ends)
        code = ctypes.CDLL(str(_LIBRARY)).carry(*ring, *ports)
        raise OSError(code, os.strerror(code))

    def apply(self) -> None:
        with self._turn:
            for end, shared in zip(self._ends, self._shared, strict=True):
                wire = wires.leaving(self._lab, end)
                shared.loss = round(wire.loss_percent / 100 * 2**32)
                shared.wanted_ns = round(wire.delay_ms * 10**6)
        while any(shared.delay_ns != shared.wanted_ns for shared in self._shared):
            time.sleep(_POLL_S)


def serve(lab: Lab) -> None:
    carried = Wires(lab)

    class Handler(socketserver.StreamRequestHandler):
        def handle(self) -> None:
            if self.rfile.readline():
                carried.apply()
                with contextlib.suppress(ConnectionError):
                    self.wfile.write(wires.APPLIED)

    server = socketserver.ThreadingUnixStreamServer(str(lab.path(f"{wires.STEM}.sock")), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    carried.carry()


if __name__ == "__main__":
    try:
        serve(find_lab(sys.argv[1]))
    except (OSError, OperationError) as error:
        sys.exit(str(error))
