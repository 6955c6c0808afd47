"""Things that happened, for people."""

from typing import NamedTuple


class Event(NamedTuple):
    kind: str
    text: str
    origin: str
    # On the monotonic clock.
    at: float
    # For a change of the view: the first view that holds it, and when its origin saw it.
    view_number: int | None = None
    originated_unix: float | None = None


class TimedEvent(NamedTuple):
    """An event in the journal. Times are in seconds, and None until their stage has ended."""

    number: int
    event: Event
    time_unix: float
    propagate: float | None = None
    compute: float | None = None
    program: float | None = None
    repair: float | None = None
    # It is from before the agent started.
    restored: bool = False
