"""One failure under a probe of a packet each millisecond, and what the probe lost."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from dsdn_core.errors import OperationError
from dsdn_core.proto import debug_pb2
from dsdn_lab.bench.failures import Failure
from dsdn_lab.lab import frr, links, processes, traffic
from dsdn_lab.lab.agents import Agents
from dsdn_lab.lab.ports import packets
from dsdn_lab.lab.state import Lab, LabLink
from dsdn_lab.lab.traffic import Stream

Settle = Callable[[], Awaitable[None]]

_LEAD_IN_S = 0.15
_MOST_LEAD_INS = 100
# Several times any outage that either protocol should have.
_OUTAGE_WINDOW_S = 0.7


class Trial(NamedTuple):
    """A packet is a millisecond."""

    lost: int
    # From the cut to the last packet that was lost.
    back_after_ms: float
    lost_on_return: int


async def trial(lab: Lab, failure: Failure, fault: links.LinkState, settle: Settle) -> Trial:
    cut = [link for pair in failure.cut for link in lab.links_between(*pair)]
    async with traffic.playing(lab, [Stream(failure.source, failure.target)]) as probe:
        await wait_until_carrying(lab, cut)
        cut_at = probe.now()
        await links.set_state(lab, cut, fault)
        await asyncio.sleep(frr.QUIET_S if lab.frr else _OUTAGE_WINDOW_S)
        restored_at = probe.now()
        await links.set_state(lab, cut, "up")
        await settle()
    [outcome] = probe.outcomes
    # What was on its way counts, and what an earlier false alarm lost does not.
    window = cut_at - _LEAD_IN_S, restored_at
    last_loss = outcome.last_loss(*window) or cut_at
    return Trial(outcome.lost(*window), max(0, last_loss - cut_at) * 1000, outcome.lost(restored_at))


async def headless_trial(agents: Agents, failure: Failure, fault: links.LinkState) -> Trial:
    lab, headend = agents.lab, agents.lab.router(failure.source)

    async def restart() -> None:
        await asyncio.gather(*(processes.start(lab, headend, daemon) for daemon in ("solver", "agent")))
        await agents.converged()

    for daemon in ("agent", "solver"):
        processes.stop(headend, daemon)
    return await trial(lab, failure, fault, restart)


async def lost_to_new_paths(agents: Agents, failure: Failure) -> int:
    [(router, neighbor)] = failure.cut
    async with traffic.playing(agents.lab, [Stream(failure.source, failure.target)]) as probe:
        for undrain in (False, True):
            await agents.call(router, "Drain", debug_pb2.DrainRequest(neighbor=neighbor, undrain=undrain))
            await agents.converged()
    return probe.outcomes[0].lost()


async def wait_until_carrying(lab: Lab, cut: Sequence[LabLink]) -> None:
    """A cut that the probe does not cross would lose nothing, and prove nothing."""
    for _ in range(_MOST_LEAD_INS):
        before, started = _packets_sent(lab, cut), asyncio.get_running_loop().time()
        await asyncio.sleep(_LEAD_IN_S)
        sent = [now - then for then, now in zip(before, _packets_sent(lab, cut), strict=True)]
        # Link probes and BFD send a fifth of this at most.
        if max(sent) > 700 * (asyncio.get_running_loop().time() - started):
            return
    raise OperationError(f"the probe does not cross the link {cut[0].a.router} – {cut[0].b.router}")


def _packets_sent(lab: Lab, cut: Sequence[LabLink]) -> list[int]:
    ends = (end for link in cut for end in link.ends)
    return [packets(lab.router(end.router).namespace, end.interface).sent for end in ends]
