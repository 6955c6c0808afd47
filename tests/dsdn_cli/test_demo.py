"""`dsdn demo` on a kernel that has no eBPF. tests/network runs it where all is well."""

import ctypes
import errno
import platform
import struct

import pytest

from dsdn_lab.lab.state import STATE_DIRECTORY_VARIABLE, lab_names
from tests.network.support import require_namespaces
from tests.support import dsdn, require

pytestmark = [pytest.mark.lab, pytest.mark.slow]

BPF_SYSTEM_CALL = {"x86_64": 321, "aarch64": 280}
PR_SET_SECCOMP, SECCOMP_MODE_FILTER = 22, 2
LOAD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
FAIL, ALLOW = 0x0005_0000, 0x7FFF_0000


@pytest.fixture(autouse=True)
def own_labs(tmp_path, monkeypatch):
    require_namespaces()
    require(platform.machine() in BPF_SYSTEM_CALL, "needs the number of bpf() on this processor")
    monkeypatch.setenv(STATE_DIRECTORY_VARIABLE, str(tmp_path))


def lose_ebpf():
    """For this process and its children, bpf() fails as on a kernel that was built without it."""
    steps = [
        (LOAD, 0, 0, 0),
        (JUMP_IF_EQUAL, 0, 1, BPF_SYSTEM_CALL[platform.machine()]),
        (RETURN, 0, 0, FAIL | errno.ENOSYS),
        (RETURN, 0, 0, ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    assert ctypes.CDLL(None).prctl(PR_SET_SECCOMP, ctypes.c_ulong(SECCOMP_MODE_FILTER), program) == 0


def test_the_demo_says_why_and_goes_on_in_memory():
    demo = dsdn("demo", preexec_fn=lose_ebpf, timeout=600)
    assert demo.returncode == 0, demo.stderr
    why, notice = demo.stderr.splitlines()
    assert "cannot load the eBPF forwarder: " in why
    assert "using the in-memory forwarder" in notice
    assert "simulated packets" in demo.stdout and "real packets" not in demo.stdout
    assert lab_names() == []


def test_asked_for_ebpf_the_demo_says_why_and_offers_the_in_memory_lab():
    demo = dsdn("demo", "--forwarder", "ebpf", preexec_fn=lose_ebpf)
    assert demo.returncode == 1
    why, offer = demo.stderr.splitlines()
    assert "cannot load the eBPF forwarder: " in why
    assert "dsdn demo --forwarder memory" in offer
    assert "Converged" not in demo.stdout
    assert lab_names() == []
