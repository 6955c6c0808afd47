"""What the lab does to one end of a veth: carrier, offloads, and BPF filters.

pyroute2 cannot attach a classic program and is slow to import, so a cut talks to the kernel directly.
"""

import array
import contextlib
import fcntl
import os
import socket
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dsdn_lab.lab import namespaces

ETH_P_ALL = 0x0003
ETH_P_MPLS = 0x8847

_SIOCGIFFLAGS, _SIOCSIFFLAGS, _SIOCETHTOOL = 0x8913, 0x8914, 0x8946
_IFF_UP = 1
_ETHTOOL_STXCSUM, _ETHTOOL_STSO, _ETHTOOL_SGSO = 0x17, 0x1F, 0x24

_RTM_NEWQDISC, _RTM_NEWTFILTER, _RTM_DELTFILTER = 36, 44, 45
_NLM_F_REQUEST_ACK, _NLM_F_CREATE_NEW, _NLM_F_CREATE_OR_REPLACE = 0x5, 0x600, 0x500
_TCA_KIND, _TCA_OPTIONS = 1, 2
_TCA_BPF_CLASSID, _TCA_BPF_OPS_LEN, _TCA_BPF_OPS, _TCA_BPF_FD, _TCA_BPF_FLAGS = 3, 4, 5, 6, 8
_CLSACT_HANDLE, _CLSACT_PARENT, _CLSACT_EGRESS = 0xFFFF0000, 0xFFFFFFF1, 0xFFFFFFF3
_TC_ACT_SHOT = 2
# A drop comes first, so that it also loses what a delay holds.
_LAB_PRIORITY, _WIRE_PRIORITY = 1, 2


class Instruction(NamedTuple):
    """The kernel's `struct sock_filter`."""

    code: int
    value: int
    skip_if_true: int = 0
    skip_if_false: int = 0


def returning(value: int) -> Instruction:
    return Instruction(0x06, value)


class Packets(NamedTuple):
    received: int
    sent: int
    sent_octets: int


def packets(namespace: str, interface: str) -> Packets:
    with namespaces.entered(namespace):
        rows = map(str.split, Path("/proc/thread-self/net/dev").read_text().splitlines())
    [row] = (row for row in rows if row[0] == f"{interface}:")
    return Packets(int(row[2]), int(row[10]), int(row[9]))


class Port:
    """An interface in a namespace, opened ahead of time so that a change takes one system call."""

    def __init__(self, namespace: str, name: str) -> None:
        self._name = name.encode()
        with namespaces.entered(namespace):
            self.index = socket.if_nametoindex(name)
            self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)

    def close(self) -> None:
        self._socket.close()

    def set_up(self, up: bool) -> None:
        """Taking one end of a veth down takes the carrier from both, at one instant."""
        reply = fcntl.ioctl(self._socket, _SIOCGIFFLAGS, struct.pack("16s24x", self._name))
        flags = struct.unpack_from("16xH", reply)[0] & ~_IFF_UP | (_IFF_UP if up else 0)
        fcntl.ioctl(self._socket, _SIOCSIFFLAGS, struct.pack("16sH22x", self._name, flags))

    def disable_offloads(self) -> None:
        """A shaper must see packets as the wire would: one of 64 kB would hold a slow link for long."""
        for command in (_ETHTOOL_STXCSUM, _ETHTOOL_STSO, _ETHTOOL_SGSO):
            value = array.array("I", [command, 0])
            fcntl.ioctl(
                self._socket, _SIOCETHTOOL, struct.pack("16sP16x", self._name, value.buffer_info()[0])
            )

    def classify(self, qdisc: int, program: Sequence[Instruction]) -> None:
        """The program returns the id of a class of `qdisc`."""
        self._tc(_RTM_NEWTFILTER, qdisc, _filter_info(ETH_P_ALL), _bpf_filter(program, is_verdict=False))

    def start_dropping(self, ethertype: int = ETH_P_ALL) -> None:
        """Lose what leaves by this end, and keep the carrier."""
        self._add_clsact()
        drop = _bpf_filter([returning(_TC_ACT_SHOT)], is_verdict=True)
        self._tc(_RTM_NEWTFILTER, _CLSACT_EGRESS, _filter_info(ethertype), drop)

    def stop_dropping(self) -> None:
        # After a drop in one direction, the other end has no filter, and perhaps no place for one.
        with contextlib.suppress(FileNotFoundError):
            self._add_clsact()
            self._tc(_RTM_DELTFILTER, _CLSACT_EGRESS, _filter_info(0), b"")

    def run_on_egress(self, program_fd: int, class_id: int) -> None:
        """An eBPF program, in the place of any that this put there before. It can read `class_id`."""
        self._add_clsact()
        values = {_TCA_BPF_CLASSID: class_id, _TCA_BPF_FD: program_fd, _TCA_BPF_FLAGS: True}
        options = b"".join(_attribute(kind, struct.pack("I", value)) for kind, value in values.items())
        info = _filter_info(ETH_P_ALL, _WIRE_PRIORITY)
        self._tc(_RTM_NEWTFILTER, _CLSACT_EGRESS, info, _of_bpf(options), 1, _NLM_F_CREATE_OR_REPLACE)

    def _add_clsact(self) -> None:
        with contextlib.suppress(FileExistsError):
            self._tc(_RTM_NEWQDISC, _CLSACT_PARENT, 0, _attribute(_TCA_KIND, b"clsact\0"), _CLSACT_HANDLE)

    def _tc(
        self,
        kind: int,
        parent: int,
        info: int,
        attributes: bytes,
        handle: int = 0,
        making: int = _NLM_F_CREATE_NEW,
    ) -> None:
        body = struct.pack("4xiIII", self.index, handle, parent, info) + attributes
        flags = _NLM_F_REQUEST_ACK | (0 if kind == _RTM_DELTFILTER else making)
        self._socket.send(struct.pack("IHH8x", 16 + len(body), kind, flags) + body)
        if error := -struct.unpack_from("16xi", self._socket.recv(8192))[0]:
            raise OSError(error, f"tc on {self._name.decode()}: {os.strerror(error)}")


def _filter_info(ethertype: int, priority: int = _LAB_PRIORITY) -> int:
    return priority << 16 | socket.htons(ethertype)


def _bpf_filter(program: Sequence[Instruction], is_verdict: bool) -> bytes:
    code = b"".join(struct.pack("HBBI", i.code, i.skip_if_true, i.skip_if_false, i.value) for i in program)
    options = (
        _attribute(_TCA_BPF_OPS_LEN, struct.pack("H", len(program)))
        + _attribute(_TCA_BPF_OPS, code)
        + _attribute(_TCA_BPF_FLAGS, struct.pack("I", is_verdict))
    )
    return _of_bpf(options)


def _of_bpf(options: bytes) -> bytes:
    return _attribute(_TCA_KIND, b"bpf\0") + _attribute(_TCA_OPTIONS, options)


def _attribute(kind: int, payload: bytes) -> bytes:
    return struct.pack("HH", 4 + len(payload), kind) + payload + bytes(-len(payload) % 4)
