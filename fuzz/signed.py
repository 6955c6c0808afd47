"""What a neighbour with a certificate can send. Each input is tried as it is, and then signed."""

import contextlib

from cryptography.hazmat.primitives.serialization import Encoding

from dsdn_agent.bus import Bus
from dsdn_agent.config import AgentConfig
from dsdn_agent.exchange.trust import Trust, TrustSetup
from dsdn_agent.json_file import JsonFile
from dsdn_agent.model import nsu
from dsdn_agent.model.forgetting import forget_requests
from dsdn_agent.model.trust import AUTHORITY, FORGET, REVOKE, TE, TE_OFF, Command, TrustError
from dsdn_agent.trust.authorities import Authorities
from dsdn_agent.trust.commands import signed
from dsdn_agent.trust.signatures import sealed, sign
from dsdn_agent.trust.stored import TRUST_FILE_NAME, Signer, StoredTrust
from dsdn_agent.trust.verifier import Verifier
from dsdn_core.proto import exchange_pb2 as wire
from dsdn_sim.clock import Clock
from dsdn_sim.dst import keys
from dsdn_sim.dst.runtime import SimulatedRuntime
from fuzz.inputs import SCRATCH, as_file, parse
from fuzz.targets import Target

_CONFIG = AgentConfig.model_validate({"router_id": "A", "tls": {"ca": "ca", "cert": "cert", "key": "key"}})
_OPERATOR = "operator:alice"
_SAYS = {nsu.PREFIXES: b""}
# The signature algorithm Ed25519, and the start of the bit string that holds such a signature.
_SIGNED_BY_ED25519 = bytes.fromhex("300506032b6570034100")


def _agent(stored: StoredTrust) -> tuple[Bus, Trust]:
    """A, with streams to B, which lies, and to C."""
    clock = Clock(0)
    bus = Bus(_CONFIG, lambda: clock.now)
    bus.advertisement.publish(_SAYS)
    setup = TrustSetup(keys.credentials("A"), stored.in_next_epoch(0), lambda _: None)
    trust = Trust(bus, SimulatedRuntime(clock, lambda: False), setup, 1, lambda: 0.0, nsu.read_body)
    for name in "BC":
        trust.flooder.peer_up(name)
        trust.flooder.identify(name, name, keys.credentials(name).certificate, 0.0)
    trust.flooder.need(frozenset("ABC"), 0.0)
    _run(trust, 0.0)
    return bus, trust


def _run(trust: Trust, *times: float) -> None:
    for now in times:
        assert any(trust.poll(now, _SAYS) > now for _ in range(3)), "it spins"
        while trust.flooder.next_frame("B", now) or trust.flooder.next_frame("C", now):
            pass


def _sealed_by(name: str, message: wire.Nsu | wire.Command) -> bytes:
    key = keys.signing_key(name)
    message.signature, message.certificates[:] = b"", key.chain
    return sealed(message, key.key)


def _frame(*raws: bytes) -> wire.Frame:
    return wire.Frame(updates={"updates": [{"nsu": raw, "remaining_lifetime_ms": 60_000} for raw in raws]})


def _signed_frame(data: bytes) -> None:
    """Nothing that B sends may change what A holds of C, or put another's command in force."""
    if not (frame := parse(wire.Frame, data)):
        return
    bus, trust = _agent(StoredTrust())
    trust.flooder.receive("C", _frame(_TRUTH), 0.0)
    with contextlib.suppress(TrustError):
        if trust.verifier.check_opening(frame.open):
            assert frame.open.router == "B"
    nsus = filter(None, (parse(wire.Nsu, each.nsu) for each in frame.updates.updates))
    for each in frame, _frame(*(_sealed_by("B", one) for one in nsus)):
        trust.flooder.receive("B", each, 1.0)
    _run(trust, 1.0, 10.0)
    assert [each.raw for each in trust.flooder.database.records.values() if each.origin == "C"] == [_TRUTH]
    assert bus.orders.value and all(each.author == "B" for each in bus.orders.value.in_force.values())


