"""Sets up the probes of bpf/probes.h, and reads what they measure."""

import asyncio
import contextlib
import ctypes
import mmap
import os
import secrets
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import structlog

from dsdn_core import limits
from dsdn_router.ebpf.libbpf import BpfObject
from dsdn_router.ebpf.ticker import Ticker
from dsdn_router.forwarder import Interface
from dsdn_router.kernel import queues
from dsdn_router.link_probes import LinkProbes, LossAccount, ProbeReading, ProbeSettings, Report, search_mtu

log = structlog.get_logger()

MEASURE_S = 1.0
# While a link passes less than it should, how often to find out how much.
SEARCH_AGAIN_S = 3.0
# At a fifth lost each way, all of these are lost twice in a thousand.
COPIES = 6
PATIENCE_S = 0.03

_STATUSES = "WAITING", "UP", "DOWN"
_ETHERNET = bytes.fromhex("025d00000000" * 2 + "8847")
# The three labels, which the program fills in, and then the slot and the size of `struct probe`.
_REQUEST = struct.Struct("=12x2xH20xI4x")
_ROUNDS_TO_WATCH_QUEUES = 100
_OUR_LABEL_BYTES = 4
_IPV6_AND_UDP_BYTES = 48
# eBPF can pad a packet to a little under 16 kB.
_LARGEST_PROBE = 15_000


class _Slot(ctypes.Structure):
    _fields_ = (
        *(
            (name, ctypes.c_uint32)
            for name in ("secret", "ifindex", *ProbeSettings._fields, "status", "mtu", "failures")
        ),
        *(
            (name, ctypes.c_uint32)
            for name in ("least_round_trip_us", "largest_size", "counted", "lost_halves")
        ),
        ("of_the_program", ctypes.c_uint32 * 14),
        ("round_trip_ns", ctypes.c_uint64),
        ("sent_ns", ctypes.c_uint64 * 128),
    )


@dataclass
class _Measured:
    # The slot's counters when they were last read.
    read: tuple[int, int]
    loss: LossAccount = field(default_factory=LossAccount)
    report: Report = field(default_factory=Report)
    search: asyncio.Task[None] | None = None


