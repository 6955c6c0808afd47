"""Who has signed what, once the signature has been checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

from dsdn_agent.model.prefix_limit import PrefixLimit
from dsdn_core.ids import certificate_name, operator_name

OPERATOR = "operator:"
# The author of what the CA signs.
AUTHORITY = ""

TE = "te"
FORGET = "forget"
REVOKE = "revoke"
TE_OFF = b"off"

# A kind and a subject.
CommandKey = tuple[str, str]


class TrustError(ValueError):
    pass


class RevokedError(TrustError):
    pass


@dataclass(frozen=True, eq=False)
class Certificate:
    """One that a CA of ours has issued. Times are Unix time."""

    fingerprint: str
    dns_names: frozenset[str]
    not_before: int
    not_after: int
    # None if its router may advertise any prefix.
    prefixes: PrefixLimit | None
    # Takes a signature, and the data that it should cover.
    has_signed: Callable[[bytes, bytes], bool]


class Command(NamedTuple):
    """An order to the whole network. Of those with one key, the greatest holds."""

    kind: str
    subject: str
    counter: int
    author: str
    body: bytes
    raw: bytes = b""

    @property
    def key(self) -> CommandKey:
        return self.kind, self.subject

    @property
    def rank(self) -> tuple[int, str, bytes]:
        return self.counter, self.author, self.body


class Orders(NamedTuple):
    """What signed commands have ordered."""

    in_force: Mapping[CommandKey, Command] = MappingProxyType({})
    # Those of them that have only just arrived. One that is carried out once is taken from here.
    fresh: tuple[Command, ...] = ()
    # Routers that are revoked, and have not been seen with a later certificate.
    revoked: frozenset[str] = frozenset()
    operators_only: bool = False


def dns_name(author: str) -> str:
    """The name that the certificate of this router or operator has."""
    is_operator = author.startswith(OPERATOR)
    return operator_name(author.removeprefix(OPERATOR)) if is_operator else certificate_name(author)


def spoken(author: str) -> str:
    if author.startswith(OPERATOR):
        return f"operator {author.removeprefix(OPERATOR)}"
    return f"router {author}" if author else "the CA"
