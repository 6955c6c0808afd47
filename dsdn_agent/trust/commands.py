"""Network-wide commands on the wire, and what each kind means to people."""

from google.protobuf.message import DecodeError

from dsdn_agent.model.trust import AUTHORITY, FORGET, REVOKE, TE, TE_OFF, Command, TrustError, spoken
from dsdn_agent.trust.credentials import SigningKey
from dsdn_agent.trust.signatures import sealed
from dsdn_core import limits
from dsdn_core.proto import exchange_pb2 as wire


def signed(command: Command, key: SigningKey) -> Command:
    kind, subject, counter, author, body, _ = command
    message = wire.Command(
        kind=kind, subject=subject, counter=counter, author=author, body=body, certificates=key.chain
    )
    return command._replace(raw=sealed(message, key.key))


def read_command(raw: bytes) -> Command | None:
    """What it claims, with the signature unchecked. None for a kind that a later release added."""
    try:
        message = wire.Command.FromString(raw)
    except DecodeError:
        raise TrustError("it is not a valid Command") from None
    command = Command(message.kind, message.subject, message.counter, message.author, message.body, raw)
    if command.kind not in (TE, FORGET, REVOKE):
        return None
    try:
        for name in _names_in(command):
            limits.check_name(name)
    except ValueError as error:
        raise TrustError(str(error)) from None
    if not 0 < command.counter <= limits.MAX_SWITCH_COUNTER:
        raise TrustError("its counter is out of range")
    if command.kind == TE and (command.subject or command.body not in (b"", TE_OFF)):
        raise TrustError("it turns TE neither off nor on")
    if len(raw) > limits.MAX_COMMAND_BYTES:
        raise TrustError(f"it has {len(raw)} bytes")
    return command


def describe(command: Command) -> str:
    if command.kind == TE:
        what = "te off" if command.body == TE_OFF else "te on"
    else:
        what = f"{command.kind} {command.subject}".replace("\0\0", " --port ").replace("\0", " ")
    return f"`{what}` by {spoken(command.author)}"


def _names_in(command: Command) -> list[str]:
    names = [] if command.author == AUTHORITY else [command.author]
    if command.kind == REVOKE:
        names.append(command.subject)
    elif command.kind == FORGET:
        router, *neighbor_and_port = command.subject.split("\0", 2)
        names += [router, *filter(None, neighbor_and_port)]
    return names