class EbpfLinkProbes(LinkProbes):
    """The slots are in a pinned map, so a restart keeps each link's settings and status."""

    def __init__(self, loaded: BpfObject, changed: Callable[[], None], notify: Callable[[], None]) -> None:
        """`changed` is called when `slots` or a link's MTU has changed, and `notify` for any other news."""
        self._changed, self._notify = changed, notify
        table = _Slot * (limits.MAX_LINKS + 1)
        self._table = table.from_buffer(mmap.mmap(loaded.maps["probed_links"].fd, ctypes.sizeof(table)))
        self._ticker = Ticker(loaded.programs["dsdn_probe"].fd, _ETHERNET + _REQUEST.pack(0, 0))
        self._interfaces: Mapping[str, Interface] = {}
        self._queues: Mapping[int, queues.Queue] | None = None
        self._rounds_since_loss = _ROUNDS_TO_WATCH_QUEUES
        # By interface index.
        self.slots = {each.ifindex: number for number, each in enumerate(self._table) if each.ifindex}
        self._measured = {index: self._start_measuring(index) for index in self.slots}

    def close(self) -> None:
        self._ticker.close()
        # The mapping goes with the last reference to it.
        del self._table

    def follow(self, interfaces: Mapping[str, Interface]) -> None:
        self._interfaces = interfaces
        for index in self.slots.keys() - {each.ifindex for each in interfaces.values()}:
            self._release(index)

    def settings(self, name: str) -> ProbeSettings:
        slot = self._slot(self._interfaces[name].ifindex)
        return (
            ProbeSettings(*(getattr(slot, each) for each in ProbeSettings._fields))
            if slot
            else ProbeSettings()
        )

    def configure(self, name: str, settings: ProbeSettings) -> None:
        index, before = self._interfaces[name].ifindex, self.settings(name)
        if settings == before:
            return
        if settings == ProbeSettings():
            self._release(index)
        else:
            slot = self._slot(index) or self._take(index)
            for key, value in settings._asdict().items():
                setattr(slot, key, value)
            if settings[:2] != before[:2]:
                # Other labels may mean another neighbour, of which nothing is known.
                slot.secret, slot.status, slot.mtu = secrets.randbits(32) or 1, 0, 0
        self._set_beat()
        self._changed()

    def reading(self, name: str) -> ProbeReading:
        index = self._interfaces[name].ifindex
        slot = self._slot(index)
        if not (slot and slot.out_label and slot.back_label):
            return ProbeReading()
        report = self._measured[index].report
        return ProbeReading(
            _STATUSES[slot.status % len(_STATUSES)],
            report.round_trip_us,
            slot.mtu or None,
            report.counted,
            report.lost,
            slot.failures,
        )

    def mtu(self, interface: Interface) -> int:
        slot = self._slot(interface.ifindex)
        return min(interface.mtu, slot.mtu) if slot and slot.mtu else interface.mtu

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._ticker.news, self._on_news)
        self._set_beat()
        try:
            async with asyncio.TaskGroup() as searches:
                while True:
                    await asyncio.sleep(MEASURE_S)
                    self._measure()
                    for interface in self._interfaces.values():
                        if (slot := self._slot(interface.ifindex)) is not None:
                            self._check_mtu(interface, slot, searches)
        finally:
            loop.remove_reader(self._ticker.news)

    def _on_news(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.eventfd_read(self._ticker.news)
        self._notify()

    def _slot(self, index: int) -> _Slot | None:
        return self._table[self.slots[index]] if index in self.slots else None

    def _take(self, index: int) -> _Slot:
        """The program stops at the first slot that was never used, so the lowest is taken."""
        free = set(range(1, len(self._table))).difference(self.slots.values())
        if not free:
            raise ValueError(f"at most {limits.MAX_LINKS} links can be probed")
        self.slots[index] = min(free)
        slot: _Slot = self._table[min(free)]
        slot.secret, slot.status, slot.round_trip_ns, slot.ifindex = 1, 0, 0, index
        self._measured[index] = self._start_measuring(index)
        return slot

    def _release(self, index: int) -> None:
        slot = self._table[self.slots.pop(index)]
        slot.ifindex = slot.out_label = slot.back_label = slot.status = slot.mtu = slot.failures = 0
        if search := self._measured.pop(index).search:
            search.cancel()

    def _set_beat(self) -> None:
        intervals = (self._table[number].interval_ms for number in self.slots.values())
        self._ticker.set_interval(min(intervals, default=0))

    def _start_measuring(self, index: int) -> _Measured:
        slot = self._table[self.slots[index]]
        return _Measured((slot.counted, slot.lost_halves))

    def _measure(self) -> None:
        changes = {}
        for index, measured in self._measured.items():
            slot = self._table[self.slots[index]]
            before, measured.read = measured.read, (slot.counted, slot.lost_halves)
            changes[index] = [(new - old) % (1 << 32) for old, new in zip(before, measured.read, strict=True)]
        # The queues are read only after a loss, so the first second with one cannot be judged.
        self._rounds_since_loss = (
            0 if any(lost for _, lost in changes.values()) else self._rounds_since_loss + 1
        )
        is_watching, earlier = self._rounds_since_loss < _ROUNDS_TO_WATCH_QUEUES, self._queues
        self._queues = queues.queues() if is_watching else None
        for index, (counted, lost_halves) in changes.items():
            measured, slot = self._measured[index], self._table[self.slots[index]]
            if earlier is not None and self._queues is not None:
                share = queues.dropped_share(earlier, self._queues, index, self.slots)
                measured.loss.add(counted, lost_halves / 2, share)
            elif not lost_halves:
                measured.loss.add(counted, 0, 0)
            round_trip_us, slot.least_round_trip_us = slot.least_round_trip_us or None, 0
            measured.report.update(round_trip_us, measured.loss, has_lost_lately=is_watching)

    def _check_mtu(self, interface: Interface, slot: _Slot, searches: asyncio.TaskGroup) -> None:
        """One probe of full size goes out each second. If it is not back by the next, a search begins."""
        measured = self._measured[interface.ifindex]
        if _STATUSES[slot.status % len(_STATUSES)] != "UP" or (
            measured.search and not measured.search.done()
        ):
            return
        if not slot.mtu and slot.largest_size == _frame_size(interface, interface.mtu):
            self._send(interface, slot, interface.mtu, copies=1)
        else:
            measured.search = searches.create_task(self._search(interface, slot))

    async def _search(self, interface: Interface, slot: _Slot) -> None:
        async def passes(mtu: int) -> bool:
            self._send(interface, slot, mtu, COPIES)
            await asyncio.sleep(slot.round_trip_ns / 1e9 + PATIENCE_S)
            return bool(slot.largest_size >= _frame_size(interface, mtu))

        most = min(interface.mtu, _LARGEST_PROBE)
        if (found := await search_mtu(passes, most)) is None:
            return
        if (mtu := found if found < most else 0) != slot.mtu:
            slot.mtu = mtu
            log.info("a link's real MTU has changed", interface=interface.name, mtu=mtu or interface.mtu)
            self._changed()
        if mtu:
            await asyncio.sleep(SEARCH_AGAIN_S)

    def _send(self, interface: Interface, slot: _Slot, mtu: int, copies: int) -> None:
        slot.largest_size = 0
        for _ in range(copies):
            request = _REQUEST.pack(self.slots[interface.ifindex], _frame_size(interface, mtu))
            self._ticker.run_once(_ETHERNET + request)


def _frame_size(interface: Interface, mtu: int) -> int:
    """Of the frame that our forwarder is given, for one that fills `mtu` on the link."""
    outer = 0 if interface.mac else _IPV6_AND_UDP_BYTES
    return len(_ETHERNET) + _OUR_LABEL_BYTES + min(mtu, _LARGEST_PROBE) - outer
