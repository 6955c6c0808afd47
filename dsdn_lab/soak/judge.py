"""Watches the packets, and asks `check` whenever they say what its answer must be."""

import asyncio
import contextlib
import time
from typing import Literal, NamedTuple

from dsdn_core import rpc
from dsdn_core.errors import OperationError
from dsdn_lab.lab.state import Lab, LabRouter
from dsdn_lab.soak.pings import Flow, Pings
from dsdn_ops.agents import Agent, Agents
from dsdn_ops.check import reading

# Traffic that is lost for this long must fail `check`. A network that has been sound for as long must pass.
LIMIT_S = 10.0
# A fault may take until hellos are missed to show.
_QUIET_S = 1.5
_RECOVERY_S = 40.0
_PAUSE_S = 0.2
# The default of `dsdn check --wait`.
_WAIT_S = 5.0

Outcome = Literal["healthy", "carried", "named", "missed", "false alarm", "not healed"]
VIOLATIONS = ("missed", "false alarm", "not healed")


class Verdict(NamedTuple):
    outcome: Outcome
    detail: str = ""
    # From the start of the watch until traffic was last lost.
    lost_s: float = 0.0


class Judge:
    def __init__(self, lab: Lab) -> None:
        self._pings = Pings(lab)
        # All agents read at once, as in a lab; and each alone, as with one `--target`.
        self._readers = {"all agents": lab.routers} | {f"{each.name} alone": (each,) for each in lab.routers}

    def close(self) -> None:
        self._pings.close()

    async def watch(self, must_heal: bool, quiet_s: float = _QUIET_S) -> Verdict:
        """Ends as soon as the outcome is known."""
        started = last_loss = time.monotonic()
        lost_since: dict[Flow, float] = {}
        is_named, doubters = False, list(self._readers)
        while True:
            lost, now = await self._pings.lost(), time.monotonic()
            lost_since = {flow: lost_since.get(flow, now) for flow in lost}
            if lost:
                last_loss, doubters = now, list(self._readers)
            lost_s = last_loss - started
            if not is_named and (
                lasting := {flow for flow, since in lost_since.items() if now - since >= LIMIT_S}
            ):
                faults = await self._check(list(self._readers), _WAIT_S)
                # Traffic that came back meanwhile proves nothing.
                if lasting := lasting & await self._pings.lost():
                    flow = min(map(str, lasting))
                    if content := [reader for reader, fault in faults.items() if not fault]:
                        return Verdict(
                            "missed", f"{flow} is lost, and check passes on {', '.join(content)}", lost_s
                        )
                    is_named, cause = True, f"{flow} is lost; {faults['all agents']}"
                    if not must_heal:
                        return Verdict("named", cause, lost_s)
            if lost and now - started > _RECOVERY_S:
                return Verdict(
                    "not healed" if must_heal else "missed",
                    cause if is_named else "loss comes and goes",
                    lost_s,
                )
            if not lost and now - last_loss >= quiet_s:
                if not must_heal:
                    return Verdict("carried", lost_s=lost_s)
                is_overdue = now - last_loss >= LIMIT_S
                faults = await self._check(doubters, _WAIT_S if is_overdue else 0)
                doubters = [reader for reader, fault in faults.items() if fault]
                if not doubters and not await self._pings.lost():
                    return Verdict("healthy", lost_s=lost_s)
                if doubters and is_overdue:
                    return Verdict("false alarm", f"on {doubters[0]}: {faults[doubters[0]]}", lost_s)
            await asyncio.sleep(_PAUSE_S)

    async def _check(self, readers: list[str], wait_s: float) -> dict[str, str]:
        """What each finds wrong first; empty where it passes."""
        found = await asyncio.gather(*(_check(self._readers[reader], wait_s) for reader in readers))
        return dict(zip(readers, found, strict=True))


async def _check(routers: tuple[LabRouter, ...], wait_s: float) -> str:
    """With new channels each time, as the command has."""
    async with contextlib.AsyncExitStack() as stack:
        members = [
            Agent(each.debug_address, await stack.enter_async_context(rpc.open_channel(each.debug_address)))
            for each in routers
        ]
        try:
            report = await reading.check(Agents(members), wait_s)
        except OperationError as error:
            return str(error)
    faults = [*(f"{each.router}: {each.text}" for each in report.findings), *report.unjudged.values()]
    return "" if report.ok else faults[0]
