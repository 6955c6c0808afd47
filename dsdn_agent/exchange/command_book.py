"""The signed commands: which are in force, which we keep, and which we flood.

Every router keeps each command, so that it outlives the router where it was given. One flooded copy is
enough, so a router floods only those that no router in its reach is flooding.
"""

from collections.abc import Collection, Iterable, Mapping

from dsdn_agent.model.nsu import Commands, Record
from dsdn_agent.model.trust import AUTHORITY, FORGET, REVOKE, Command, CommandKey, TrustError
from dsdn_agent.trust.commands import describe, read_command
from dsdn_agent.trust.verifier import Verifier
from dsdn_core import limits

# A router that floods an outdated command this long after the newer one came to us is named.
CROSSING_SECONDS = 3.0
# An honest router may flood a few commands that we refuse, such as those of a CA that we no longer hold.
# After this many we read no further, so that a liar cannot keep every router checking signatures.
MAX_REFUSED = 16


class CommandBook:
    def __init__(self, verifier: Verifier, stored: Iterable[bytes]) -> None:
        self.operators_only = False
        self.kept: dict[CommandKey, Command] = {}
        # As `kept`, and those whose counter leaps. These could never be outbid, so they end with their NSU.
        self.in_force: dict[CommandKey, Command] = {}
        self.warnings: list[str] = []
        self._verifier = verifier
        self._kept_at: dict[CommandKey, float] = {}
        self._carried: dict[CommandKey, Command] = {}
        # By origin: the content that was read, what was good in it, and what was wrong with it.
        self._read: dict[str, tuple[Commands, list[Command], str]] = {}
        self._keep_those_that_pass(stored)

    @property
    def carried(self) -> list[bytes]:
        """What we flood. Revocations come first, should there not be room for all."""
        room, raws = limits.MAX_COMMANDS_BYTES, []
        for command in sorted(self._carried.values(), key=lambda each: (each.kind != REVOKE, -each.counter)):
            if (room := room - len(command.raw)) >= 0:
                raws.append(command.raw)
        return raws[: limits.MAX_COMMANDS]

    def give(self, raw: bytes, now: float) -> Command:
        """A command that is handed to this router."""
        if (command := read_command(raw)) is None:
            raise TrustError("this release does not know its kind")
        self._check(command)
        if self._verifier.has_expired(command):
            raise TrustError("its author's certificate has expired")
        latest = self.in_force.get(command.key)
        if latest and command.rank < latest.rank:
            raise TrustError(f"{describe(latest)} is later")
        self._keep(command, now)
        return command

    def review(self) -> None:
        """After a change of the CAs, the revocations or the config."""
        self._read.clear()
        self._keep_those_that_pass([each.raw for each in self.kept.values()])

    def follow(self, records: Mapping[str, Record], reachable: Collection[str], now: float) -> None:
        """`records` are the other routers' commands, by origin."""
        self._read = {name: each for name, each in self._read.items() if name in records}
        leaps: list[Command] = []
        for origin, record in records.items():
            for command in self._good_in(origin, record):
                kept = self.kept.get(command.key)
                if kept and command.rank <= kept.rank:
                    continue
                step = command.counter - (kept.counter if kept else 0)
                if command.author == AUTHORITY or step <= limits.MAX_SWITCH_STEP:
                    self._keep(command, now)
                elif origin in reachable:
                    leaps.append(command)
        self.in_force = {each.key: each for each in sorted([*self.kept.values(), *leaps])}
        self._share_the_carrying(reachable)
        self.warnings = [
            f"{origin!r} floods {fault}"
            for origin, record in sorted(records.items())
            if origin in reachable and (fault := self._read[origin][2] or self._replay_in(origin, record))
        ]

    def _keep_those_that_pass(self, raws: Iterable[bytes]) -> None:
        """What was in force before `operators_only` was set stays so, until an operator says otherwise."""
        commands = []
        for raw in raws:
            try:
                if command := read_command(raw):
                    self._check(command, as_new=False)
                    commands.append(command)
            except TrustError:
                continue
        self.kept = {each.key: each for each in sorted(commands)}
        self.in_force = dict(self.kept)

    def _keep(self, command: Command, now: float) -> None:
        self.kept[command.key] = self.in_force[command.key] = command
        self._kept_at[command.key] = now

    def _check(self, command: Command, as_new: bool = True) -> None:
        if (command.kind == REVOKE) != (command.author == AUTHORITY):
            raise TrustError("the CA signs revocations, and nothing else")
        by_operator = self._verifier.check_command(command)
        if command.author == AUTHORITY or by_operator:
            return
        if command.kind == FORGET:
            raise TrustError("a router asks for that in its health")
        if self.operators_only and as_new:
            raise TrustError("`signatures.commands` allows only operators")

    def _good_in(self, origin: str, record: Record) -> list[Command]:
        content = record.content if isinstance(record.content, Commands) else Commands()
        if origin not in self._read or self._read[origin][0] != content:
            self._read[origin] = content, *self._read_commands(content)
        return self._read[origin][1]

    def _read_commands(self, content: Commands) -> tuple[list[Command], str]:
        """The good ones, and what is wrong with the first of the others."""
        good: dict[CommandKey, Command] = {}
        faults: list[str] = []
        for raw in content.raws:
            command = None
            try:
                if (command := read_command(raw)) is None or command.key in good:
                    continue
                kept = self.kept.get(command.key)
                if kept is None or kept.raw != raw:
                    self._check(command)
                good[command.key] = command
            except TrustError as error:
                what = f"{describe(command)}, which" if command else "a command that"
                faults.append(f"{what} is ignored: {error}")
                if len(faults) == MAX_REFUSED:
                    break
        return list(good.values()), faults[0] if faults else ""

    def _replay_in(self, origin: str, record: Record) -> str:
        for command in self._read[origin][1]:
            kept = self.kept.get(command.key)
            is_late = record.received_at >= self._kept_at.get(command.key, 0) + CROSSING_SECONDS
            if kept and command.rank < kept.rank and is_late:
                return f"an old {describe(command)}, which is ignored"
        return ""

    def _share_the_carrying(self, reachable: Collection[str]) -> None:
        """Where several flood one command, all but the first by name stop."""
        first: dict[CommandKey, str] = {}
        for origin, (_, commands, _) in self._read.items():
            for command in commands if origin in reachable else ():
                kept = self.kept.get(command.key)
                if kept and kept.rank == command.rank:
                    first[command.key] = min(origin, first.get(command.key, origin))
        me = self._verifier.router
        self._carried = {
            key: command
            for key, command in self.kept.items()
            if key not in first or (self._carried.get(key) == command and me < first[key])
        }
