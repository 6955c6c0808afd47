"""The units of deploy/systemd: as systemd-analyze judges them, and as systemd runs them in a container."""

import functools
import shutil

import pytest

from interop import engines
from interop.engines import run
from tests.support import ROOT, require_program, wait_for

UNITS = ROOT / "deploy/systemd"
DAEMONS = ("agent", "solver", "router")

# The steps of docs/deploy.md, on the router's image with the agent's and the solver's libraries added.
HOST = """
FROM localhost/dsdn-router
COPY --from=localhost/dsdn-agent /opt/dsdn /opt/dsdn
COPY --from=localhost/dsdn-solver /opt/dsdn /opt/dsdn
USER 0:0
RUN apt-install systemd && userdel dsdn && rm -r /var/lib/dsdn && systemctl mask frr
COPY systemd/*.service /etc/systemd/system/
COPY systemd/dsdn.sysusers /etc/sysusers.d/dsdn.conf
COPY systemd/dsdn.tmpfiles /etc/tmpfiles.d/dsdn.conf
COPY linux/*.yaml /etc/dsdn/
COPY linux/90-dsdn.conf /etc/sysctl.d/
RUN systemd-sysusers && dsdn pki init --dir /root/pki \\
 && dsdn pki issue r1 --dir /root/pki --out /etc/dsdn/tls \\
 && chown -R dsdn /etc/dsdn/tls && systemctl enable dsdn-router dsdn-solver dsdn-agent \\
 && systemctl mask systemd-sysctl systemd-binfmt systemd-modules-load getty.target
ENTRYPOINT ["/lib/systemd/systemd"]
"""


@pytest.mark.parametrize("daemon", DAEMONS)
def test_a_units_exposure_is_low(daemon):
    # Of 100. Below 50, systemd calls a unit OK.
    analyze = require_program("systemd-analyze")
    run(analyze, "security", "--offline=true", "--threshold=30", UNITS / f"dsdn-{daemon}.service")


def test_the_daemons_work_inside_their_units(tmp_path):
    for folder in ("systemd", "linux"):
        shutil.copytree(ROOT / "deploy" / folder, tmp_path / folder)
    (tmp_path / "Dockerfile").write_text(HOST)
    with engines.sandbox() as box:
        engines.build_images(box, DAEMONS)
        engines.build(box, tmp_path, "dsdn-systemd")
        # Enough for systemd to build the units' sandboxes, and none of this machine's devices.
        powers = [
            "--cap-add=ALL",
            "--cap-drop=SYS_MODULE,SYS_TIME,SYS_BOOT,SYS_RAWIO",
            "--security-opt=seccomp=unconfined",
        ]
        flags = [
            "--replace",
            "--name=host",
            "--network=none",
            "--systemd=always",
            "--cgroupns=private",
            *powers,
        ]
        # On a host, systemd mounts this.
        box.run("mount", "-t", "bpf", "bpf", "/sys/fs/bpf")
        flags.append("--volume=/sys/fs/bpf:/sys/fs/bpf")
        box.podman("run", "--detach", *flags, *engines.LIMITS, "dsdn-systemd")
        try:
            exercise(functools.partial(box.podman, "exec", "host"))
        finally:
            print(box.podman("exec", "host", "journalctl", "--lines=40", check=False).stdout)
            box.podman("rm", "--force", "--time", 0, "host")


def exercise(host):
    host("ip", "link", "add", "eth1", "up", "type", "veth", "peer", "name", "eth0")
    host("ip", "link", "set", "eth0", "up")
    wait_for(lambda: host("dsdn", "check", check=False).returncode == 0, "a healthy agent")
    verified = host("systemd-analyze", "verify", *(f"dsdn-{daemon}.service" for daemon in DAEMONS))
    assert verified.stdout + verified.stderr == ""
    # Writes to the eBPF maps, from inside the router's sandbox.
    assert "nothing is left" in host("dsdn", "preflight", "--config", "/etc/dsdn/agent.yaml").stdout
    host("systemctl", "reload", "dsdn-agent")
    wait_for(lambda: "reloaded" in host("dsdn", "show", "events").stdout, "the reload")
    host("systemctl", "restart", "dsdn-router")
    wait_for(lambda: host("dsdn", "check", check=False).returncode == 0, "the router to come back")
    assert "echoes are off" not in host("journalctl", "--unit=dsdn-agent").stdout
    for daemon in DAEMONS:
        assert host("systemctl", "show", "--value", "--property=NRestarts", f"dsdn-{daemon}").stdout == "0\n"
