"""`dsdn agent` and `dsdn config` as people run them."""

import json
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from dsdn_ops import pki
from tests.support import DSDN, dsdn, free_port, wait_for


@pytest.fixture
def config():
    with tempfile.TemporaryDirectory() as directory:
        path, none = Path(directory) / "agent.yaml", f"'unix:{directory}/none'"
        path.write_text(
            f"router_id: NO\ninsecure: true\nstate_dir: state\nlisten: 127.0.0.1:{free_port()}\n"
            f"debug: unix:{directory}/agent.sock\nlog: {{format: json}}\nte: {{solver: {none}}}\n"
            f"router: {{gnmi: {none}, gribi: {none}, password: hunter2}}\n"
        )
        yield path


def test_config_check_accepts_a_good_file_and_hides_its_secrets(config):
    checked = dsdn("config", "check", config, "--json")
    assert checked.returncode == 0 and json.loads(checked.stdout)["router_id"] == "NO"
    assert "hunter2" not in checked.stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hello: {intervall_ms: 50}", ["interval_ms", "line 9"]),
        ("labels: {encoding: sublabel, base: 2000}", ["overlap"]),
        ("classes: [{name: a, dscp: [1]}]", ["exactly one"]),
        ("demand: {ipfix: {listen: '0.0.0.0:4739'}}", ["exporters"]),
        ("interfaces: {eth1: {neighbor: 'fe80::1:9350'}}", ["brackets"]),
        ("tls: {ca: a, cert: b, key: c}", ["contradict"]),
    ],
)
def test_config_check_names_what_is_wrong(config, line, words):
    config.write_text(config.read_text() + line)
    checked = dsdn("config", "check", config)
    assert checked.returncode == 2 and "Traceback" not in checked.stderr
    assert all(word in checked.stderr for word in ["agent.yaml", *words]), checked.stderr


def test_tls_is_required_unless_waived(config):
    config.write_text("router_id: A\n")
    assert "insecure: true" in dsdn("config", "check", config).stderr


def test_a_missing_certificate_is_bad_input(config):
    config.write_text(
        config.read_text().replace("insecure: true", "tls: {ca: ca.crt, cert: a.crt, key: a.key}")
    )
    result = dsdn("agent", "--config", config)
    assert result.returncode == 2 and "No such file" in result.stderr and "Traceback" not in result.stderr


def test_config_check_warns_of_another_router_s_certificate(config):
    authority, text = pki.create_authority(config.parent / "ca"), config.read_text()
    for router, warning in (("NO", False), ("YES", True)):
        ca, cert, key, _ = pki.issue(authority, router, config.parent / router)
        config.write_text(text.replace("insecure: true", f"tls: {{ca: {ca}, cert: {cert}, key: {key}}}"))
        result = dsdn("config", "check", config)
        assert (result.returncode, "not the certificate of 'NO'" in result.stderr) == (0, warning)


def test_the_agent_reloads_on_sighup_and_leaves_cleanly_on_sigterm(config):
    log, good = config.with_name("log"), config.read_text()

    def logged(words):
        wait_for(lambda: words in log.read_text(), words)

    with (
        log.open("w") as output,
        subprocess.Popen([*DSDN, "agent", "--config", config], stderr=output) as agent,
    ):
        try:
            logged("gRIBI at")
            for text, words in (
                (good + "hello: {interval_ms: 1}", "keeping the last good config"),
                (good + "hello: {interval_ms: 50}", "reloaded: hello changed"),
                (good.replace("NO", "YES"), "`router_id` takes effect only after a restart"),
            ):
                config.write_text(text)
                agent.send_signal(signal.SIGHUP)
                logged(words)
            with socket.socket(socket.AF_UNIX) as debug:
                debug.connect(str(config.with_name("agent.sock")))
            second = dsdn("agent", "--config", config)
            assert second.returncode == 1 and "another agent is running" in second.stderr
        finally:
            agent.terminate()
        assert agent.wait(30) == 0
    assert [json.loads(line) for line in log.read_text().splitlines()][-1]["event"].startswith("stopped")
