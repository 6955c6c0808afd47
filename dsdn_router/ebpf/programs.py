"""Which program is attached where."""

import errno
import os
from collections.abc import Callable, Iterable

import structlog

from dsdn_router.ebpf import libbpf
from dsdn_router.ebpf.libbpf import EGRESS, INGRESS, ON_OUR_DEVICE, BpfObject
from dsdn_router.kernel.device import Device
from dsdn_router.kernel.links import Link
from dsdn_router.kernel.ports import Ports

log = structlog.get_logger()


class Programs:
    def __init__(self, loaded: BpfObject, accepts_labels: Callable[[str], bool]) -> None:
        self._accepts_labels = accepts_labels
        self._no_labels = loaded.pin_program("dsdn_no_labels")
        self._on_ethernet = loaded.pin_program("dsdn_ingress")
        self._on_ip_only = loaded.pin_program("dsdn_ip_ingress")
        self._admit = loaded.pin_program("dsdn_admit")
        self._forward = loaded.pin_program("dsdn_forward")
        self._attached: dict[int, int | None] = {}

    def attach_to_device(self, device: Device) -> None:
        try:
            libbpf.attach(device.ifindex, EGRESS, self._admit, ON_OUR_DEVICE)
            libbpf.attach(device.end_ifindex, INGRESS, self._forward, ON_OUR_DEVICE)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EOPNOTSUPP):
                raise
            needs = "CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF"
            raise OSError(error.errno, f"Linux {os.uname().release} lacks one of {needs}") from None
        # The first release puts its programs on every Ethernet device that it finds.
        detach_from((device.ifindex, device.end_ifindex))

    def attach_to_ports(self, ports: Ports) -> None:
        before, self._attached = self._attached, {}
        for link in ports.links:
            index, program = link.interface.ifindex, self._program_for(link, ports)
            try:
                if index not in before or before[index] != program:
                    _set_program(index, program)
                self._attached[index] = program
            except OSError as error:
                if error.errno != errno.ENODEV:
                    log.error(
                        "cannot attach the forwarder", interface=link.interface.name, cause=error.strerror
                    )

    def _program_for(self, link: Link, ports: Ports) -> int | None:
        if link.interface.ifindex not in ports.forwarded:
            return None
        if not self._accepts_labels(link.interface.name):
            return self._no_labels
        return self._on_ethernet if link.is_ethernet else self._on_ip_only


def detach_from(indexes: Iterable[int]) -> None:
    for index in indexes:
        _set_program(index, None)


def _set_program(index: int, program: int | None) -> None:
    if program is None:
        libbpf.detach(index, INGRESS)
    else:
        libbpf.attach(index, INGRESS, program)
    # The first release steered the router's own packets from there.
    libbpf.detach(index, EGRESS)
