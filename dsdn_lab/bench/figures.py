"""What a lab benchmark reports, and the little networks and labs that it runs on."""

import os
import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dsdn_lab.lab.plan import LabOptions
from dsdn_topology.network import Link, Network, Router

# Told what the benchmark is about to do.
Announce = Callable[[str], None]

# FRR's timers as the peer, and as the second peer.
BFD_INTERVALS_MS = 50, 10


@dataclass(frozen=True)
class Figure:
    key: str
    text: str
    unit: str
    samples: Sequence[float]
    # The same measure of the peer, in the same run.
    peer_samples: Sequence[float] = ()
    at_most: float | None = None
    at_least: float | None = None
    # Whether every trial must meet the bar, or only the median.
    every_trial: bool = False
    # Of the peer with other settings.
    second_peer_samples: Sequence[float] = ()

    def median(self, samples: Sequence[float]) -> float | None:
        return statistics.median(samples) if samples else None

    def worst(self, samples: Sequence[float]) -> float | None:
        return (max if self.at_least is None else min)(samples, default=None)

    @property
    def met(self) -> bool | None:
        value = self.worst(self.samples) if self.every_trial else self.median(self.samples)
        if value is None:
            return None
        if self.at_most is not None:
            return value <= self.at_most
        return None if self.at_least is None else value >= self.at_least

    def as_json(self) -> dict[str, Any]:
        def side(samples: Sequence[float]) -> dict[str, Any] | None:
            values = {"median": self.median(samples), "worst": self.worst(samples), "samples": list(samples)}
            return values if samples else None

        bar = {
            "at_most": self.at_most,
            "at_least": self.at_least,
            "every_trial": self.every_trial,
            "met": self.met,
        }
        return {
            "text": self.text,
            "unit": self.unit,
            "dsdn": side(self.samples),
            "peer": side(self.peer_samples),
            **({"second_peer": side(self.second_peer_samples)} if self.second_peer_samples else {}),
            **bar,
        }


def peak_megabytes(pid: int | None) -> float:
    """The most that a process has ever had resident."""
    [kibibytes] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kibibytes) * 1024 / 10**6


def dsdn_lab(*settings: str) -> LabOptions:
    return LabOptions(f"bench-{os.getpid()}", settings=settings)


def peer_lab(frr: bool) -> LabOptions:
    """The same namespaces, links, shaping and offloads, with FRR or with nothing."""
    return LabOptions(f"bench-{os.getpid()}-peer", frr=frr, dsdn=False)


def frr_lab(bfd_interval_ms: int, delays: bool) -> LabOptions:
    name = f"bench-{os.getpid()}-bfd{bfd_interval_ms}"
    return replace(peer_lab(frr=True), name=name, bfd_interval_ms=bfd_interval_ms, delays=delays)


def small_network(cables: Sequence[tuple[str, str, int]], capacity_bps: int) -> Network:
    """Each cable is two routers and a metric."""
    names = list(dict.fromkeys(name for cable in cables for name in cable[:2]))
    links: list[Link] = []
    for one, other, metric in cables:
        a, b = names.index(one), names.index(other)
        links += [
            Link(a, b, capacity_bps, metric, reverse=len(links) + 1),
            Link(b, a, capacity_bps, metric, reverse=len(links)),
        ]
    return Network("bench", tuple(map(Router, names)), tuple(links))
