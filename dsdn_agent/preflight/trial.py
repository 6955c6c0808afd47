"""Entries that are written to see what the router says, and then removed."""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

from dsdn_agent.config import AgentConfig
from dsdn_agent.model.fib import (
    GROUPS,
    LABELS,
    NEXT_HOPS,
    WIDE_ID_BITS,
    EntryKey,
    Group,
    Kind,
    NextHop,
    Table,
    narrow_id,
    own_id,
)
from dsdn_agent.pacing import NEVER
from dsdn_agent.platform import Platform
from dsdn_agent.platform.profile import Profile
from dsdn_agent.preflight.report import ROUTER_ERRORS
from dsdn_agent.programmer.gribi import GribiSession, Reading, SessionError, popping_index
from dsdn_agent.programmer.reconciler import Operation
from dsdn_agent.programmer.sessions import new_session
from dsdn_agent.tasks import race
from dsdn_core.proto.gribi_pb2 import AFTResult

Entry = tuple[Table, Any, Any]
Outcome = TypeVar("Outcome")

# Addresses that are reserved for documentation.
IPV4_PREFIX = "192.0.2.213/32"
IPV6_PREFIX = "2001:db8:d5d0::1/128"
PREFIXES = Table(Kind.PREFIX)

NO_FIB_ACK = "the RIB took it, and the FIB did not confirm it"
TRIAL_ERRORS = (*ROUTER_ERRORS, SessionError)
_FINAL = (AFTResult.FIB_PROGRAMMED, AFTResult.FAILED, AFTResult.FIB_FAILED)


class Answer(NamedTuple):
    status: int
    reason: str


class Trial:
    def __init__(self, session: GribiSession, config: AgentConfig, profile: Profile, before: Reading) -> None:
        self.session = session
        # In the order that they were first sent. A refused one too may have been left in the RIB.
        self.sent: dict[EntryKey, None] = {}
        self.installed: dict[EntryKey, Any] = {}
        self._profile = profile
        self._before = before
        self._labels = config.labels.ranges[0]
        self._seconds = config.router.ack_timeout_s
        self._ids = itertools.count(1)
        self._answers: dict[int, Answer] = {}
        self._news = asyncio.Event()

    async def listen(self) -> None:
        """Runs beside the trial, since a gRPC read cannot be given up without ending the stream."""
        while True:
            for result in await self.session.read_results():
                self._answers[result.id] = Answer(result.status, result.error_details.error_message[:200])
            self._news.set()

    async def add(self, *chain: Entry) -> str:
        """Each entry may refer to those before it. Returns what went wrong, if anything."""
        self.sent |= {(table, key): None for table, key, _ in chain}
        answers = await self._send(chain, await_fib=True)
        for (table, key, value), answer in zip(chain, answers, strict=True):
            if answer.status not in (AFTResult.FAILED, AFTResult.FIB_FAILED):
                self.installed[table, key] = value
        if refusal := next((each for each in answers if each.status in _FINAL[1:]), None):
            return refusal.reason or "the router refused it and gave no reason"
        return "" if answers[-1].status == AFTResult.FIB_PROGRAMMED else NO_FIB_ACK

    async def add_route(self, hop: NextHop) -> str:
        """A whole chain, since some routers confirm only what a route uses."""
        return await self.add(*self._chain(hop), (PREFIXES, IPV4_PREFIX, self.id_of(hop)))

    async def add_label(self, hop: NextHop) -> str:
        (label,), hop = self.spare_labels(1), hop._replace(pop=True)
        if self._profile.label_entries == "gribi":
            return await self.add(*self._chain(hop), (LABELS, label, self.id_of(hop)))
        return await self.add((LABELS, label, hop._replace(mac="")))

    def id_of(self, entry: object) -> int:
        """The agent takes these ids for its own, and so clears up after a trial that was killed."""
        pop, bits = isinstance(entry, NextHop) and entry.pop, self._profile.id_bits
        wide = popping_index(entry) if isinstance(entry, NextHop) and pop else own_id("preflight", entry)
        while bits < WIDE_ID_BITS and any(
            narrow_id(wide, bits, pop) in self._before.fib.get(table, {}) for table in (NEXT_HOPS, GROUPS)
        ):
            wide += 1
        return narrow_id(wide, bits, pop)

    def spare_labels(self, count: int) -> tuple[int, ...]:
        taken = {*self._before.fib.get(LABELS, {}), *self._before.foreign}
        spare = [label for label in self._labels[: count + len(taken)] if label not in taken]
        if not spare:
            raise SessionError("every label of `labels` is in use")
        return tuple(spare[index % len(spare)] for index in range(count))

    async def remove_all(self) -> None:
        users_first = sorted(self.sent, key=lambda entry: entry[0].kind)[::-1]
        await self._send(tuple((table, key, None) for table, key in users_first), await_fib=False)

    def _chain(self, hop: NextHop) -> tuple[Entry, Entry]:
        key = self.id_of(hop)
        return (NEXT_HOPS, key, hop), (GROUPS, key, Group(((key, 1),)))

    async def _send(self, entries: tuple[Entry, ...], await_fib: bool) -> list[Answer]:
        operations = [Operation(next(self._ids), *entry, NEVER) for entry in entries]
        await self.session.send(operations)

        async def answered() -> None:
            while not all(each.id in self._answers for each in operations) or (
                await_fib and self._answers[operations[-1].id].status not in _FINAL
            ):
                self._news.clear()
                await self._news.wait()

        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(answered(), self._seconds)
        if not all(each.id in self._answers for each in operations):
            raise SessionError(f"the router has not acknowledged an entry in {self._seconds:g} s")
        return [self._answers[each.id] for each in operations]


async def run_trial(
    config: AgentConfig, platform: Platform, before: Reading, job: Callable[[Trial], Awaitable[Outcome]]
) -> Outcome:
    outcomes: list[Outcome] = []

    async def run() -> None:
        outcomes.append(await job(trial))

    async with new_session(platform, config.labels.holds) as session:
        await asyncio.wait_for(session.open(), config.router.ack_timeout_s)
        trial = Trial(session, config, platform.profile, before)
        await race(run(), trial.listen())
    if not outcomes:
        raise SessionError("the router ended the session")
    return outcomes[0]
