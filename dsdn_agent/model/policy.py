"""Policy sets as routers pass them on, and as a view holds them."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from google.protobuf.message import DecodeError

from dsdn_agent.model.nsu import checksum
from dsdn_agent.model.trust import Command
from dsdn_core import limits
from dsdn_core.errors import InputError
from dsdn_core.policies.model import MAX_FILE_BYTES, PolicySet, decode_policies
from dsdn_core.proto import exchange_pb2 as wire

# The kind of command that carries a set.
POLICIES = "policies"
MOST_ANCESTORS = 64
# With its signature and the NSU's, it must fit one part.
MAX_EDITION_BYTES = 900 << 10
# Above any bound on delay, so that a link of unknown delay meets none.
UNKNOWN_DELAY_US = 1000 * (limits.MAX_DELAY_MS + 1)


@dataclass(frozen=True)
class Edition:
    """One application of a policy set. Its command's counter is its version, and the greatest holds."""

    command: Command
    packed_rules: bytes
    off: bool
    applied_unix: int
    # The ids of those that it follows, the latest first.
    ancestors: tuple[int, ...]

    @property
    def version(self) -> int:
        return self.command.counter

    @cached_property
    def id(self) -> int:
        return checksum(f"{self.version}\0{self.command.author}\0".encode() + self.command.body)

    @property
    def label(self) -> str:
        """Both sides of a partition may make the same version."""
        return f"{self.version}-{self.id >> 32:08x}"

    @property
    def lineage(self) -> tuple[int, ...]:
        """The ancestors of an edition that replaces it."""
        return self.id, *self.ancestors

    def rules(self) -> PolicySet:
        """Raises InputError."""
        return decode_policies(self.encoded_rules())

    def encoded_rules(self) -> bytes:
        try:
            return zlib.decompressobj().decompress(self.packed_rules, 2 * MAX_FILE_BYTES + 1)
        except zlib.error:
            raise InputError("its rules are damaged") from None

    def overrules(self, other: "Edition") -> bool:
        """Whether it was made without knowing of that lesser one, as happens in a partition."""
        remembers = other.version >= self.version - len(self.ancestors)
        return remembers and other.id not in self.ancestors


def next_command(
    lineage: tuple[int, ...], version: int, author: str, rules: bytes, off: bool, now: float
) -> Command:
    """Unsigned. `lineage` is that of the edition that it replaces."""
    body = wire.PolicyEdition(
        rules=zlib.compress(rules), off=off, applied_unix=int(now), ancestors=lineage[:MOST_ANCESTORS]
    ).SerializeToString()
    message = wire.Command(kind=POLICIES, counter=version, author=author, body=body)
    return Command(POLICIES, "", version, author, body, message.SerializeToString())


def read_edition(raw: bytes) -> Edition:
    """What it claims, with the signature unchecked. Raises InputError."""
    if len(raw) > MAX_EDITION_BYTES:
        raise InputError(f"it takes {len(raw):,} bytes when compressed; the limit is {MAX_EDITION_BYTES:,}")
    try:
        message = wire.Command.FromString(raw)
        body = wire.PolicyEdition.FromString(message.body)
        limits.check_name(message.author)
    except (DecodeError, ValueError):
        raise InputError("it is malformed") from None
    if message.kind != POLICIES or not message.counter or len(body.ancestors) > MOST_ANCESTORS:
        raise InputError("it is no edition of the policies")
    command = Command(POLICIES, "", message.counter, message.author, message.body, raw)
    return Edition(command, body.rules, body.off, body.applied_unix, tuple(body.ancestors))


class HeldPolicies(NamedTuple):
    # The oldest first. The last is the one that the network has agreed on.
    history: tuple[Edition, ...] = ()
    # The ids of those that were overruled.
    lost: frozenset[int] = frozenset()
    # The latest that this release can read, and its rules unless they are off or there are none.
    in_force: Edition | None = None
    rules: PolicySet | None = None
    # What we flood: None if we never have, and empty once we have stopped.
    flooded: bytes | None = None
    # The routers whose flooded edition we have looked at.
    heard: frozenset[str] = frozenset()


class Policies(NamedTuple):
    """The rules in force, and the figures that they read, by link."""

    rules: PolicySet
    delays_us: Mapping[int, int]
    losses_ppm: Mapping[int, int]
    # A hash of all this, and of the links' tags.
    fingerprint: int
