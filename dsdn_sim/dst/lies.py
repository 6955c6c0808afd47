"""A router that has been taken over. Its agent runs on, while lies go out on its streams."""

from collections.abc import Iterator

from dsdn_agent.model import nsu
from dsdn_agent.model.trust import AUTHORITY, REVOKE, TE, TE_OFF, Command
from dsdn_agent.trust.commands import signed
from dsdn_agent.trust.signatures import sealed
from dsdn_core.proto.exchange_pb2 import Frame, NodeCommands, Nsu, TeSwitch
from dsdn_sim.dst import keys
from dsdn_sim.dst.node import Node
from dsdn_sim.dst.rules import LIE
from dsdn_sim.dst.world import World

_ROUNDS = 4


def lying_router(world: World) -> Iterator[str]:
    clock = world.clock
    liar, victim = clock.random.sample(world.nodes, 2)
    overheard: list[nsu.Record] = []
    for _ in range(_ROUNDS):
        clock.after(clock.random.uniform(0, 3), _lie, world, liar, victim.name, overheard)
    yield f"{liar.name} speaks for {victim.name}"


def _lie(world: World, liar: Node, victim: str, overheard: list[nsu.Record]) -> None:
    if liar.agent is None:
        return
    records = liar.agent.bus.records.value
    overheard += [record for (origin, _), record in records.items() if origin == victim]
    for interface, stream in liar.agent.sockets.streams.items():
        lies = [*_forgeries(liar.name, victim, records), *(each.raw for each in overheard)]
        hearer = world.node_of(liar.plugs[interface].far)
        if hearer.config.signatures.required or (hearer.agent and hearer.agent.knows_to_sign(victim)):
            lies.append(_false(victim, nsu.PREFIXES, b"").SerializeToString())
        frame = Frame()
        for raw in world.clock.random.sample(lies, min(len(lies), 8)):
            frame.updates.updates.add(nsu=raw, remaining_lifetime_ms=world.clock.random.choice((1, 10**6)))
        stream.send(frame)


def _forgeries(liar: str, victim: str, records: nsu.Records) -> Iterator[bytes]:
    key = keys.signing_key(liar)
    for holder in liar, victim:
        forged = _false(victim, nsu.PREFIXES, b"")
        forged.certificates[:] = keys.signing_key(holder).chain
        yield sealed(forged, key.key)
    if record := records.get((victim, nsu.LINKS)):
        altered = Nsu.FromString(record.raw)
        altered.sequence, altered.boot_id = altered.sequence + 1, LIE
        yield altered.SerializeToString()
    # These are in its own name, and only what they carry is false.
    commands = Command(TE, "", LIE, victim, TE_OFF), Command(REVOKE, victim, LIE, AUTHORITY, b"")
    bodies = [
        (nsu.COMMANDS, NodeCommands(commands=[signed(each, key).raw]).SerializeToString())
        for each in commands
    ]
    switch = TeSwitch(counter=LIE, set_by=victim, off=True).SerializeToString()
    for part, body in (*bodies, (nsu.SWITCH, switch)):
        if links := records.get((liar, nsu.LINKS)):
            sequence = max(links.sequence, records.get((liar, part), links).sequence) + 1
            own = Nsu(origin=liar, part=part, sequence=sequence, body=body, certificates=key.chain)
            yield sealed(own, key.key)


def _false(origin: str, part: int, body: bytes) -> Nsu:
    return Nsu(origin=origin, part=part, sequence=1 << 62, boot_id=LIE, body=body)
