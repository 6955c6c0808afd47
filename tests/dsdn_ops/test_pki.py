import datetime
import json
import stat

import grpc
import pytest
from cryptography import x509
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dsdn_core import rpc
from dsdn_core.errors import InputError, OperationError
from dsdn_core.ids import certificate_name
from dsdn_ops import pki, signed_commands
from dsdn_ops.ledger import Ledger
from tests.support import dsdn


@pytest.fixture
def authority(tmp_path):
    return pki.create_authority(tmp_path / "ca")


def names_in(path):
    extensions = x509.load_pem_x509_certificate(path.read_bytes()).extensions
    return [str(name.value) for name in extensions.get_extension_for_class(x509.SubjectAlternativeName).value]


async def is_admitted(port, client, expected_router):
    tls = client._replace(server_name=certificate_name(expected_router))
    async with rpc.open_channel(f"127.0.0.1:{port}", tls) as channel:
        try:
            await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30)
        except grpc.aio.AioRpcError:
            return False
    return True


async def test_certificates_work_for_mutual_tls_and_only_for_their_router(authority, tmp_path):
    name = "São Paulo / " + "é" * 100
    server = rpc.new_server()
    rpc.add_health_and_reflection(server, [])
    port = rpc.listen(server, "127.0.0.1:0", pki.issue(authority, name, tmp_path / "server"))
    await server.start()
    client = pki.issue(authority, "client", tmp_path / "client")
    stranger = pki.issue(pki.create_authority(tmp_path / "other"), "client", tmp_path / "stranger")
    try:
        assert await is_admitted(port, client, name)
        assert not await is_admitted(port, client, "another router")
        assert not await is_admitted(port, stranger._replace(ca=client.ca), name)
        pki.issue(authority, name, tmp_path / "server")
        assert await is_admitted(port, client, name)
    finally:
        await server.stop(None)


def test_keys_are_private(authority, tmp_path):
    for key in (tmp_path / "ca/ca.key", pki.issue(authority, "r", tmp_path / "r").key):
        assert stat.S_IMODE(key.stat().st_mode) == 0o600


def test_a_ca_is_never_overwritten(authority, tmp_path):
    (tmp_path / "ca/ca.crt").unlink()
    key = (tmp_path / "ca/ca.key").read_bytes()
    with pytest.raises(OperationError, match="exists"):
        pki.create_authority(tmp_path / "ca")
    assert (tmp_path / "ca/ca.key").read_bytes() == key


def test_renewal_keeps_the_key_and_the_hosts(authority, tmp_path):
    tls = pki.issue(authority, "r", tmp_path / "r", days=1, hosts=["192.0.2.1", "R.example"])
    key, expiry = tls.key.read_bytes(), pki.expiry(tls.cert)
    pki.issue(authority, "r", tmp_path / "r", days=30)
    assert tls.key.read_bytes() == key
    assert pki.expiry(tls.cert) - expiry > datetime.timedelta(days=28)
    assert names_in(tls.cert) == [certificate_name("r"), "192.0.2.1", "r.example"]
    assert sorted(path.name for path in (tmp_path / "r").iterdir()) == ["ca.crt", "router.crt", "router.key"]


def test_another_routers_or_another_networks_files_are_left_alone(authority, tmp_path):
    tls = pki.issue(authority, "r", tmp_path / "r")
    before = tls.cert.read_bytes()
    with pytest.raises(InputError, match="another router"):
        pki.issue(authority, "s", tmp_path / "r")
    with pytest.raises(InputError, match="another CA"):
        pki.issue(pki.create_authority(tmp_path / "other"), "r", tmp_path / "r")
    assert tls.cert.read_bytes() == before


def test_a_host_cannot_be_a_second_identity(authority, tmp_path):
    with pytest.raises(InputError, match="identities"):
        pki.issue(authority, "r", tmp_path / "r", hosts=[certificate_name("s").upper() + "."])


def test_the_command_keeps_every_name_inside_its_directory(tmp_path):
    assert dsdn("pki", "issue", "r", cwd=tmp_path).returncode == 2
    assert dsdn("pki", "init", cwd=tmp_path).returncode == 0
    assert dsdn("pki", "issue", "..", "../../x", "a/b", "é" * 120, cwd=tmp_path).returncode == 0
    certificates = list(tmp_path.rglob("router.crt"))
    assert [path.parent.parent for path in certificates] == [tmp_path / "pki/routers"] * 4


def listed(directory):
    rows = json.loads(dsdn("pki", "list", "--dir", directory, "--json").stdout)["certificates"]
    return [(row["name"], row["state"], row["prefixes"]) for row in rows]


def test_the_list_has_what_was_issued_with_or_without_a_ledger(authority, tmp_path):
    ca = authority.directory
    pki.issue(authority, "São Paulo", ca / "routers/S%C3%A3o%20Paulo")
    # The first release kept none.
    (ca / "issued.jsonl").unlink()
    authority = pki.load_authority(ca)
    for prefixes in ["10.0.0.0/8"], None, []:
        pki.issue(authority, "r", tmp_path / "r", prefixes=prefixes)
    pki.issue_operator(authority, "alice", tmp_path / "alice")
    signed_commands.revoke(authority, "operator:alice")
    assert listed(ca) == [
        ("São Paulo", "valid", []),
        ("operator:alice", "revoked", []),
        *[("r", "superseded", ["10.0.0.0/8"])] * 2,
        ("r", "valid", []),
    ]


def test_a_revocation_is_recorded_though_no_agent_answers_and_the_next_key_is_new(authority, tmp_path):
    key = pki.issue(authority, "r", tmp_path / "r").key
    stolen, nobody = key.read_bytes(), f"unix:{tmp_path}/nobody.sock"
    result = dsdn("pki", "revoke", "r", "--dir", authority.directory, "--target", nobody)
    assert result.returncode == 1 and "run this again" in " ".join(result.stderr.split())
    pki.issue(pki.load_authority(authority.directory), "r", tmp_path / "r")
    assert key.read_bytes() != stolen
    assert listed(authority.directory) == [("r", "revoked", []), ("r", "valid", [])]


def test_a_ledger_that_an_editor_has_saved_is_read_and_added_to(authority, tmp_path):
    pki.issue(authority, "r", tmp_path / "r")
    path = authority.directory / "issued.jsonl"
    path.write_text(path.read_text().strip(), encoding="utf-8-sig")
    pki.issue(pki.load_authority(authority.directory), "s", tmp_path / "s")
    assert [each.name for each in Ledger(authority.directory).entries] == ["r", "s"]
    path.write_text('\n{"event": "lost"}')
    with pytest.raises(InputError, match="line 2: `event`"):
        Ledger(authority.directory)
