"""Sets up the probes of bpf/probes.h, and reads what they measure."""

import asyncio
import contextlib
import ctypes
import mmap
import os
import secrets
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import structlog

from dsdn_core import limits
from dsdn_router.ebpf.libbpf import BpfObject
from dsdn_router.ebpf.ticker import Ticker
from dsdn_router.forwarder import Interface
from dsdn_router.kernel import filters
from dsdn_router.link_probes import LinkProbes, ProbeReading, ProbeSettings, search_mtu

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
_ROUNDS_TO_WATCH_QUEUE = 30
_OUR_LABEL_BYTES = 4
_IPV6_AND_UDP_BYTES = 48
# eBPF can pad a packet to a little under 16 kB.
_LARGEST_PROBE = 15_000


class _Slot(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint32) for name in ("secret", "ifindex", *ProbeSettings._fields, "status")),
        *(
            (name, ctypes.c_uint32)
            for name in ("least_round_trip_us", "largest_size", "counted", "lost_halves")
        ),
        ("of_the_program", ctypes.c_uint32 * 9),
        ("round_trip_ns", ctypes.c_uint64),
        ("sent_ns", ctypes.c_uint64 * 128),
    )


@dataclass
class _Measured:
    # The slot's counters, and the drops of the port's queue, when they were last read.
    read: tuple[int, int]
    queue_drops: int | None = None
    rounds_since_loss: int = _ROUNDS_TO_WATCH_QUEUE
    counted: int = 0
    lost_halves: int = 0
    round_trip_us: int | None = None
    mtu: int | None = None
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
            ProbeSettings(*(getattr(slot, field) for field in ProbeSettings._fields))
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
            for field, value in settings._asdict().items():
                setattr(slot, field, value)
            if settings[:2] != before[:2]:
                # Other labels may mean another neighbour, of which nothing is known.
                slot.secret, slot.status = secrets.randbits(32) or 1, 0
        self._set_beat()
        self._changed()

    def reading(self, name: str) -> ProbeReading:
        index = self._interfaces[name].ifindex
        slot = self._slot(index)
        if not (slot and slot.out_label and slot.back_label):
            return ProbeReading()
        measured = self._measured[index]
        return ProbeReading(
            _STATUSES[slot.status % len(_STATUSES)],
            measured.round_trip_us,
            measured.mtu,
            measured.counted,
            measured.lost_halves // 2,
        )

    def mtu(self, interface: Interface) -> int:
        measured = self._measured.get(interface.ifindex)
        return min(interface.mtu, measured.mtu) if measured and measured.mtu else interface.mtu

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._ticker.news, self._on_news)
        self._set_beat()
        try:
            async with asyncio.TaskGroup() as searches:
                while True:
                    await asyncio.sleep(MEASURE_S)
                    for interface in self._interfaces.values():
                        if (slot := self._slot(interface.ifindex)) is not None:
                            self._measure(interface, slot)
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
        slot.ifindex = slot.out_label = slot.back_label = slot.status = 0
        if search := self._measured.pop(index).search:
            search.cancel()

    def _set_beat(self) -> None:
        intervals = (self._table[number].interval_ms for number in self.slots.values())
        self._ticker.set_interval(min(intervals, default=0))

    def _start_measuring(self, index: int) -> _Measured:
        slot = self._table[self.slots[index]]
        return _Measured((slot.counted, slot.lost_halves))

    def _measure(self, interface: Interface, slot: _Slot) -> None:
        measured = self._measured[interface.ifindex]
        measured.round_trip_us, slot.least_round_trip_us = slot.least_round_trip_us or None, 0
        before, measured.read = measured.read, (slot.counted, slot.lost_halves)
        counted, lost_halves = (
            (new - old) % (1 << 32) for old, new in zip(before, measured.read, strict=True)
        )
        # The queue is asked only while probes are lost, so the first such second cannot be judged.
        drops, measured.queue_drops = measured.queue_drops, None
        measured.rounds_since_loss = 0 if lost_halves else measured.rounds_since_loss + 1
        if measured.rounds_since_loss < _ROUNDS_TO_WATCH_QUEUE:
            measured.queue_drops = filters.queue_drops(interface.ifindex)
        if not lost_halves or drops == measured.queue_drops:
            measured.counted += counted
            measured.lost_halves += lost_halves

    def _check_mtu(self, interface: Interface, slot: _Slot, searches: asyncio.TaskGroup) -> None:
        """One probe of full size goes out each second. If it is not back by the next, a search begins."""
        measured = self._measured[interface.ifindex]
        if _STATUSES[slot.status % len(_STATUSES)] != "UP" or (
            measured.search and not measured.search.done()
        ):
            return
        if measured.mtu is None and slot.largest_size == _frame_size(interface, interface.mtu):
            self._send(interface, slot, interface.mtu, copies=1)
        else:
            measured.search = searches.create_task(self._search(interface, slot, measured))

    async def _search(self, interface: Interface, slot: _Slot, measured: _Measured) -> None:
        async def passes(mtu: int) -> bool:
            self._send(interface, slot, mtu, COPIES)
            await asyncio.sleep(slot.round_trip_ns / 1e9 + PATIENCE_S)
            return bool(slot.largest_size >= _frame_size(interface, mtu))

        drops = filters.queue_drops(interface.ifindex)
        found = await search_mtu(passes, min(interface.mtu, _LARGEST_PROBE))
        # A full queue may take small packets and refuse large ones.
        if found and found >= min(interface.mtu, _LARGEST_PROBE):
            self._set_mtu(interface, measured, None)
        elif found and drops == filters.queue_drops(interface.ifindex):
            self._set_mtu(interface, measured, found)
            await asyncio.sleep(SEARCH_AGAIN_S)

    def _set_mtu(self, interface: Interface, measured: _Measured, mtu: int | None) -> None:
        if mtu != measured.mtu:
            measured.mtu = mtu
            log.info("a link's real MTU has changed", interface=interface.name, mtu=mtu or interface.mtu)
            self._changed()

    def _send(self, interface: Interface, slot: _Slot, mtu: int, copies: int) -> None:
        slot.largest_size = 0
        for _ in range(copies):
            request = _REQUEST.pack(self.slots[interface.ifindex], _frame_size(interface, mtu))
            self._ticker.run_once(_ETHERNET + request)


def _frame_size(interface: Interface, mtu: int) -> int:
    """Of the frame that our forwarder is given, for one that fills `mtu` on the link."""
    outer = 0 if interface.mac else _IPV6_AND_UDP_BYTES
    return len(_ETHERNET) + _OUR_LABEL_BYTES + min(mtu, _LARGEST_PROBE) - outer
