"""OpenConfig's gRIBI compliance suite against `dsdn router`."""

import contextlib
import re
import subprocess

import pytest

from tests.dsdn_router.routers import Namespace, Router
from tests.support import free_port

GRIBIGO = ("github.com/openconfig/gribigo", "v0.1.3", "cmd/ccli")
# It needs references to entries that come later, which three other cases need refused.
REORDERING = "Add_IPv4_entries_that_are_resolved_by_NHG_and_NH,_in_random_order"
FLUSH_ALL = "Flush_all_network_instances"


def enable_flush_all(source):
    """The suite skips this case on every server, for want of a second instance. We give it one."""
    path = source / "compliance" / "flush.go"
    text = path.read_text()
    assert text.count("\tt.Skip()\n") == 1
    path.write_text(text.replace("\tt.Skip()\n", ""))


@pytest.mark.parametrize(
    ("forwarder", "edit", "skipped"),
    [
        ("memory", None, {REORDERING, FLUSH_ALL}),
        ("memory", enable_flush_all, {REORDERING}),
        ("ebpf", enable_flush_all, {REORDERING}),
    ],
)
def test_compliance(go, tmp_path, forwarder, edit, skipped):
    suite, address = go.test_binary(*GRIBIGO, edit), f"127.0.0.1:{free_port()}"
    with contextlib.ExitStack() as stack:
        namespace = stack.enter_context(contextlib.closing(Namespace())) if forwarder == "ebpf" else None
        listen, instances = [f"unix:{tmp_path}/s", address], {"NON-DEFAULT-VRF": {}, "TEST-VRF": {}}
        router = stack.enter_context(
            contextlib.closing(Router(tmp_path, namespace, listen=listen, instances=instances))
        )
        router.gribi.close()
        command = [suite, "-test.v", "-addr", address, "-insecure", "-skip_reordering"]
        done = subprocess.run(
            [*(namespace.prefix if namespace else []), *command], capture_output=True, text=True, timeout=600
        )
    results = {case: result for result, case in re.findall(r"--- (\w+): TestCompliance/(\S+)", done.stdout)}
    assert {case: result for case, result in results.items() if result != "PASS"} == dict.fromkeys(
        skipped, "SKIP"
    ), done.stdout
    assert (done.returncode, len(results)) == (0, 78)
