"""The editions of the policies: which holds, which we keep, and whether we flood it.

Every router stores the latest, so that it outlives its author. Only a few flood it: a copy from each would
fill the database.
"""

from collections.abc import Callable, Iterator
from functools import partial

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.model import nsu
from dsdn_agent.model.policy import Edition, HeldPolicies, next_command, read_edition
from dsdn_agent.model.trust import TrustError, spoken
from dsdn_agent.model.view import Topology
from dsdn_agent.pacing import NEVER
from dsdn_agent.policy.stored import StoredPolicies
from dsdn_agent.runtime import Runtime
from dsdn_agent.trust.commands import signed
from dsdn_agent.trust.verifier import Verifier
from dsdn_core.errors import InputError, OperationError
from dsdn_core.policies.model import PolicySet
from dsdn_core.proto import exchange_pb2 as wire

EDITIONS_KEPT = 10
# The first routers by name flood the edition. Any other does once nobody has for this long.
CARRIERS = 3
CARRY_AFTER_SECONDS = 2.0
SAVE_RETRY_SECONDS = 5.0
# A version may be as high as the Unix time, so that a liar cannot use them up. This is for a wrong clock.
_LEAST_UNIX_TIME = 1 << 30

# Returns what went wrong, if anything.
Save = Callable[[StoredPolicies], str | None]


