"""The C++ kernel in native/. It takes problems in canonical order, and trusts what it is given."""

import enum
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from te_solver.problem import Column

class CancelledError(Exception): ...

class Cancellation:
    def cancel(self) -> None: ...
    def check(self) -> None: ...

class TreeCache: ...

class Network:
    def __init__(
        self,
        max_paths: Column,
        buckets: Column,
        max_hops: Column,
        drained: Column,
        router_keys: Column,
        sources: Column,
        targets: Column,
        capacities: Column,
        metrics: Column,
        link_keys: Column,
        sites: Sequence[Sequence[int]],
        /,
    ) -> None: ...

class Profiles:
    def __init__(self, delays_us: Column, /) -> None: ...
    def add(
        self, metrics: Column, is_open: Column, no_transit: Sequence[int], max_delay_us: int | None, /
    ) -> int: ...

class Solver:
    def __init__(
        self,
        network: Network,
        sources: Column,
        targets: Column,
        bps: Column,
        classes: Column,
        weights: Column,
        starts: Column,
        profiles: Profiles,
        profile_numbers: Column,
        threads: int,
        cancellation: Cancellation,
        /,
    ) -> None: ...
    def route(self, cache: TreeCache | None, most_hops: int, /) -> bool: ...
    def pin(self, flows: Column, hop_counts: Column, links: Column, /) -> None: ...
    def place_shortest(self, is_shortest: Column, /) -> None: ...
    def place_waterfill(self, headroom_ppm: int, /) -> None: ...
    def place_greedily(self, headroom_ppm: int, /) -> None: ...
    def place_at_rates(self, rates: Column, preferred: Column, limits: Column, total: Column, /) -> None: ...
    def place_as_planned(
        self, flows: Column, bps: Column, backup: Column, hop_counts: Column, links: Column, /
    ) -> None: ...
    def loads(self) -> list[int]: ...
    def flows(
        self, reached: bool, source: int | None, target_numbers: Column, link_numbers: Column, /
    ) -> tuple[NDArray[Any], ...]: ...
    def fingerprints(self) -> list[int]: ...

class Strategy(enum.Enum):
    SHORTEST = ...
    CAPACITY = ...
    K_SHORTEST = ...
    K_CAPACITY = ...

class Shortfall(enum.Enum):
    NONE = ...
    SHARES_RISK = ...
    TOO_LONG = ...
    NO_OTHER_WAY = ...

class WeightedPath:
    links: list[int]
    weight: int

class Detour:
    paths: list[WeightedPath]
    shortfall: Shortfall
    overflow: int

def plan_detours(
    network: Network,
    loads: Column,
    links_and_those_at_risk: Sequence[tuple[int, Sequence[int]]],
    strategy: Strategy,
    max_hops: int,
    threads: int,
    cancellation: Cancellation,
    /,
) -> list[Detour]: ...