def _command(data: bytes) -> None:
    """A command that is taken must be carried out, flooded and read again after a restart."""
    bus, trust = _agent(StoredTrust())
    raws, given = [data], None
    if message := parse(wire.Command, data):
        raws += [_sealed_by(name, message) for name in (AUTHORITY, _OPERATOR, "B")]
    for raw in raws:
        with contextlib.suppress(TrustError):
            given = trust.give(raw, 1.0)
    _run(trust, 1.0)
    forget_requests((), {}, bus.orders.value)
    if given:
        orders = _agent(StoredTrust(commands=[given.raw]))[0].orders.value
        assert orders and list(orders.in_force.values()) == [given]


def _certificate(data: bytes) -> None:
    """The input is the part that a CA signs, since no other CA's certificate is read beyond its signature."""
    content = data + _SIGNED_BY_ED25519 + sign(keys.signing_key(AUTHORITY).key, data)
    issued = b"\x30\x82" + len(content).to_bytes(2) + content
    for chain in (data,), (issued,), (_CERTIFICATE.public_bytes(Encoding.DER), issued):
        with contextlib.suppress(TrustError):
            certificate = Authorities(_AUTHORITIES).check(chain)
            certificate.has_signed(bytes(64), data)
            if certificate.prefixes:
                nsu.Prefixes(bytes(5), bytes(17)).within(certificate.prefixes)


def _trust_file(data: bytes) -> None:
    as_file("agent-trust.json", data)
    stored = JsonFile(SCRATCH / TRUST_FILE_NAME, StoredTrust).load()
    _, trust = _agent(stored)
    trust.flooder.receive("B", _frame(_UNSIGNED), 1.0)
    _run(trust, 1.0, 10.0)
    assert StoredTrust.model_validate_json(stored.model_dump_json()).commands == stored.commands


def _nsu(origin: str, part: int, body: bytes) -> wire.Nsu:
    return wire.Nsu(origin=origin, part=part, sequence=5, body=body)


_TRUTH = _sealed_by("C", _nsu("C", nsu.WITNESS, wire.NodeWitness(signing=["A"]).SerializeToString()))
_UNSIGNED = _nsu("C", nsu.PREFIXES, b"").SerializeToString()
_COMMANDS = [
    signed(each, keys.signing_key(each.author)).raw
    for each in (
        Command(TE, "", 1, "B", TE_OFF),
        Command(FORGET, "C\0\0eth1", 1, _OPERATOR, b""),
        Command(REVOKE, "C", 1, AUTHORITY, b""),
    )
]
_CLAIMS = [
    _nsu("B", nsu.WITNESS, wire.NodeWitness(signing=["A"], vouched=["C"]).SerializeToString()),
    _nsu("B", nsu.COMMANDS, wire.NodeCommands(commands=_COMMANDS[:1]).SerializeToString()),
    _nsu("B", nsu.PREFIXES, wire.NodePrefixes(ipv4=bytes(5)).SerializeToString()),
]
_OPEN = Verifier("B", keys.credentials("B"), {}, lambda: 0.0).prove(wire.Open(router="B"), "A")
_AUTHORITIES = keys.credentials("A").authorities.certificates
_CERTIFICATE = keys.certificate("B", prefixes=["10.0.0.0/8", "2001:db8::/32"])
_STORED = StoredTrust(
    epoch=7, signers={"C": Signer(fingerprint="0", not_before=0, neighbors=("B",))}, commands=_COMMANDS[:2]
)

SIGNED_FRAME = Target(
    _signed_frame,
    [
        wire.Frame(open=_OPEN).SerializeToString(),
        _frame(_TRUTH, _UNSIGNED).SerializeToString(),
        *(_frame(each.SerializeToString(), _UNSIGNED).SerializeToString() for each in _CLAIMS),
    ],
)
COMMAND = Target(_command, _COMMANDS)
CERTIFICATE = Target(_certificate, [_CERTIFICATE.tbs_certificate_bytes])
TRUST_FILE = Target(_trust_file, [_STORED.model_dump_json().encode()])
