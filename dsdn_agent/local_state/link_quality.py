"""Each link's delay, loss and real MTU, from the router's probes. They are damped here and nowhere else."""

import statistics
from collections import deque
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from dsdn_agent.model.nsu import LinkQuality
from dsdn_agent.pacing import NEVER

LOSS_LIMIT = 0.01
# A link is lossy once it has lost this many probes more than the limit allows (a CUSUM test).
# At 100 probes a second that takes 2 s at 5% and 8 s at 2%.
EXCESS_LOSSES = 8
# It is clean again after this long under a fifth of the limit, and twice as long after each relapse.
CLEAN_SECONDS = 10.0
LONGEST_CLEAN_SECONDS = 80.0
RELAPSE_SECONDS = 300.0
CLEAN_LOSS = LOSS_LIMIT / 5
# Less is not advertised, and nor is a change by less than this factor.
LEAST_LOSS = 0.002
LOSS_FACTOR = 2

# A new delay is advertised once so many samples in a row differ from the old one by this share.
# A small change must last longer, since jitter that has just begun looks the same.
DELAY_CHANGES = (6, 0.25), (12, 0.1)
LEAST_DELAY_CHANGE_US = 200
FLUCTUATION_SAMPLES = 30
# Even jitter spans three times the mean step from one sample to the next.
STEPS_IN_A_SPAN = 3


class Reading(NamedTuple):
    counted: int = 0
    lost: int = 0
    round_trip_us: int = 0
    mtu: int = 0


class _Interval(NamedTuple):
    at: float
    counted: int
    lost: int


class _Link:
    def __init__(self, first: Reading) -> None:
        self.quality = LinkQuality()
        self._last = first
        self._delays: deque[int] = deque(maxlen=FLUCTUATION_SAMPLES)
        self._intervals: deque[_Interval] = deque()
        # Since the loss was last within the limit.
        self._run = _Interval(0, 0, 0)
        self._clean_seconds = CLEAN_SECONDS
        self._cleared_at = -NEVER

    def update(self, reading: Reading, now: float) -> None:
        counted, lost = reading.counted - self._last.counted, reading.lost - self._last.lost
        self._last = reading
        self.quality = self.quality._replace(mtu=reading.mtu)
        if reading.round_trip_us and (counted or not self._delays):
            self._follow_delay(reading.round_trip_us // 2)
        # Counters fall when the router restarts.
        if counted > 0 and 0 <= lost <= counted:
            self._follow_loss(_Interval(now, counted, lost))

    def _follow_delay(self, delay_us: int) -> None:
        self._delays.append(max(1, delay_us))
        # A lasting change makes one step from sample to sample, and jitter makes many.
        steps = sum(abs(later - earlier) for earlier, later in pairwise(self._delays))
        fluctuation = STEPS_IN_A_SPAN * steps / FLUCTUATION_SAMPLES
        for samples, share in DELAY_CHANGES:
            latest, advertised = list(self._delays)[-samples:], self.quality.delay_us
            margin = max(LEAST_DELAY_CHANGE_US, share * advertised, fluctuation)
            if not advertised or min(latest) > advertised + margin or max(latest) < advertised - margin:
                self.quality = self.quality._replace(delay_us=statistics.median_low(latest))

    def _follow_loss(self, latest: _Interval) -> None:
        intervals, now, lossy = self._intervals, latest.at, self.quality.lossy
        self._run = _Interval(now, self._run.counted + latest.counted, self._run.lost + latest.lost)
        if lossy or self._run.lost <= LOSS_LIMIT * self._run.counted:
            self._run = _Interval(now, 0, 0)
        intervals.append(latest)
        while len(intervals) > 1 and intervals[1].at <= now - self._clean_seconds:
            intervals.popleft()
        loss = sum(each.lost for each in intervals) / sum(each.counted for each in intervals)
        is_whole = intervals[0].at <= now - self._clean_seconds

        if self._run.lost - LOSS_LIMIT * self._run.counted >= EXCESS_LOSSES:
            longer = min(2 * self._clean_seconds, LONGEST_CLEAN_SECONDS)
            self._clean_seconds = longer if now < self._cleared_at + RELAPSE_SECONDS else CLEAN_SECONDS
            self._advertise(self._run.lost / self._run.counted, lossy=True)
            intervals.clear()
        elif is_whole and lossy and loss <= CLEAN_LOSS:
            self._cleared_at = now
            self._advertise(0, lossy=False)
        # While the link is held out, the figure stays one that explains why.
        elif is_whole and (not lossy or loss > LOSS_LIMIT):
            advertised = self.quality.loss_ppm / 1e6
            if not advertised / LOSS_FACTOR < loss < advertised * LOSS_FACTOR:
                self._advertise(loss if loss >= LEAST_LOSS else 0, lossy)

    def _advertise(self, loss: float, lossy: bool) -> None:
        self.quality = self.quality._replace(loss_ppm=round(1e6 * float(f"{loss:.1g}")), lossy=lossy)


class QualityEstimator:
    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}

    def update(self, readings: Mapping[str, Reading], now: float) -> dict[str, LinkQuality]:
        self._links = {name: self._links.get(name) or _Link(each) for name, each in readings.items()}
        for name, link in self._links.items():
            link.update(readings[name], now)
        return {name: link.quality for name, link in self._links.items() if any(link.quality)}
