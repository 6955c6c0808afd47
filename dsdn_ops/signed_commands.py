"""Commands that an operator or the CA signs, and hands to an agent."""

import time
from pathlib import Path
from typing import NamedTuple

from dsdn_agent.model.trust import AUTHORITY, REVOKE, Command, dns_name
from dsdn_agent.pem import read_certificates
from dsdn_agent.trust.commands import signed
from dsdn_agent.trust.credentials import SigningKey, read_credentials
from dsdn_core.errors import InputError, OperationError
from dsdn_core.files import read_input
from dsdn_core.proto import debug_pb2 as pb
from dsdn_ops import health, pki
from dsdn_ops import view as views
from dsdn_ops.agents import Agent, Agents, require_among
from dsdn_ops.converge import Convergence, converge
from dsdn_ops.ledger import Entry


class Operator(NamedTuple):
    author: str
    key: SigningKey

    async def give(self, agent: Agent, kind: str, subject: str = "", body: bytes = b"") -> int:
        """Returns the command's counter."""
        rows = (await agent.call("ListCommands")).commands
        counter = 1 + max(
            (row.counter for row in rows if (row.kind, row.subject) == (kind, subject)), default=0
        )
        command = signed(Command(kind, subject, counter, self.author, body), self.key)
        await agent.call("GiveCommand", pb.GiveCommandRequest(command=command.raw))
        return counter


class Spread(NamedTuple):
    convergence: Convergence
    # Routers of an earlier release, which know nothing of revocations.
    unsigned: list[str]


def load_operator(directory: Path) -> Operator:
    ca, cert, key = directory / "ca.crt", directory / "operator.crt", directory / "operator.key"
    if not cert.exists():
        raise InputError(f"{cert}: there is no such file; `dsdn pki issue --operator NAME` makes it")
    author = pki.holder_of(read_certificates(cert)[0])
    credentials = read_credentials(dns_name(author), read_input(ca), read_input(cert), read_input(key))
    if credentials.key is None:
        raise InputError(f"{directory}: this operator cannot sign: {credentials.fault}")
    return Operator(author, credentials.key)


def revocation(authority: pki.Authority, name: str, until: int) -> Command:
    return signed(Command(REVOKE, name, until, AUTHORITY, b""), SigningKey(authority.key))


def revoke(authority: pki.Authority, name: str) -> Command:
    """Of every certificate so far, known to the ledger or not."""
    starts = (each.not_before for each in pki.issued(authority) if each.name == name)
    return _record(authority, name, max([int(time.time()), *starts]))


async def revoke_superseded(authority: pki.Authority, name: str, agents: Agents) -> Command:
    """Of all but the newest, once that is in use."""
    newest = max((each.not_before for each in pki.issued(authority) if each.name == name), default=0)
    if newest <= authority.ledger.revoked_until(name):
        raise InputError(f"{name!r} has no certificate to keep; `dsdn pki issue` makes one")
    nodes = (await (await agents.any()).view()).nodes
    if any(node.name == name and node.certificate_start_unix < newest for node in nodes):
        raise OperationError(
            f"{name!r} does not yet sign with its newest certificate, and would be cut off; "
            "copy the new files to it first"
        )
    return _record(authority, name, newest - 1)


async def require_known(authority: pki.Authority, name: str, agents: Agents) -> None:
    """A CA of the first release kept no record of what it wrote elsewhere, so the network is asked too."""
    view = await (await agents.any()).view()
    names = {each.name for each in pki.issued(authority)} | {node.name for node in view.nodes}
    require_among(name, names | {link.target for link in view.links}, "router or operator")


async def spread(agents: Agents, command: Command, cuts_off: bool, patience_s: float) -> Spread:
    """Hands it to every agent, since the router that it cuts off may be the only way to some."""
    await agents.any()
    await Agents(agent for agent in agents.members if not agent.router).ask("GetStatus")
    others = Agents(agent for agent in agents.members if not (cuts_off and agent.router == command.subject))
    if not others.members:
        raise OperationError(f"{command.subject!r} cannot be trusted to pass it on; give another --target")
    answers = await others.ask("GiveCommand", pb.GiveCommandRequest(command=command.raw))
    answers.require_one()
    told = Agents(agent for agent in others.members if agent.name in answers.replies)
    origin = await told.any()

    def has_changed(view: views.View) -> bool:
        return not cuts_off or command.subject not in views.reachable_routers(view)

    convergence = await converge(told, origin, has_changed, patience_s)
    unconfirmed = [name for name in convergence.unconfirmed if not (cuts_off and name == command.subject)]
    status = await origin.call("GetStatus", health.WHOLE_NETWORK)
    return Spread(convergence._replace(unconfirmed=unconfirmed), list(status.unsigned_routers))


def _record(authority: pki.Authority, name: str, until: int) -> Command:
    until = max(until, authority.ledger.revoked_until(name))
    authority.ledger.add(Entry(event="revoked", name=name, not_before=until))
    return revocation(authority, name, until)
