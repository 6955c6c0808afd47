"""Keeps our veth, and the programs on it, as they must be."""

import contextlib
from collections.abc import Iterator

import structlog

from dsdn_router.alarms import Alarm
from dsdn_router.ebpf.programs import Programs
from dsdn_router.kernel import device, links, netlink
from dsdn_router.kernel.ports import Ports

log = structlog.get_logger()


class OwnDevice:
    def __init__(self, programs: Programs) -> None:
        self.indexes = device.create()
        # Why the last repair failed, if it did.
        self.problem = ""
        self._programs = programs
        self._mtu = 0

    def among(self, events: list[netlink.Message]) -> list[netlink.Message]:
        return [each for each in events if links.subject_of(each) == self.indexes.ifindex]

    def fit(self, mtu: int) -> None:
        """The kernel sizes TCP's segments by this MTU, and sees to packets that no link could take."""
        if mtu not in (0, self._mtu):
            # The device may just have been removed, and its event will bring it back.
            with contextlib.suppress(OSError):
                device.set_mtu(self.indexes, mtu)
                self._mtu = mtu

    def restore(self, ports: Ports) -> bool:
        """Returns whether it had been changed, and so may have lost its routes."""
        self.problem = ""
        if not (damage := device.damage(self.indexes, ports.own, self._mtu)):
            return False
        try:
            self.indexes, self._mtu = device.create(), 0
            self._programs.attach_to_device(self.indexes)
        except OSError as error:
            self.problem = str(error.strerror)
            return False
        log.warning("another tool had changed our device; restored", device=device.NAME, change=damage)
        return True

    def restore_programs(self) -> None:
        try:
            if not self.problem and self._programs.attach_to_device(self.indexes):
                log.warning("another tool had disturbed our tc filter; restored", interface=device.NAME)
        except OSError as error:
            self.problem = str(error.strerror)

    def alarms(self) -> Iterator[Alarm]:
        if self.problem:
            cause = f"cannot restore {device.NAME} ({self.problem}), so nothing enters dSDN"
            yield Alarm("device", device.NAME, cause, f"delete {device.NAME}, and the router makes it anew")