class PolicyBook:
    def __init__(
        self,
        bus: Bus,
        runtime: Runtime,
        stored: StoredPolicies,
        save: Save,
        verifier: Verifier | None,
        unix_time: Callable[[], float],
    ) -> None:
        """Without a verifier, nothing is signed or checked."""
        self._bus = bus
        self._runtime = runtime
        self._save = save
        self._verifier = verifier
        self._unix_time = unix_time
        self._me = bus.config.value.router_id
        self._history = stored.read_editions()
        self._lost = set(stored.lost)
        self._in_force: tuple[Edition, PolicySet] | None = None
        self._unreadable = ""
        for edition in reversed(self._history):
            if edition.id not in self._lost and self._enforce(edition):
                break
        # By router: what it floods, as it was judged. That is an edition, or what is wrong with it.
        self._judged: dict[str, tuple[bytes, Edition | str]] = {}
        self._judged_by: object = None
        self._flooded: bytes | None = None
        self._carry_at = NEVER
        self.saved = Topic(stored)
        self._saving = Topic(False)
        self._retry_at = -NEVER
        self._publish(frozenset())
        self._stepper = runtime.repeat(self._step, bus.view, bus.records, bus.config, bus.orders)
        runtime.repeat(self._keep_saved, bus.policies, self._saving)

    def apply(self, replaces: str, rules: bytes, off: bool) -> Edition:
        """In this router's name. `replaces` is the label of the latest edition, or empty if there is none."""
        latest = self._latest
        if replaces != (latest.label if latest else ""):
            raise self._stale()
        lineage, version = (latest.lineage, latest.version + 1) if latest else ((), 1)
        command = next_command(lineage, version, self._me, rules, off, self._unix_time())
        if self._verifier:
            if (key := self._verifier.credentials.key) is None:
                raise OperationError(f"this router cannot sign: {self._verifier.credentials.fault}")
            command = signed(command, key)
        return self.give(command.raw)

    def give(self, raw: bytes) -> Edition:
        """An edition that is made and signed already."""
        if (view := self._bus.view.value) is None or view.missing:
            raise OperationError("this router has not yet heard from all the others")
        edition, latest = read_edition(raw), self._latest
        if edition.ancestors[:1] != ((latest.id,) if latest else ()):
            raise self._stale()
        if edition.version != (latest.version if latest else 0) + 1:
            raise InputError("its version is not the next one")
        edition.rules()
        try:
            self._check(edition)
            if self._verifier and self._verifier.has_expired(edition.command):
                raise TrustError("its author's certificate has expired")
        except TrustError as error:
            raise OperationError(f"the policies are refused: {error}") from None
        self._adopt(edition)
        self._carry_at = -NEVER
        self._stepper.wake()
        return edition

    @property
    def _latest(self) -> Edition | None:
        return self._history[-1] if self._history else None

    def _stale(self) -> OperationError:
        latest = self._latest
        since = f"{_named(latest)} has been applied since" if latest else "this router holds no policies"
        return OperationError(f"the edit is stale: {since}")

    def _step(self, now: float) -> float:
        bus, view = self._bus, self._bus.view.value
        if view is None:
            return NEVER
        heard = self._judge(view.topology)
        offers = {name: each for name, (_, each) in self._judged.items() if isinstance(each, Edition)}
        for edition in sorted(offers.values(), key=lambda each: each.command.rank, reverse=True):
            self._consider(edition)
        self._share_the_carrying(view.topology, offers, now)
        self._publish(heard)
        bus.warn("policy editions", "view", self._warnings())
        return self._carry_at

    def _judge(self, topology: Topology) -> frozenset[str]:
        """Reads what others flood, and returns whose part has arrived."""
        bus, verifier = self._bus, self._verifier
        rules = verifier and (verifier.credentials, verifier.revocations), bus.config.value.signatures
        before, self._judged = self._judged if rules == self._judged_by else {}, {}
        self._judged_by, heard = rules, set()
        for name in topology.policy_carriers:
            if name == self._me or (record := bus.records.value.get((name, nsu.POLICIES))) is None:
                continue
            heard.add(name)
            if isinstance(record.content, nsu.FloodedPolicies) and (raw := record.content.raw):
                is_same = name in before and before[name][0] == raw
                self._judged[name] = before[name] if is_same else (raw, self._read(raw))
        return frozenset(heard)

    def _read(self, raw: bytes) -> Edition | str:
        if known := next((each for each in self._history if each.command.raw == raw), None):
            return known
        try:
            self._check(edition := read_edition(raw))
        except (InputError, TrustError) as error:
            return str(error)
        return edition

    def _check(self, edition: Edition) -> None:
        following = self._latest.version + 1 if self._latest else 1
        if edition.version > max(following, self._unix_time(), _LEAST_UNIX_TIME):
            raise TrustError(f"its version, {edition.version}, is too high to be true")
        by_operator = self._verifier and self._verifier.check_command(edition.command)
        if self._bus.config.value.signatures.commands == "operators" and not by_operator:
            raise TrustError("`signatures.commands` allows only operators")

    def _consider(self, edition: Edition) -> None:
        latest = self._latest
        if latest is None or edition.command.rank > latest.command.rank:
            self._adopt(edition)
        elif edition.id != latest.id and edition.id not in self._lost and latest.overrules(edition):
            self._lost.add(edition.id)
            self._keep([*(each for each in self._history[:-1] if each.id != edition.id), edition, latest])

    def _adopt(self, edition: Edition) -> None:
        self._lost |= {each.id for each in self._history if edition.overrules(each)}
        self._keep([*self._history, edition])
        self._unreadable = ""
        self._enforce(edition)
        what = "policy off" if edition.off else "policy apply"
        self._bus.note("command", f"`{what}` by {spoken(edition.command.author)}: version {edition.version}")

    def _keep(self, history: list[Edition]) -> None:
        self._history = history[-EDITIONS_KEPT:]
        # One that has left the history is not taken in again while it is still flooded.
        flooded = (each for _, each in self._judged.values() if isinstance(each, Edition))
        self._lost &= {each.id for each in (*self._history, *flooded)}

    def _enforce(self, edition: Edition) -> bool:
        """Half a set is never applied: the last one that we could read stays."""
        try:
            self._in_force = edition, edition.rules()
        except InputError as error:
            self._unreadable = self._unreadable or f"{_named(edition)} cannot be read: {error}"
            return False
        return True

    def _share_the_carrying(self, topology: Topology, offers: dict[str, Edition], now: float) -> None:
        if (latest := self._latest) is None:
            return
        others = {name for name, each in offers.items() if each.id == latest.id}
        first = topology.obeying[:CARRIERS]
        body = wire.NodePolicies(command=latest.command.raw).SerializeToString()
        is_carrying = self._flooded == body
        self._carry_at = NEVER if others or is_carrying else min(self._carry_at, now + CARRY_AFTER_SECONDS)
        if self._me in first or now >= self._carry_at or (is_carrying and others.isdisjoint(first)):
            self._flooded, self._carry_at = body, NEVER
        elif self._flooded and others:
            self._flooded = b""

    def _publish(self, heard: frozenset[str]) -> None:
        edition, rules = self._in_force or (None, None)
        is_active = edition and rules and rules.policies and not edition.off
        self._bus.policies.publish(
            HeldPolicies(
                history=tuple(self._history),
                lost=frozenset(self._lost),
                in_force=edition,
                rules=rules if is_active else None,
                flooded=self._flooded,
                heard=heard,
            )
        )
        remedy = "it keeps the policies from before; upgrade its agent"
        self._bus.report(
            "policy editions", "view", [f"{self._unreadable}; {remedy}"] if self._unreadable else []
        )

    def _warnings(self) -> Iterator[str]:
        for name, (_, verdict) in self._judged.items():
            if isinstance(verdict, str):
                yield f"{name!r} floods policies that are ignored: {verdict}"
        if (latest := self._latest) is None:
            return
        # Until the policies are next applied.
        if len(self._history) > 1 and (loser := self._history[-2]).id in self._lost:
            yield (
                f"the policies were edited on both sides of a partition, and {_named(latest)} has overruled "
                f"{_named(loser)}; `dsdn policy get {loser.label}` prints what was lost"
            )
        if self._verifier and latest.command.author in self._verifier.revocations:
            try:
                self._verifier.check_command(latest.command)
            except TrustError as error:
                yield f"a new router would refuse {_named(latest)}: {error}; apply the policies again"

    def _keep_saved(self, now: float) -> float:
        held, saved = self._bus.policies.value, self.saved.value
        editions, lost = [each.command.raw for each in held.history], sorted(held.lost)
        if self._saving.value or (editions, lost) == (saved.editions, saved.lost):
            return NEVER
        if now < self._retry_at:
            return self._retry_at
        state = saved.model_copy(update={"editions": editions, "lost": lost})
        self._saving.publish(True)
        self._runtime.compute(partial(self._save, state), partial(self._has_saved, state))
        return NEVER

    def _has_saved(self, state: StoredPolicies, error: str | None) -> None:
        self._bus.warn(
            "policy file", "host", [f"{error}; a restart may forget the policies"] if error else []
        )
        if error:
            self._retry_at = self._bus.clock() + SAVE_RETRY_SECONDS
        else:
            self.saved.publish(state)
        self._saving.publish(False)


def _named(edition: Edition) -> str:
    return f"version {edition.version} by {spoken(edition.command.author)}"
