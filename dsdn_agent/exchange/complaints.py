"""What flooding has lately found wrong, for people."""

from dsdn_agent.exchange.origination import OUTBID_SECONDS
from dsdn_agent.pacing import NEVER

# A router with our id outbids us at least this often.
COMPLAINT_SECONDS = 1.2 * OUTBID_SECONDS


class Complaints:
    """The first of each culprit stands until that one is quiet, so a stream of them floods no log."""

    def __init__(self) -> None:
        self._standing: dict[str, tuple[float, str]] = {}

    def add(self, culprit: str, text: str, now: float) -> None:
        self._standing[culprit] = now + COMPLAINT_SECONDS, self._standing.get(culprit, (0, text))[1]

    def expire(self, now: float) -> None:
        if now >= self.deadline:
            self._standing = {culprit: each for culprit, each in self._standing.items() if now < each[0]}

    @property
    def deadline(self) -> float:
        return min(self._standing.values())[0] if self._standing else NEVER

    @property
    def texts(self) -> list[str]:
        return [text for _, text in self._standing.values()]
