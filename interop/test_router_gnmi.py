"""pygnmi's client and OpenConfig's reference client, gnmi_cli, against `dsdn router`."""

import contextlib
import re
import subprocess

import pytest
from pygnmi.client import gNMIclient

from tests.dsdn_router.routers import Router
from tests.support import free_port

STATUS = "interfaces/interface[name=eth1]/state/oper-status"
STATUS_PATH = 'elem{name:"..."} elem{name:"*" key{key:"name" value:"eth1"}} elem{name:"..."} '
STATUS_PATH += 'elem{name:"oper-status"}'


@pytest.fixture
def router(tmp_path):
    port = free_port()
    with contextlib.closing(Router(tmp_path, listen=[f"unix:{tmp_path}/s", f"127.0.0.1:{port}"])) as router:
        router.port = port
        yield router


@pytest.fixture
def pygnmi(router):
    with gNMIclient(target=("127.0.0.1", router.port), insecure=True) as client:
        yield client


@pytest.fixture
def gnmi_command(go, router):
    program = go.program("github.com/openconfig/gnmi", "v0.13.0", "cmd/gnmi_cli")
    return [program, "-address", f"127.0.0.1:{router.port}", "-insecure", "-logtostderr"]


@pytest.fixture
def gnmi_cli(gnmi_command):
    def run(*arguments):
        done = subprocess.run([*gnmi_command, *arguments], capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def values(message):
    return {update["path"]: update["val"] for update in message["update"]["update"]}


def test_pygnmi_capabilities_get_and_set(pygnmi):
    assert set(pygnmi.capabilities()["supported_encodings"]) == {"json", "json_ietf", "proto"}
    pygnmi.set(update=[("/interfaces/interface[name=eth1]/config", {"enabled": False})])
    for encoding in ("json", "json_ietf", "proto"):
        (notification,) = pygnmi.get(path=[STATUS], encoding=encoding)["notification"]
        assert notification["update"] == [{"path": STATUS, "val": "DOWN"}]
    (notification,) = pygnmi.get(path=["openconfig-interfaces:interfaces"], encoding="json")["notification"]
    assert len(notification["update"][0]["val"]["interface"]) == 5


@pytest.mark.parametrize("encoding", ["json", "json_ietf", "proto"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_pygnmi_subscriptions(pygnmi, router, encoding):
    def subscribe(mode, /, **options):
        return pygnmi.subscribe2(
            {"mode": mode, "encoding": encoding, "subscription": [{"path": STATUS, **options}]}
        )

    assert values(next(iter(subscribe("once")))) == {STATUS: "UP"}
    poll, stream = subscribe("poll"), subscribe("stream", mode="on_change")
    sample = subscribe("stream", mode="sample", sample_interval=10**8)
    for subscription in (poll, stream, sample, sample):
        assert values(subscription.get_update(30)) == {STATUS: "UP"}
    router.set_link("eth1", False)
    assert values(stream.get_update(30)) == {STATUS: "DOWN"}
    # pygnmi takes the state that opens a subscription for the first poll's, and stays one behind.
    assert any(values(poll.get_update(30)) == {STATUS: "DOWN"} for _ in range(2))
    for subscription in (poll, stream, sample):
        subscription.close()


def test_gnmi_cli_capabilities_get_and_set(gnmi_cli):
    assert "openconfig-interfaces" in gnmi_cli("-capabilities")
    assert '"UP"' in gnmi_cli("-get", "-proto", f"encoding: PROTO path {{{STATUS_PATH}}}")
    enabled = STATUS_PATH.replace("oper-status", "enabled")
    assert "UPDATE" in gnmi_cli("-set", "-proto", f"update {{path {{{enabled}}} val {{bool_val: false}}}}")
    assert '"DOWN"' in gnmi_cli("-get", "-proto", f"encoding: PROTO path {{{STATUS_PATH}}}")


@pytest.mark.parametrize("mode", [["once"], ["polling", "-polling_interval", "100ms", "-count", "2"]])
def test_gnmi_cli_once_and_poll(gnmi_cli, mode):
    assert re.search(r'"oper-status": .*UP', gnmi_cli("-query", STATUS, "-query_type", *mode))


def test_gnmi_cli_stream(gnmi_command, router):
    command = [*gnmi_command, "-query", STATUS, "-query_type", "streaming", "-streaming_duration", "60s"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as client:
        statuses = (line for line in client.stdout if "oper-status" in line)
        assert "UP" in next(statuses)
        router.set_link("eth1", False)
        assert "DOWN" in next(statuses)
        client.terminate()
