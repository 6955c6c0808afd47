"""What outlives an agent: a router's box, its cables, and the reliable streams that cross them."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.local import Rates
from dsdn_agent.policy.stored import StoredPolicies
from dsdn_agent.statedb.state_file import StoredState
from dsdn_agent.trust.stored import StoredTrust
from dsdn_core.proto.exchange_pb2 import Frame
from dsdn_sim.clock import Clock
from dsdn_sim.dst.router import Router

# Every link has the same addresses, as link-local ones may.
ADDRESS = "fe80::1"
CAPACITY_BPS = 10**9
FORBIDDEN_TAG = "satellite"
_FIRST_RETRY = 0.2
_LONGEST_RETRY = 3.2


class Listener(Protocol):
    """An agent, as its cables see it."""

    def hello_arrived(self, plug: "Plug", datagram: bytes) -> None: ...

    def dial_arrived(self, plug: "Plug", socket: "Socket", frame: Frame | None) -> None: ...

    def carrier_changed(self) -> None: ...


class Box:
    def __init__(self, clock: Clock, config: AgentConfig) -> None:
        self.name = config.router_id
        self.clock = clock
        self.config = config
        self.prefix = str(config.prefixes.static[0])
        self.plugs: dict[str, Plug] = {}
        self.router = Router(clock)
        self.demand: Rates = {}
        # If so, the agent learns of demand and foreign traffic from these counters, by next hop or interface.
        self.measures = False
        self.octets: Counter[int | str] = Counter()
        self.counted_at = 0.0
        self.disk: StoredState | None = None
        self.trust_disk = StoredTrust()
        self.policy_disk = StoredPolicies()
        self.listener: Listener | None = None
        # Each counts the faults in force.
        self.solver_stopped = self.solver_slow = self.busy = 0

    def carrier_changed(self) -> None:
        if self.listener:
            self.listener.carrier_changed()


@dataclass(eq=False)
class Plug:
    """One end of a cable, and what happens to all that is sent from it."""

    node: Box
    interface: str
    delay: float
    far: "Plug" = field(init=False, repr=False)
    foreign_bps: int = 0
    # Each counts the faults in force, so that they may overlap.
    cut: int = 0
    silent: int = 0
    lossy: int = 0
    slow: int = 0
    # Flow control holds back what is flooded from here.
    pushed_back: int = 0
    # The forwarder drops what it should switch onto this cable, though its FIB is right.
    drops_transit: int = 0

    @property
    def carrier(self) -> bool:
        return not (self.cut or self.far.cut)

    @property
    def passes(self) -> bool:
        return not (self.cut or self.silent or self.far.cut)

    @property
    def works(self) -> bool:
        return self.passes and self.far.passes

    @property
    def is_forbidden(self) -> bool:
        """To traffic under the strict policy, if there is one."""
        return any(
            FORBIDDEN_TAG in end.node.config.interfaces[end.interface].tags for end in (self, self.far)
        )

    def crossing(self, clock: Clock) -> float | None:
        """How long one packet takes, or None if it is lost."""
        if not self.passes or (self.lossy and clock.chance(0.4)):
            return None
        return self.delay + clock.jitter(0.5) if self.slow else self.delay

    def __str__(self) -> str:
        return f"{self.node.name}:{self.interface}"


class Socket:
    """One end of a stream. Frames arrive in order or not yet; None is the end."""

    def __init__(self, clock: Clock, plug: Plug, far: "Socket | None" = None) -> None:
        self.far: Socket = far or Socket(clock, plug.far, self)
        self.reader: Callable[[Socket, Frame | None], None] | None = None
        self.closed = False
        self._clock = clock
        self._plug = plug
        self._unsent: deque[Frame | None] = deque()

    def send(self, frame: Frame | None) -> None:
        self._unsent.append(frame)
        if len(self._unsent) == 1:
            self._transmit(_FIRST_RETRY)

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.send(None)

    def _transmit(self, retry: float) -> None:
        if self.far.closed:
            return
        if (delay := self._plug.crossing(self._clock)) is not None:
            self._clock.after(delay, self._arrive, len(self._unsent))
        else:
            self._clock.after(retry, self._transmit, min(2 * retry, _LONGEST_RETRY))

    def _arrive(self, count: int) -> None:
        frames = [self._unsent.popleft() for _ in range(count)]
        if self._unsent:
            self._transmit(_FIRST_RETRY)
        for frame in frames:
            if self.far.reader and not self.far.closed:
                self.far.reader(self.far, frame)
