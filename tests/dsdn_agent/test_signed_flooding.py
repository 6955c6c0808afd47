"""What a router with a certificate can make others believe of a third. L is the liar."""

import datetime
import ipaddress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature

from dsdn_agent.exchange.flooding import LIFETIME
from dsdn_agent.model import nsu
from dsdn_agent.statedb.advertisement import prefixes_body
from dsdn_agent.trust.credentials import SigningKey, read_credentials
from dsdn_core.ids import certificate_name
from dsdn_core.proto import exchange_pb2 as wire
from dsdn_ops import pki
from tests.dsdn_agent.signed_mesh import SignedMesh, forged
from tests.dsdn_agent.test_flooding import FUTURE_PART

PEM, DER = serialization.Encoding.PEM, serialization.Encoding.DER
YEAR = 365 * 86_400


@pytest.fixture
def line(tmp_path):
    return SignedMesh(tmp_path, "XA", "AB", "BL")


def altered(mesh):
    message = wire.Nsu.FromString(mesh["L"].record("X").raw)
    message.sequence, message.body = message.sequence + 1, b"forged"
    return message.SerializeToString()


def with_a_field_after_the_signature(mesh):
    return mesh["L"].record("X").raw + wire.Nsu(sequence=1 << 62, body=b"forged").SerializeToString()


def under_its_own_certificate(mesh):
    return forged("X", mesh["L"].credentials.key)


def under_the_victims_certificate(mesh):
    return forged("X", mesh["L"].credentials.key, mesh["X"].credentials.key.chain)


def from_another_ca(mesh):
    return forged("X", mesh.issue("X", pki.create_authority(mesh.directory / "other")).key)


def issued_by_the_liar(mesh):
    own = mesh["L"].credentials.key
    fake = pki.Authority(x509.load_der_x509_certificate(own.chain[0]), own.key, mesh.directory)
    files = pki.issue(fake, "X", mesh.directory / "fake")
    leaf = x509.load_pem_x509_certificate(files.cert.read_bytes()).public_bytes(DER)
    key = serialization.load_pem_private_key(files.key.read_bytes(), None)
    return forged("X", SigningKey(key, (leaf, *own.chain)))


def with_a_stolen_key_that_has_expired(mesh):
    mesh.wall += 2 * 86_400
    return forged("X", mesh.issue("X", days=1, new_key=True).key)


def with_no_certificate_at_all(mesh):
    return forged("X", mesh["L"].credentials.key, (b"junk",))


def unsigned(mesh):
    return forged("X")


LIES = {
    altered: "signature is wrong",
    with_a_field_after_the_signature: "does not end in a signature",
    under_its_own_certificate: "not that of 'X'",
    under_the_victims_certificate: "signature is wrong",
    from_another_ca: "from a CA that",
    issued_by_the_liar: "no CA's",
    with_a_stolen_key_that_has_expired: "expired",
    with_no_certificate_at_all: "malformed",
    unsigned: "not signed",
}


@pytest.mark.parametrize("lie", LIES)
def test_a_lie_changes_nothing_and_its_sender_is_named(tmp_path, lie):
    mesh = SignedMesh(tmp_path, "XA", "AB", "BL", "LX")
    before = mesh["X"].record("X").version
    mesh.send("L", lie(mesh))
    mesh.run(5)
    assert {router.record("X").version for router in mesh.routers.values()} == {before}
    assert "from 'L'" in mesh["B"].complaints and LIES[lie] in mesh["B"].complaints
    assert "from 'L'" in mesh["X"].complaints and not mesh["A"].complaints


def test_the_twin_of_an_ecdsa_signature_is_refused(line):
    message = wire.Nsu.FromString(line["X"].record("X").raw)
    line["B"].trust.verifier.check_nsu(message, message.SerializeToString())
    r, s = decode_dss_signature(message.signature)
    message.signature = encode_dss_signature(r, ec.SECP256R1().group_order - s)
    with pytest.raises(ValueError, match="signature is wrong"):
        line["B"].trust.verifier.check_nsu(message, message.SerializeToString())


def test_bad_signatures_pause_their_senders_stream(line):
    assert line.send("L", *[altered(line)] * 100) >= 1


@pytest.mark.parametrize("lost", ["nothing", "clock", "state"])
def test_an_old_nsu_stays_old_after_a_restart(line, lost):
    for number in range(20):
        line["X"].says[FUTURE_PART] = bytes([number])
        line.run()
    old = line["L"].record("X").raw
    line.stop("X").run(LIFETIME + 1)
    line.wall += -YEAR if lost == "clock" else LIFETIME
    if lost == "state":
        del line.disks["X"]
    # No router is left that could show X what it said before.
    for name in "ABL":
        line.stop(name)
    for name in "ABLX":
        line.boot(name, says=b"second")
    line.run(5).send("L", old)
    assert line.heard("X") == {b"second"}
    assert "'L' on L has replayed an old NSU of 'X'" in line.run()["B"].complaints


def test_an_nsu_that_has_expired_cannot_be_brought_back(line):
    old = line["L"].record("X").raw
    line.stop("X").run(LIFETIME + 1).send("L", old)
    assert line.run().heard("X") == {None}


def test_a_router_that_has_lost_its_state_and_its_clock_is_heard_again(line):
    line["X"].says[FUTURE_PART - 1] = bytes(100_000)
    line.run().stop("X").run(LIFETIME + 1)
    del line.disks["X"]
    line.wall = 0
    line.boot("A").boot("X", says=b"second")["X"].says[FUTURE_PART - 1] = b"small"
    assert line.run(5).heard("X") == {b"second"}
    assert line["L"].record("X", FUTURE_PART - 1)


