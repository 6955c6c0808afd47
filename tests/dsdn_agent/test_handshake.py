"""Each way that TLS can fail is named, against a real gRPC server."""

import datetime
import subprocess
import sys

import pytest

from dsdn_agent.certificates import Validity, check_certificate
from dsdn_agent.handshake import diagnose
from dsdn_agent.health.certificate import DAY, expiry_warnings
from dsdn_core import rpc
from dsdn_core.errors import InputError
from dsdn_ops import pki


@pytest.fixture
def issue(tmp_path, monkeypatch):
    ours, other = (pki.create_authority(tmp_path / name) for name in ("ca", "other"))
    good = pki.issue(ours, "anyone", tmp_path / "anyone")

    def issue(router, kind):
        if kind == "plaintext":
            return None
        days = {"expired": -3, "early": 3}.get(kind, 0)
        now = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=days)
        with monkeypatch.context() as patch:
            patch.setattr(pki, "_now", lambda: now)
            name = "C" if kind == "another router" else router
            tls = pki.issue(other if kind == "another CA" else ours, name, tmp_path / router, days=1)
        return tls._replace(ca=good.ca, **({"key": good.key} if kind == "another key" else {}))

    return issue


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ("good", "good", ""),
        ("plaintext", "plaintext", ""),
        ("good", "expired", "its certificate has expired"),
        ("good", "early", "its certificate is not valid yet"),
        ("good", "another CA", "its certificate is from a CA that `tls.ca` does not hold"),
        ("good", "another router", "its certificate is another router's"),
        ("expired", "good", "it does not accept our certificate"),
        ("another CA", "good", "it does not accept our certificate"),
        ("good", "plaintext", "only one of us uses TLS"),
        ("plaintext", "good", "only one of us uses TLS"),
    ],
)
async def test_a_trial_handshake_gives_the_real_reason(issue, ours, theirs, words):
    server = rpc.new_server()
    port = rpc.listen(server, "127.0.0.1:0", issue("B", theirs))
    await server.start()
    try:
        why = await diagnose("127.0.0.1", port, "B", issue("A", ours))
    finally:
        await server.stop(None)
    assert words in why if words else not why


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("expired", "expired on"),
        ("early", "is not valid yet"),
        ("another CA", "not issued by the CA"),
        ("another router", "not the certificate of 'A'"),
        ("another key", "not the key of"),
    ],
)
def test_our_own_files_are_judged_before_any_neighbour_sees_them(issue, kind, words):
    with pytest.raises(InputError, match=words):
        check_certificate("A", *issue("A", kind)[:3])


def test_good_files_give_the_expiry_of_the_certificate_and_of_its_ca(issue):
    tls = issue("A", "good")
    found = [each.not_after for each in check_certificate("A", *tls[:3])]
    assert found == [pki.expiry(path).timestamp() for path in (tls.cert, tls.ca)]
    tls.key.unlink()
    with pytest.raises(InputError, match=r"router\.key"):
        check_certificate("A", *tls[:3])


@pytest.mark.parametrize(("life", "left", "warned"), [(365, 31, 0), (365, 29, 1), (3, 2, 0), (3, 0.9, 1)])
def test_expiry_is_warned_of_for_30_days_or_the_last_third(life, left, warned):
    assert len(expiry_warnings([Validity("it", 0, life * DAY)], (life - left) * DAY)) == warned


def test_an_agent_loads_openssl_only_for_a_trial_and_never_rich():
    program = (
        "import sys, dsdn_cli.main, dsdn_cli.commands.agent as command; command.import_without_extras();"
        "import dsdn_agent.agent; print(*sys.modules); import dsdn_agent.handshake"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert {"ssl", "_hashlib", "rich", "numpy"}.isdisjoint(loaded.split())
