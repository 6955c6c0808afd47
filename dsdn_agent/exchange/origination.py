"""The sequence number of one part of our own NSU, and when to issue the next."""

from dsdn_agent.pacing import NEVER, TokenBucket

REFRESH_SECONDS = 300.0
MAX_SEQUENCE = (1 << 64) - 1
# Nothing can outbid the highest number, so every router lets such an NSU expire this soon.
LAST_SEQUENCE_LIFETIME = 5.0
# A restart takes an outbid or two. Only another router with our id keeps coming back for more.
OUTBID_BURST = 4
OUTBID_SECONDS = 10.0


class OwnPart:
    def __init__(self, sequence: int = 0) -> None:
        self.body = b""
        self.contested_at = -NEVER
        self._sequence = sequence
        self._due_at = NEVER
        self._quiet_until = -NEVER
        self._issues = TokenBucket(per_second=10, burst=10)
        self._outbids = TokenBucket(per_second=1 / OUTBID_SECONDS, burst=OUTBID_BURST)
        self._outbidding = False
        self._undecided = False

    def set_body(self, body: bytes | None) -> None:
        """With None nothing is issued, not even to outbid: an empty body would withdraw the old one."""
        self._undecided = body is None
        if body is not None and (body != self.body or self._due_at == NEVER):
            self.body, self._due_at = body, -NEVER

    def reissue(self, after_sequence: int = 0) -> None:
        self._sequence = max(self._sequence, after_sequence)
        if self._due_at < NEVER:
            self._due_at = -NEVER

    def outbid(self, sequence: int, lifetime: float, now: float) -> None:
        """The network holds an NSU in our name that is newer than ours. It is never adopted."""
        if sequence == MAX_SEQUENCE:
            self._start_over(lifetime, now)
            return
        self._sequence = max(self._sequence, sequence)
        if now < self._outbids.ready_at and not self._outbidding:
            self.contested_at = now
        self._outbidding = True
        self._due_at = min(self._due_at, self._outbids.ready_at)

    @property
    def due_at(self) -> float:
        return NEVER if self._undecided else max(self._due_at, self._issues.ready_at, self._quiet_until)

    def issue(self, now: float) -> int:
        """The sequence number of the NSU to send now."""
        self._issues.spend(now)
        if self._outbidding and now >= self._outbids.ready_at:
            self._outbids.spend(now)
        self._outbidding = False
        self._due_at = now + REFRESH_SECONDS
        self._sequence = sequence = self._sequence + 1
        if sequence == MAX_SEQUENCE:
            self._start_over(LAST_SEQUENCE_LIFETIME, now)
        return sequence

    def _start_over(self, lifetime: float, now: float) -> None:
        self._sequence = 0
        self._due_at = -NEVER
        self._quiet_until = now + lifetime + 0.1