def test_a_relay_cannot_cut_a_lifetime_short(line):
    line.send("L", forged("X", line["X"].credentials.key, body=b"true"), lifetime_ms=1)
    assert line["B"].record("X").expires_at == line.now + LIFETIME


def test_a_certificate_in_use_outlives_its_end_and_a_restart(line):
    line.wall += 2 * YEAR
    line.boot("B", credentials=line["B"].credentials)["X"].says[FUTURE_PART] = b"second"
    assert line.run().heard("X") == {b"second"}


def test_signatures_pass_a_relay_that_knows_nothing_of_them(tmp_path):
    mesh = SignedMesh(tmp_path, "XR", "RA", released="R")
    assert mesh["A"].record("X").signer and not mesh["A"].record("R").signer
    mesh["A"].configure(required=True)
    assert mesh.run(2)["A"].record("R") is None and mesh["A"].record("X")
    mesh["A"].configure()
    assert mesh.run(6)["A"].record("R")


@pytest.mark.parametrize("order", ["X", "AX", "XA", "B", "XAB", "BAX"])
@pytest.mark.parametrize("pause", [0, 2], ids=["at once", "in turn"])
def test_a_rollback_cuts_no_router_off_and_an_upgrade_protects_it_again(tmp_path, order, pause):
    mesh = SignedMesh(tmp_path, "XA", "AB", "BC", "CL")
    for name in order:
        mesh.boot(name, signs=False, says=b"rolled back").run(pause)
    mesh.run(5)
    for name in order:
        assert mesh.heard(name) == {b"rolled back"}
    for name in order:
        mesh.boot(name, says=b"upgraded")
    mesh.run(5)
    assert not {name: router.complaints for name, router in mesh.routers.items() if router.complaints}
    mesh.send("L", forged(order[0]))
    assert mesh.run(5).heard(order[0]) == {b"upgraded"}


def vouch_falsely(mesh):
    body = wire.NodeWitness(signing=mesh.neighbors("L"), vouched=["X"]).SerializeToString()
    mesh.send("L", forged("L", mesh["L"].credentials.key, part=nsu.WITNESS, body=body), forged("X"))
    return mesh.run(5)


def test_a_neighbour_cannot_vouch_for_the_rollback_of_a_router_that_others_see_sign(tmp_path):
    mesh = vouch_falsely(SignedMesh(tmp_path, "XA", "AB", "BL", "LX"))
    assert mesh.heard("X") == {b"first"}


def test_a_distant_router_cannot_vouch_even_for_one_that_is_long_gone(line):
    line.stop("X").run(LIFETIME + 1).boot("B").run(5)
    assert vouch_falsely(line).heard("X") == {None}


def test_a_distant_router_cannot_imitate_one_that_lies_behind_a_released_relay(tmp_path):
    mesh = vouch_falsely(SignedMesh(tmp_path, "XR", "RA", "AB", "BL", released="R"))
    assert mesh.heard("X") == {b"first"}


def test_a_signed_nsu_displaces_an_imitation_with_a_higher_number(line):
    line.stop("X").stop("A").stop("B")
    del line.disks["B"]
    line.boot("L").boot("B").run().send("L", forged("X"))
    assert line.run().heard("X", among="B") == {b"forged"}
    line.boot("X").boot("A")
    assert line.run().heard("X") == {b"first"}


def test_prefixes_beyond_a_certificates_limit_are_ignored_and_reported(line):
    allowed = ["10.1.0.0/16", "10.1.255.0/24", "2001:db8:1::/48"]
    texts = [*allowed, "10.0.0.0/8", "10.0.0.0/15", "10.2.0.0/24", "0.0.0.0/0", "::/0"]
    body = prefixes_body(map(ipaddress.ip_network, texts), ())
    line.boot("L", credentials=line.issue("L", prefixes=["10.1.0.0/16", "2001:db8::/32"]))
    line["L"].says[nsu.PREFIXES] = body
    assert list(line.run()["X"].record("L", nsu.PREFIXES).content.texts) == allowed
    assert "does not allow it to advertise" in line["L"].complaints and not line["X"].complaints

    line.send("L", forged("L", line["L"].credentials.key, part=nsu.PREFIXES, body=body))
    assert list(line.run()["X"].record("L", nsu.PREFIXES).content.texts) == allowed
    assert "'L' advertises 0.0.0.0/0 and 4 more" in line["X"].complaints


def test_an_rsa_certificate_from_an_intermediate_ca_signs(line):
    def certify(name, key, issuer, issuer_key, extension):
        subject, day = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.timedelta(1)
        now = datetime.datetime.now(datetime.UTC)
        builder = x509.CertificateBuilder(issuer.subject, subject, key.public_key(), 1, now - day, now + day)
        return builder.add_extension(extension, critical=False).sign(issuer_key, hashes.SHA256())

    middle_key, key = ec.generate_private_key(ec.SECP384R1()), rsa.generate_private_key(65537, 2048)
    root = line.authority
    middle = certify("middle", middle_key, root.certificate, root.key, x509.BasicConstraints(True, 0))
    own = certify(
        "X", key, middle, middle_key, x509.SubjectAlternativeName([x509.DNSName(certificate_name("X"))])
    )
    key_pem = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    chain = own.public_bytes(PEM) + middle.public_bytes(PEM)
    credentials = read_credentials(certificate_name("X"), root.certificate.public_bytes(PEM), chain, key_pem)
    assert line.boot("X", credentials=credentials, says=b"second").run().heard("X") == {b"second"}
    assert line["L"].record("X").signer
