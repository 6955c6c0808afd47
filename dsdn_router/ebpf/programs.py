"""Which program is attached where."""

import errno
import os
from collections.abc import Callable, Iterable, Iterator, Set

import structlog

from dsdn_router.alarms import Alarm
from dsdn_router.ebpf import libbpf
from dsdn_router.ebpf.libbpf import BpfObject, Program
from dsdn_router.kernel import device, filters
from dsdn_router.kernel.device import Device
from dsdn_router.kernel.filters import EGRESS, INGRESS, Filter
from dsdn_router.kernel.links import Link
from dsdn_router.kernel.ports import Ports

# Our filter's place among any others on the same interface. On our own device it is ahead of where the
# first release puts its programs, so that it goes on working while a router returns to that release.
_ON_A_PORT, _ON_OUR_DEVICE = 9340, 9339
# With this program the first release steered the router's own packets.
_RETIRED = "dsdn_egress"

log = structlog.get_logger()


class Programs:
    def __init__(self, loaded: BpfObject, accepts_labels: Callable[[str], bool]) -> None:
        self._accepts_labels = accepts_labels
        self._no_labels = loaded.programs["dsdn_no_labels"]
        self._on_ethernet = loaded.programs["dsdn_ingress"]
        self._on_ip_only = loaded.programs["dsdn_ip_ingress"]
        self._admit = loaded.programs["dsdn_admit"]
        self._forward = loaded.programs["dsdn_forward"]
        self._attached: dict[int, Program | None] = {}
        self._doubted: set[int] = set()
        # By interface index: why our program is not there, and another tool's filter that comes before it.
        self._failures: dict[int, str] = {}
        self._ahead: dict[int, Filter] = {}

    @property
    def has_failed(self) -> bool:
        return bool(self._failures)

    def distrust(self, indexes: Iterable[int] | None) -> None:
        """The filters of these interfaces, or of all, may have changed."""
        self._doubted.update(self._attached if indexes is None else indexes)

    def attach_to_device(self, on: Device) -> bool:
        """Returns whether anything had to change."""
        try:
            changed = _take_over(on.ifindex, EGRESS, self._admit)
            if any(each.program_id == self._admit.id for each in filters.on(on.ifindex, INGRESS)):
                # An `ingress` qdisc has taken the place of ours, and takes egress filters for its own.
                filters.remove_all(on.ifindex)
                changed = _take_over(on.ifindex, EGRESS, self._admit)
            changed |= _take_over(on.end_ifindex, INGRESS, self._forward)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EOPNOTSUPP):
                raise
            needs = "CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF"
            raise OSError(error.errno, f"Linux {os.uname().release} lacks one of {needs}") from None
        # The first release puts its programs on every Ethernet device that it finds.
        _remove_ours(on.ifindex, INGRESS)
        _remove_ours(on.end_ifindex, EGRESS, _RETIRED)
        return changed

    def attach_to_ports(self, ports: Ports) -> None:
        """Looks only at those that are new, in doubt or in a new role."""
        doubted, self._doubted = self._doubted, set()
        before, self._attached, self._failures = self._attached, {}, {}
        for link in ports.links:
            index, program = link.interface.ifindex, self._program_for(link, ports)
            is_known = index in before and before[index] == program
            try:
                if (index in doubted or not is_known) and self._attach_to_port(link, program) and is_known:
                    log.warning("another tool had disturbed our tc filter; restored", interface=link.name)
                self._attached[index] = program
            except OSError as error:
                if error.errno != errno.ENODEV:
                    self._failures[index] = str(error.strerror)

    def alarms(self, ports: Ports, core: Set[str]) -> Iterator[Alarm]:
        for index, link in ports.forwarded.items():
            look = f"see `tc filter show dev {link.name} ingress`"
            if reason := self._failures.get(index):
                cause = f"cannot attach the forwarder to {link.name} ({reason}), so it switches no labels"
                remedy = f"{look}, and remove what is in the way or list the port in `ignore_interfaces`"
                yield Alarm(
                    "not-attached", link.name, cause, remedy, "MAJOR" if link.name in core else "WARNING"
                )
            elif (other := self._ahead.get(index)) and link.name in core:
                cause = (
                    f"another tool's {other.kind} filter sees {link.name}'s labels first, and may take them"
                )
                yield Alarm("filter-ahead", link.name, cause, f"{look}, and free priority 1", "WARNING")
            if link.name in core and (hook := _earlier_hook(link)):
                cause = f"another tool's {hook} program sees {link.name}'s labels first, and may take them"
                remedy = f"see `bpftool net show dev {link.name}`, and detach it if paths fail"
                yield Alarm("program-ahead", link.name, cause, remedy, "WARNING")

    def _attach_to_port(self, link: Link, program: Program | None) -> bool:
        index = link.interface.ifindex
        self._ahead.pop(index, None)
        if program is None:
            detach_from([index])
            return False
        found = list(filters.on(index, INGRESS))
        carriers = (filters.MPLS,) if link.is_ethernet else (filters.IPV4, filters.IPV6)
        others = [each for each in found if not each.is_ours]
        rivals = [each for each in others if each.protocol in (filters.ANY_PROTOCOL, *carriers)]
        priority = _priority_before(rivals, {each.priority for each in others})
        if rivals and rivals[0].priority < priority:
            self._ahead[index] = rivals[0]
        changed = _place(index, INGRESS, program, priority, found)
        _remove_ours(index, EGRESS, _RETIRED)
        return changed

    def _program_for(self, link: Link, ports: Ports) -> Program | None:
        if link.interface.ifindex not in ports.forwarded:
            return None
        if not self._accepts_labels(link.name):
            return self._no_labels
        return self._on_ethernet if link.is_ethernet else self._on_ip_only


def detach_from(indexes: Iterable[int]) -> None:
    for index in indexes:
        _remove_ours(index, INGRESS)
        _remove_ours(index, EGRESS)


def _earlier_hook(link: Link) -> str:
    """These run before any tc filter."""
    if link.has_xdp_program:
        return "XDP"
    return "tcx" if libbpf.has_tcx_program(link.interface.ifindex) else ""


def _priority_before(rivals: list[Filter], taken: Set[int]) -> int:
    """A free one that is ahead of as many as can be. Our program leaves all but labels to later filters."""
    for limit in [*(each.priority - 1 for each in rivals), _ON_A_PORT]:
        for priority in range(min(limit, _ON_A_PORT), 0, -1):
            if priority not in taken:
                return priority
    return _ON_A_PORT


def _take_over(index: int, direction: int, program: Program) -> bool:
    """On our own device, nothing may come first."""
    found = list(filters.on(index, direction))
    if any(not each.is_ours and each.priority <= _ON_OUR_DEVICE for each in found):
        log.warning("removing other tools' tc filters", device=device.NAME)
        filters.remove_all(index)
        found = []
    return _place(index, direction, program, _ON_OUR_DEVICE, found)


def _place(index: int, direction: int, program: Program, priority: int, found: list[Filter]) -> bool:
    """The new filter is there before an old one goes."""
    is_missing = not any((each.priority, each.program_id) == (priority, program.id) for each in found)
    if is_missing:
        libbpf.attach(index, direction, program, priority)
    for each in found:
        if each.is_ours and each.priority != priority:
            filters.remove(index, direction, each)
    return is_missing


def _remove_ours(index: int, direction: int, name: str = "") -> None:
    for each in list(filters.on(index, direction)):
        if each.is_ours and each.name.startswith(name):
            filters.remove(index, direction, each)
