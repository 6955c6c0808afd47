"""The routers whose hellos arrive on an interface and bring no working adjacency, and what to tell people."""

from dataclasses import dataclass

from dsdn_agent.model.local import Caller, Peer

# An adjacency forms, and an agent restarts, in less time.
PATIENCE_SECONDS = 2.0
# Anyone on the link can send a hello, under any number of names.
MOST_CALLERS = 4


@dataclass
class _Heard:
    caller: Caller
    first_at: float
    last_at: float
    until: float


class Callers:
    def __init__(self, router: str) -> None:
        # Why the last dial failed, and what a handshake of our own then found.
        self.dial_error = self.diagnosis = ""
        self._router = router
        self._heard: dict[tuple[str, str], _Heard] = {}

    def heard(self, caller: Caller, hold: float, now: float) -> None:
        self._expire(now)
        key = caller.router, caller.interface
        if known := self._heard.get(key):
            known.caller, known.last_at, known.until = caller, now, now + hold
        elif len(self._heard) < MOST_CALLERS:
            self._heard[key] = _Heard(caller, now, now, now + hold)

    def joined(self, router: str, interface: str) -> None:
        """It is our neighbour, with hellos both ways and a stream."""
        if self._heard.pop((router, interface), None):
            self.dial_error = self.diagnosis = ""

    def clear(self) -> None:
        self._heard.clear()
        self.dial_error = self.diagnosis = ""

    def fault(self, neighbor: Peer | None, now: float) -> tuple[str, Caller | None]:
        """What is wrong, and the caller that a handshake could say more about. `neighbor` is alive."""
        if not self._heard:
            return "", None
        self._expire(now)
        lasting = [
            each.caller for each in self._heard.values() if each.last_at - each.first_at >= PATIENCE_SECONDS
        ]
        if not lasting:
            return "", None
        if any(each.router == self._router for each in lasting):
            return (
                "duplicate router id: the neighbour has ours; give one of the two another `router_id`",
                None,
            )
        ends = sorted({each[:2] for each in lasting} | ({neighbor[:2]} if neighbor else set()))
        if len(ends) > 1:
            names = ", ".join(f"{router} ({interface})" for router, interface in ends)
            return (
                f"too many routers share this segment: {names}; links are point to point, so give each pair "
                "a VLAN, or put the interface in `ignore_interfaces`"
            ), None
        why = (
            self.diagnosis or self.dial_error or "it does not hear ours; look for a filter or a one-way fault"
        )
        return f"hellos arrive from {lasting[0].router}, but {why}", lasting[0]

    def _expire(self, now: float) -> None:
        self._heard = {key: each for key, each in self._heard.items() if now < each.until}
        if not self._heard:
            self.dial_error = self.diagnosis = ""
