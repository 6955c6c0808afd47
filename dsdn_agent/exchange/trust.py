"""Joins signed flooding to the bus and the disk: neighbours' certificates, commands and revocations."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from dsdn_agent.bus import Bus, Topic
from dsdn_agent.exchange.command_book import CommandBook
from dsdn_agent.exchange.signed_flooding import SignedFlooder
from dsdn_agent.model import nsu
from dsdn_agent.model.trust import REVOKE, TE, TE_OFF, Certificate, Command, Orders, TrustError
from dsdn_agent.pacing import NEVER
from dsdn_agent.runtime import Runtime
from dsdn_agent.trust.commands import describe, signed
from dsdn_agent.trust.credentials import Credentials
from dsdn_agent.trust.stored import StoredTrust
from dsdn_agent.trust.verifier import Verifier
from dsdn_core import limits
from dsdn_core.proto import exchange_pb2 as wire

# How long a command counts as just given.
FRESH_SECONDS = 5.0
# A lost stream is told of this much later, when the repair that it may have set off is over.
WITNESS_DELAY = 1.0
# How long a switch that nobody in reach stands for must have lasted, before we sign it ourselves.
ADOPT_SECONDS = 10.0
# A first sync finds a new signer with each NSU.
SAVE_PAUSE_SECONDS = 2.0


class TrustSetup(NamedTuple):
    credentials: Credentials
    # Already in this life's epoch.
    stored: StoredTrust
    # Returns what went wrong, if anything.
    save: Callable[[StoredTrust], str | None]


class Trust:
    def __init__(
        self,
        bus: Bus,
        runtime: Runtime,
        setup: TrustSetup,
        boot_id: int,
        unix_time: Callable[[], float],
        read: Callable[[str, int, bytes], nsu.Content],
    ) -> None:
        self._bus = bus
        self._runtime = runtime
        self._setup = setup
        self._me = bus.config.value.router_id
        self.verifier = Verifier(self._me, setup.credentials, setup.stored.signers, unix_time)
        self.flooder = SignedFlooder(self.verifier, boot_id, setup.stored.epoch, unix_time, read)
        self._book = CommandBook(self.verifier, setup.stored.commands)
        # Rises when a neighbour that was acceptable may have stopped being so.
        self.reviews = 0
        # The commands that are on disk.
        self.saved: Topic[list[bytes]] = Topic(setup.stored.commands)
        self._fresh: dict[Command, float] = {}
        self._in_force = dict(self._book.in_force)
        self._followed: object = None
        self._signers_version = -1
        self._witness = nsu.Witness()
        self._witness_at = self._adopt_at = NEVER
        self._prefixes: tuple[bytes | None, Certificate | None, bytes | None] = None, None, None
        self._unsaved = Topic(self._state_version())
        self._saved_version: tuple[object, ...] = self._unsaved.value
        self._save_at = -NEVER
        self._saving = Topic(False)
        runtime.repeat(self._save, self._unsaved, self._saving)
        self._follow_config(bus.clock())
        self._follow_commands(bus.clock())

    def renew(self, credentials: Credentials, now: float) -> None:
        self.verifier.credentials = credentials
        self.flooder.reissue()
        self._review(now)

    def give(self, raw: bytes, now: float) -> Command:
        self._followed = None
        return self._book.give(raw, now)

    def poll(self, now: float, advertisement: Mapping[int, bytes | None]) -> float:
        """Polls the flooder too."""
        self._follow_config(now)
        self._sign_the_switch(now)
        self._follow_commands(now)
        if advertisement:
            self._advertise(dict(advertisement), now)
        self.flooder.poll(now)
        # That may have stored commands that had to wait, or found a rollback to vouch for.
        if self._followed != self._command_inputs() or self._has_vouched_anew():
            return now
        self._unsaved.publish(self._state_version())
        self._report()
        return min(self._witness_at, self._adopt_at, min(self._fresh.values(), default=NEVER))

    def _advertise(self, bodies: dict[int, bytes | None], now: float) -> None:
        """StateDB's parts, less the prefixes that our certificate does not allow, and our own two."""
        witness = self.flooder.witness
        if witness.signing < self._witness.signing and witness.vouched == self._witness.vouched:
            self._witness_at = min(self._witness_at, now + WITNESS_DELAY)
        else:
            self._witness_at = now
        if now >= self._witness_at:
            self._witness, self._witness_at = witness, NEVER
        if nsu.PREFIXES in bodies:
            bodies[nsu.PREFIXES] = self._allowed_prefixes(bodies[nsu.PREFIXES])
        bodies[nsu.WITNESS] = wire.NodeWitness(
            signing=sorted(self._witness.signing), vouched=sorted(self._witness.vouched)[: limits.MAX_ROUTERS]
        ).SerializeToString()
        # Most routers never flood a command, and so never this part.
        if (carried := self._book.carried) or (self._me, nsu.COMMANDS) in self.flooder.database.records:
            bodies[nsu.COMMANDS] = wire.NodeCommands(commands=carried).SerializeToString()
        self.flooder.advertise(bodies)

    def _has_vouched_anew(self) -> bool:
        return bool(self._bus.advertisement.value) and self.flooder.witness.vouched != self._witness.vouched

    def _command_inputs(self) -> object:
        return self.flooder.database.commands_version, self.flooder.database.needed

    def _follow_config(self, now: float) -> None:
        config = self._bus.config.value.signatures
        wanted = config.required, config.commands == "operators"
        if wanted != (self.verifier.required, self._book.operators_only):
            self.verifier.required, self._book.operators_only = wanted
            self._review(now)

    def _review(self, now: float) -> None:
        self.flooder.review(now)
        self._book.review()
        self._followed = None
        self.reviews += 1

    def _sign_the_switch(self, now: float) -> None:
        """Our own press of the red button, or one from an earlier release whose router is gone."""
        switch, command = self._bus.intent.value.switch, self._book.in_force.get((TE, ""))
        standing, key = nsu.switch_of(command), self.verifier.credentials.key
        if switch <= standing or self._book.operators_only or key is None:
            self._adopt_at = NEVER
            return
        if switch.set_by != self._me:
            database = self.flooder.database
            record = database.records.get((switch.set_by, nsu.SWITCH))
            has_author = switch.set_by in database.needed and record and record.content == switch
            if has_author or (switch.counter, switch.off) == (standing.counter, standing.off):
                self._adopt_at = NEVER
                return
            self._adopt_at = min(self._adopt_at, now + ADOPT_SECONDS)
            if now < self._adopt_at:
                return
        self._adopt_at = NEVER
        counter = switch.counter + (switch._replace(set_by=self._me) <= standing)
        try:
            self.give(signed(Command(TE, "", counter, self._me, TE_OFF if switch.off else b""), key).raw, now)
        except TrustError:
            # Our certificate has expired or is revoked, which is reported as such.
            return

    def _follow_commands(self, now: float) -> None:
        database, book, verifier = self.flooder.database, self._book, self.verifier
        while (inputs := self._command_inputs()) != self._followed:
            self._followed = inputs
            others = {name: record for name, record in database.commands.items() if name != self._me}
            book.follow(others, database.needed, now)
            revocations = {each.subject: each.counter for each in book.kept.values() if each.kind == REVOKE}
            if revocations != verifier.revocations:
                verifier.revocations = revocations
                self._review(now)
            self._signers_version = -1
        expired = any(now >= until for until in self._fresh.values())
        if expired or self._signers_version != self.flooder.signers_version:
            self._signers_version = self.flooder.signers_version
            self._publish_orders(now)

    def _publish_orders(self, now: float) -> None:
        book = self._book
        self._fresh = {command: until for command, until in self._fresh.items() if now < until}
        for key, command in book.in_force.items():
            before = self._in_force.get(key)
            if before is None or (command.counter, command.body) != (before.counter, before.body):
                self._fresh[command] = now + FRESH_SECONDS
                self._bus.note("command", describe(command))
        self._in_force = dict(book.in_force)
        self._bus.orders.publish(
            Orders(self._in_force, tuple(self._fresh), self.verifier.revoked(), book.operators_only)
        )

    def _allowed_prefixes(self, body: bytes | None) -> bytes | None:
        """Routers of earlier releases would use the others, so they are not flooded at all."""
        certificate = self.verifier.credentials.certificate
        if (body, certificate) != self._prefixes[:2]:
            allowed, problems = body, []
            if body and certificate and certificate.prefixes:
                node = wire.NodePrefixes.FromString(body)
                within = nsu.Prefixes(node.ipv4, node.ipv6).within(certificate.prefixes)
                allowed = wire.NodePrefixes(ipv4=within.ipv4, ipv6=within.ipv6).SerializeToString()
                if within.ignored:
                    problems = [
                        f"its certificate does not allow it to advertise {within.ignored}; "
                        "`dsdn pki issue --prefix` changes that"
                    ]
            self._prefixes = body, certificate, allowed
            self._bus.report("prefix limit", "certificate", problems)
        return self._prefixes[2]

    def _report(self) -> None:
        bus, orders, fault = self._bus, self._bus.orders.value, self.verifier.credentials.fault
        revoked = ["its certificate is revoked; `dsdn pki issue` makes a new one, with a new key"]
        bus.report("revocation", "certificate", revoked if orders and self._me in orders.revoked else [])
        bus.warn("signing", "certificate", [f"it cannot sign: {fault}"] if fault else [])
        overreach = [
            f"{origin!r} advertises {prefixes}, which its certificate does not allow; that is ignored"
            for origin, prefixes in sorted(self.flooder.database.ignored_prefixes.items())
        ]
        warnings = [*self.flooder.cautions.texts, *self._book.warnings, *overreach]
        bus.warn("signatures", "view", warnings[: limits.MAX_PROBLEMS])

    def _state_version(self) -> tuple[object, ...]:
        """All but the last are saved at once."""
        return self.flooder.epoch, list(self._book.kept.values()), self.flooder.signers_version

    def _save(self, now: float) -> float:
        version = self._state_version()
        if self._saving.value or version == self._saved_version:
            return NEVER
        if now < self._save_at and version[:-1] == self._saved_version[:-1]:
            return self._save_at
        self._saved_version, self._save_at = version, now + SAVE_PAUSE_SECONDS
        state = self._setup.stored.model_copy(
            update={
                "epoch": self.flooder.epoch,
                "signers": dict(self.verifier.signers),
                "commands": [each.raw for each in self._book.kept.values()],
            }
        )
        self._saving.publish(True)
        self._runtime.compute(partial(self._setup.save, state), partial(self._has_saved, state))
        return NEVER

    def _has_saved(self, state: StoredTrust, error: str | None) -> None:
        self._bus.warn("trust file", "host", [f"{error}; a restart may forget commands"] if error else [])
        if error:
            self._saved_version = *self._saved_version[:-1], None
        else:
            self.saved.publish(state.commands)
        self._saving.publish(False)
