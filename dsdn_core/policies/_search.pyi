from collections.abc import Sequence

class Terrain:
    def __init__(
        self, routers: int, links: Sequence[tuple[int, int, int, int, int]], no_transit: Sequence[int], /
    ) -> None: ...
    def without(self, links: Sequence[int], no_transit: Sequence[int], /) -> Terrain: ...

class Walk:
    def __init__(
        self,
        terrain: Terrain,
        source: int,
        stops: Sequence[Sequence[int]],
        max_hops: int,
        max_delay: int | None,
        most_steps: int,
        most_rivals: int,
    ) -> None: ...
    def next(self) -> tuple[int, list[int]] | None: ...
    @property
    def is_finished(self) -> bool: ...
